package apply

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// migration moves tables of iptables to native ones. Its Text is the script that
// makes the tables of to, which is proved equal to from.
type migration struct {
	from, to *ruleset.Ruleset
	*emit.Result
}

func planMigration(ctx context.Context, rs *ruleset.Ruleset, opt Options) (*migration, error) {
	if len(opt.Chains) > 0 {
		return nil, errors.New("whole tables move, so use --table and not --chain")
	}
	m := &migration{from: only()}
	for _, t := range rs.Tables {
		if native(t) || !opt.picksTable(host.IDOf(t)) || !slices.ContainsFunc(t.Chains, works) {
			continue
		}
		if err := checkOwners(t); err != nil {
			return nil, err
		}
		m.from.Tables = append(m.from.Tables, t)
	}
	if len(m.from.Tables) == 0 {
		return nil, nil
	}
	err := checkTies(rs, m.from)
	if err != nil {
		return nil, err
	}
	if m.Result, err = emit.Corrected(ctx, m.from, opt.Emit); err != nil {
		return nil, err
	}
	if err := m.settle(ctx, opt.Emit); err != nil {
		return nil, err
	}
	for _, t := range m.to.Tables {
		switch id := host.IDOf(t); {
		case tableOf(rs, id) != nil:
			return nil, fmt.Errorf("%s exists already", id)
		case len(t.Declarations) > 0:
			return nil, fmt.Errorf("%s would need the %s %s; load the script from emit instead", id, t.Declarations[0].Kind, t.Declarations[0].Name)
		}
	}
	return m, nil
}

// settle corrects the script until a second apply would leave its tables alone.
func (m *migration) settle(ctx context.Context, opt emit.Options) (err error) {
	for round := 1; ; round++ {
		script := parse.Input{Name: "nft", Data: []byte(m.Text), Backend: ruleset.Nftables, Live: true}
		if m.to, err = parse.Inputs([]parse.Input{script}, parse.Options{}); err != nil || round == maxRounds {
			return err
		}
		if more, err := realEdits(ctx, m.to, opt); err != nil || len(more.Tables) == 0 {
			return err
		}
		again, err := emit.Corrected(ctx, m.to, opt)
		if err != nil {
			return err
		}
		m.Text = again.Text
	}
}

// works is false for a chain as iptables makes it unasked.
func works(c *ruleset.Chain) bool {
	return c.Base == nil || c.Base.Policy != ruleset.Accept || len(c.Rules) > 0
}

func checkOwners(t *ruleset.Table) error {
	for _, c := range t.Chains {
		for _, rule := range append([]*ruleset.Rule{nil}, c.Rules...) {
			if owner := engine.OwnerOf(engine.Ref{Table: t, Chain: c, Rule: rule}); owner != nil {
				return fmt.Errorf("%s manages rules in chain %s of %s, and would go on writing there", owner.Name, c.Name, host.IDOf(t))
			}
		}
	}
	return nil
}

// checkTies refuses to move a chain that shares its hook and priority with another,
// if their order matters: the kernel runs the newer first.
func checkTies(rs, moved *ruleset.Ruleset) error {
	for _, t := range moved.Tables {
		for _, other := range rs.Tables {
			if other == t || other.Dormant || other.Family != t.Family && other.Family != ruleset.Inet || onlyFilters(t) && onlyFilters(other) {
				continue
			}
			for _, c := range t.Chains {
				for _, rival := range other.Chains {
					if c.Base != nil && rival.Base != nil && works(c) && works(rival) &&
						c.Base.Hook == rival.Base.Hook && c.Base.Priority == rival.Base.Priority {
						return fmt.Errorf("chain %s of %s has the same hook and priority as chain %s of %s, and moving it could change which runs first",
							c.Name, host.IDOf(t), rival.Name, host.IDOf(other))
					}
				}
			}
		}
	}
	return nil
}

// onlyFilters reports whether a table does nothing to packets but accept or drop them.
func onlyFilters(t *ruleset.Table) bool {
	isEffect := func(s ruleset.Step) bool { _, ok := s.(ruleset.Effect); return ok }
	acts := func(v ruleset.Verdict) bool {
		return v.Kind == ruleset.Reject || v.Kind == ruleset.Queue || v.Kind == ruleset.NAT
	}
	return !slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool {
		return slices.ContainsFunc(c.Rules, func(r *ruleset.Rule) bool {
			return slices.ContainsFunc(r.Steps, isEffect) || slices.ContainsFunc(r.Verdicts(), acts)
		})
	})
}

// edits makes the new tables and empties the old ones.
func (m *migration) edits(ctx context.Context, s *host.Session) ([]host.Edit, error) {
	var ids []host.TableID
	for _, t := range m.to.Tables {
		ids = append(ids, host.IDOf(t))
	}
	staged, err := host.Stage(ctx, m.Text, ids...)
	if err != nil {
		return nil, err
	}
	var edits []host.Edit
	for _, id := range ids {
		edits = append(edits, host.Edit{Table: id, Creates: true, New: staged[id]})
	}
	for _, t := range m.from.Tables {
		e := host.Edit{Table: host.IDOf(t)}
		if e.Old, err = s.Copy(ctx, e.Table, everyChain); err != nil {
			return nil, err
		}
		for _, c := range e.Old {
			if c.Policy != "" {
				e.New = append(e.New, host.Chain{Name: c.Name, Policy: ruleset.Accept.String()})
			}
		}
		edits = append(edits, e)
	}
	return edits, nil
}

func everyChain(string) bool { return true }
