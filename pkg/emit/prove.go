package emit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// differenceError is a failed proof.
type differenceError struct{ *engine.Difference }

func (e *differenceError) Error() string {
	where := ""
	if c := e.Chain.Chain; c != nil {
		where = fmt.Sprintf(" in chain %q (%s)", c.Name, c.Pos)
	}
	return fmt.Sprintf("the result is not proved equal to the input%s: %s became %s", where, e.Old, e.New)
}

func (j *job) prove(ctx context.Context, input, output *ruleset.Ruleset) error {
	difference, err := engine.Equal(ctx, input, output, j.opt.Engine)
	switch {
	case err != nil:
		return fmt.Errorf("proving the result equal to the input: %w", err)
	case difference != nil:
		return &differenceError{difference}
	}
	return nil
}

// readBack parses a result. Its faults are not the input's, so they are no
// *ruleset.Error.
func (j *job) readBack(inputs ...parse.Input) (*ruleset.Ruleset, error) {
	rs, err := parse.Inputs(inputs, parse.Options{IncludeDirs: j.opt.IncludeDirs})
	if err != nil {
		return nil, fmt.Errorf("the result cannot be read back: %s", err.Error())
	}
	return rs, nil
}

// readScript writes a rendering as a script.
func (j *job) readScript(r *rendering) (*candidate, error) {
	s, err := writeScript(j.input, r, j.opt.Form)
	if err != nil {
		return nil, err
	}
	parsed, err := j.readBack(parse.Input{Name: "script", Data: []byte(s.text.String()), Backend: ruleset.Nftables})
	if err != nil {
		return nil, err
	}
	slots := map[*ruleset.Rule]slot{}
	for _, t := range parsed.Tables {
		for _, c := range t.Chains {
			for _, rule := range c.Rules {
				slots[rule] = s.slots[rule.Pos.Line]
			}
		}
	}
	return &candidate{parsed, slots, func(ctx context.Context) error { return j.acceptScript(ctx, s, parsed) }}, nil
}

// acceptScript makes s the result if it is proved equal to the input.
func (j *job) acceptScript(ctx context.Context, s *script, parsed *ruleset.Ruleset) error {
	if len(parsed.Tables) != len(s.tables) {
		return fmt.Errorf("the result has %d tables instead of %d", len(parsed.Tables), len(s.tables))
	}
	var input, output ruleset.Ruleset
	originals := map[*ruleset.Chain]*ruleset.Chain{}
	for _, t := range j.input.Tables {
		switch at := slices.IndexFunc(s.tables, func(w *renderedTable) bool { return w.Table == t }); {
		case at >= 0:
			restoreNames(parsed.Tables[at], s.tables[at].chainNames)
			input.Tables = append(input.Tables, s.premise(t, originals))
			output.Tables = append(output.Tables, parsed.Tables[at])
		case t.Held:
			input.Tables, output.Tables = append(input.Tables, t), append(output.Tables, t)
		default:
			input.Tables = append(input.Tables, s.premise(t, originals))
		}
	}
	err := j.prove(ctx, &input, &output)
	var differs *differenceError
	if errors.As(err, &differs) && originals[differs.Chain.Chain] != nil {
		differs.Chain.Chain = originals[differs.Chain.Chain]
	}
	if err == nil {
		j.Text = s.text.String()
		for _, t := range s.tables {
			if t.Backend == ruleset.IptablesLegacy && looksPastAH(t.Table) {
				j.warn(t.Pos, "table %s: nft, unlike ip6tables-legacy, does not look for the protocol and ports behind an "+
					"IPsec Authentication Header, so packets with one may fare otherwise", t.Name)
			}
		}
	}
	return err
}

// looksPastAH reports whether a table tests the protocol of IPv6 packets, and may be legacy's.
func looksPastAH(t *ruleset.Table) bool {
	if t.Family != ruleset.IP6 || t.Backend != ruleset.IptablesLegacy && t.Backend != ruleset.Iptables {
		return false
	}
	testsProtocol := func(step ruleset.Step) bool {
		match, _ := step.(ruleset.Match)
		return slices.ContainsFunc(match.Region, func(b space.Box) bool { return b.Confines(ruleset.Proto) })
	}
	return slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool {
		return slices.ContainsFunc(c.Rules, func(r *ruleset.Rule) bool { return slices.ContainsFunc(r.Steps, testsProtocol) })
	})
}

// restoreNames undoes the renaming of chains, since the proof pairs them by name.
func restoreNames(t *ruleset.Table, names map[string]string) {
	originals := make(map[string]string, len(names))
	for original, name := range names {
		if name != original {
			originals[name] = original
		}
	}
	restore := func(name *string) {
		if original, ok := originals[*name]; ok {
			*name = original
		}
	}
	for _, c := range t.Chains {
		restore(&c.Name)
		for _, rule := range c.Rules {
			restore(&rule.Verdict.Target)
		}
	}
}

// premise is the table that the script has to equal. For iptables it is a copy in
// which nat chains accept, and which is widened as the script says. The chains of a
// copy are entered in originals.
func (s *script) premise(t *ruleset.Table, originals map[*ruleset.Chain]*ruleset.Chain) *ruleset.Table {
	if native(t) {
		return t
	}
	table, widens := *t, s.widens(t)
	table.Chains = nil
	for _, c := range t.Chains {
		chain := *c
		if c.Base != nil && c.Base.Type == "nat" {
			base := *c.Base
			base.PolicyUnknown, chain.Base = false, &base
		}
		if widens {
			chain.Rules = nil
			for _, rule := range c.Rules {
				wide, _ := widen(rule)
				chain.Rules = append(chain.Rules, wide)
			}
		}
		table.Chains, originals[&chain] = append(table.Chains, &chain), c
	}
	return &table
}

// widens reports whether a table has tests for whole IPv6 packets that fragments reach.
func (s *script) widens(t *ruleset.Table) bool {
	if native(t) || t.Family != ruleset.IP6 {
		return false
	}
	for _, c := range t.Chains {
		if !s.plan[c].Context.Get(ruleset.Fragment).Has(space.V(ruleset.LaterMisread)) {
			continue
		}
		for _, rule := range c.Rules {
			if _, changed := widen(rule); changed {
				return true
			}
		}
	}
	return false
}

func widen(rule *ruleset.Rule) (wide *ruleset.Rule, changed bool) {
	copied := *rule
	copied.Steps = slices.Clone(rule.Steps)
	for i, step := range copied.Steps {
		match, ok := step.(ruleset.Match)
		if !ok {
			continue
		}
		region := make(space.Region, len(match.Region))
		for k, box := range match.Region {
			region[k], ok = spell.Widen(box)
			changed = changed || ok
		}
		copied.Steps[i] = ruleset.Match{Region: region}
	}
	return &copied, changed
}
