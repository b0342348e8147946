package emit

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// edited is a table after its edit. Its new rules are read from their text, so that the
// proof is of what the kernel will be given. It enters the rules in slots.
func (j *job) edited(edit TableEdit, slots map[*ruleset.Rule]slot) (*ruleset.Table, error) {
	added, err := j.readNewRules(edit)
	if err != nil {
		return nil, err
	}
	table := *edit.Table
	table.Chains = slices.Clone(table.Chains)
	for _, c := range table.Chains {
		for _, rule := range c.Rules {
			slots[rule] = slot{chain: c, source: rule}
		}
	}
	for _, e := range edit.Chains {
		chain, fresh := *e.Chain, added[e.Chain.Name]
		if e.Policy != ruleset.Continue {
			base := *chain.Base
			base.Policy, chain.Base = e.Policy, &base
		}
		chain.Rules = make([]*ruleset.Rule, len(e.Lines))
		for i, line := range e.Lines {
			source := line.Kept
			if source == nil {
				source, fresh = fresh[0], fresh[1:]
			}
			rule := *source
			rule.Position, chain.Rules[i], slots[&rule] = i+1, &rule, line.slot
		}
		table.Chains[slices.Index(table.Chains, e.Chain)] = &chain
	}
	table.Chains = slices.DeleteFunc(table.Chains, func(c *ruleset.Chain) bool { return slices.Contains(edit.DeletedChains, c) })
	for _, c := range edit.NewChains {
		table.Chains = append(table.Chains, &ruleset.Chain{Name: c.Name, Pos: table.Pos, Rules: added[c.Name]})
		for i, line := range c.Lines {
			slots[added[c.Name][i]] = line.slot
		}
	}
	return &table, nil
}

// readNewRules parses the new rules of each chain, in a table that holds nothing else.
func (j *job) readNewRules(edit TableEdit) (map[string][]*ruleset.Rule, error) {
	rules := map[string]string{}
	add := func(chain string, lines []Line) {
		var text strings.Builder
		for _, line := range lines {
			if line.Kept == nil {
				text.WriteString(line.Nft + "\n")
			}
		}
		if text.Len() > 0 {
			rules[chain] = text.String()
		}
	}
	for _, e := range edit.Chains {
		add(e.Chain.Name, e.Lines)
	}
	for _, c := range edit.NewChains {
		add(c.Name, c.Lines)
	}
	added := map[string][]*ruleset.Rule{}
	if len(rules) == 0 {
		return added, nil
	}
	var text strings.Builder
	fmt.Fprintf(&text, "table %s edited {\n", edit.Table.Family)
	for _, c := range edit.Table.Chains {
		hook := ""
		if c.Base != nil {
			var err error
			if hook, err = hookLine(c, c.Base.Policy); err != nil {
				return nil, err
			}
		}
		fmt.Fprintf(&text, "chain %s {\n%s\n%s}\n", c.Name, hook, rules[c.Name])
	}
	for _, c := range edit.NewChains {
		fmt.Fprintf(&text, "chain %s {\n%s}\n", c.Name, rules[c.Name])
	}
	text.WriteString("}\n")
	parsed, err := j.readBack(parse.Input{Name: edit.Table.Pos.Source, Data: []byte(text.String()), Backend: ruleset.Nftables, Live: true})
	if err != nil {
		return nil, err
	}
	for _, c := range parsed.Tables[0].Chains {
		if added[c.Name] = c.Rules; len(c.Rules) != strings.Count(rules[c.Name], "\n") {
			return nil, fmt.Errorf("the new rules of chain %q cannot be read back", c.Name)
		}
	}
	return added, nil
}
