package host

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// model parses the texts, and holds the result against what netlink said.
func (s *Snapshot) model() (*ruleset.Ruleset, error) {
	var inputs []parse.Input
	if s.Ipsets != "" {
		inputs = append(inputs, parse.Input{Name: "ipset", Data: []byte(s.Ipsets), Live: true})
	}
	for _, t := range s.Tables {
		if save := t.Save; save != "" {
			if t.Mixed {
				save = splitSave(save)[0].believable(t.kernel).String()
			}
			inputs = addText(inputs, parse.Input{Name: t.Source(), Backend: t.Backend, Family: t.Family}, save)
		}
		if t.Listing != "" {
			nft := parse.Input{Name: string(ruleset.Nftables), Backend: ruleset.Nftables}
			inputs = addText(inputs, nft, believableListing(t.Listing, t.kernel))
		}
	}
	parsed, err := parse.Inputs(inputs, parse.Options{})
	if err != nil {
		return nil, err
	}

	rs := &ruleset.Ruleset{Files: parsed.Files, Warnings: parsed.Warnings}
	for _, t := range s.Tables {
		table, err := t.model(parsed)
		if err != nil {
			return nil, fmt.Errorf("cannot read table %s %s: %w", t.Family, t.Name, err)
		}
		rs.Tables = append(rs.Tables, table)
		if t.Mixed {
			rs.Warnings = append(rs.Warnings, t.mixedWarning())
		}
	}
	return rs, nil
}

// addText keeps one input for each source, so that a rule's offsets and
// Pos.Source lead to its text.
func addText(inputs []parse.Input, source parse.Input, text string) []parse.Input {
	at := slices.IndexFunc(inputs, func(in parse.Input) bool { return in.Name == source.Name })
	if at < 0 {
		source.Live = true
		at, inputs = len(inputs), append(inputs, source)
	}
	inputs[at].Data = append(inputs[at].Data, text...)
	return inputs
}

// model joins the table's readings: that of Save, that of Listing, or both.
func (t *Table) model(parsed *ruleset.Ruleset) (*ruleset.Table, error) {
	var saved, listed *ruleset.Table
	for _, candidate := range parsed.Tables {
		switch {
		case candidate.Family != t.Family || candidate.Name != t.Name:
		case candidate.Backend == ruleset.Nftables && t.Listing != "":
			listed = candidate
		case candidate.Backend == t.Backend:
			saved = candidate
		}
	}
	if saved == nil && t.Save != "" || listed == nil && t.Listing != "" {
		return nil, fmt.Errorf("the output of %s does not hold it", t.Source())
	}
	if t.kernel == nil {
		return saved, nil
	}
	if saved != nil {
		if err := t.kernel.number(saved); err != nil {
			return nil, err
		}
	}
	if listed == nil {
		return saved, nil
	}
	if t.kernel.moving {
		if err := t.kernel.settle(listed); err != nil {
			return nil, err
		}
	}
	if err := t.kernel.verify(listed); err != nil {
		return nil, err
	}
	listed.Backend, listed.Pos.Source = t.Backend, t.Source()
	rules := t.kernel.rulesByChain(listed)
	for _, c := range listed.Chains {
		if len(rules[c.Name]) > len(c.Rules) {
			return nil, fmt.Errorf("nft lists fewer rules in chain %s than the kernel holds", c.Name)
		}
		for i, k := range rules[c.Name] {
			switch {
			case saved != nil && !c.Inline && (k.origin == plain || k.origin == xtables):
				c.Rules[i] = saved.Chain(c.Name).Rules[i]
			case k.unlistable:
				c.Rules[i] = t.unknownRule(k, c.Rules[i])
			default:
				c.Rules[i].Comment = k.comment
			}
		}
	}
	return listed, nil
}

// rulesByChain also finds the anonymous chains, which the kernel knows by other names.
func (t *kernelTable) rulesByChain(listed *ruleset.Table) map[string][]kernelRule {
	rules := map[string][]kernelRule{}
	for _, c := range listed.Chains {
		if c.Inline {
			continue
		}
		rules[c.Name] = t.rules[c.Name]
		for i, k := range t.rules[c.Name] {
			if name := c.Rules[i].Verdict.Target; name != "" && name != k.call.Target {
				rules[name] = t.rules[k.call.Target]
			}
		}
	}
	return rules
}

// number gives the rules from iptables-save their handles.
func (t *kernelTable) number(saved *ruleset.Table) error {
	saved.Dormant = t.dormant
	for _, c := range saved.Chains {
		rules := t.rules[c.Name]
		if len(rules) != len(c.Rules) {
			return fmt.Errorf("chain %s has %d rules in the kernel, but %d were read", c.Name, len(rules), len(c.Rules))
		}
		for i, r := range c.Rules {
			r.Handle = rules[i].handle
		}
	}
	return nil
}

// verify checks that nft's listing was read as exactly the kernel's rules.
func (t *kernelTable) verify(listed *ruleset.Table) error {
	unread := 0
	for _, rules := range t.rules {
		unread += len(rules)
	}
	sameHandle := func(r *ruleset.Rule, k kernelRule) bool { return r.Handle == k.handle }
	for _, c := range listed.Chains {
		unread -= len(c.Rules)
		if !c.Inline && !slices.EqualFunc(c.Rules, t.rules[c.Name], sameHandle) {
			return fmt.Errorf("nft lists other rules in chain %s than the kernel holds; look for quotes or line breaks in its strings", c.Name)
		}
	}
	if unread != 0 {
		return fmt.Errorf("nft's listing and the kernel differ by %d rules", unread)
	}
	return nil
}

const unreadable = "(unreadable rule, handle "

// Unreadable reports whether no tool prints the rule. Table.Text has a bare counter in its place.
func Unreadable(r *ruleset.Rule) bool { return strings.HasPrefix(r.Text, unreadable) }

// unknownRule stands for a rule that no tool prints. It keeps its jump, so that
// the chain it leads to is still judged under this caller.
func (t *Table) unknownRule(k kernelRule, standIn *ruleset.Rule) *ruleset.Rule {
	text := fmt.Sprintf("%s%d)", unreadable, k.handle)
	key := fmt.Sprintf("%s %s %s", t.Family, t.Name, text)
	return &ruleset.Rule{
		Pos: ruleset.Pos{Source: t.Source()}, Position: standIn.Position, Handle: k.handle, Text: text,
		Steps:   []ruleset.Step{ruleset.Effect{Key: key, Stateful: true, Reach: ruleset.ChangesAnything}},
		Verdict: standIn.Verdict,
	}
}

func (t *Table) mixedWarning() ruleset.Warning {
	const remedy = "; move the native rules and chains to a table of their own"
	problem := "holds native nft rules among those of iptables, which iptables-save misprints and iptables-restore would lose" + remedy
	switch {
	case t.Backend == ruleset.Nftables:
		problem = "has rules that use extensions of ebtables or arptables, which are taken as unknown"
	case t.Save == "":
		problem = "is incompatible with iptables-save, so its rules that use iptables extensions are taken as unknown" + remedy
	}
	return ruleset.Warning{
		Pos:     ruleset.Pos{Source: t.Source()},
		Message: fmt.Sprintf("table %s %s %s", t.Family, t.Name, problem),
	}
}
