package parse

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

const (
	maxRules   = 1_000_000
	maxNesting = 64
)

// number sets each rule's Position.
func number(rs *ruleset.Ruleset) error {
	total := 0
	for _, table := range rs.Tables {
		for _, chain := range table.Chains {
			for i, rule := range chain.Rules {
				rule.Position = i + 1
				if total++; total > maxRules {
					return ruleError(rule, "there are more rules than the limit of %d", maxRules)
				}
			}
		}
	}
	return nil
}

func ruleError(rule *ruleset.Rule, format string, args ...any) error {
	return &ruleset.Error{Pos: rule.Pos, Cause: fmt.Sprintf(format, args...)}
}

// node is a chain in the graph of jumps.
type node struct {
	chain *ruleset.Chain
	// jumps holds those not yet followed.
	jumps []jump
	// depth is the most jumps that can follow each other from here.
	depth  int
	onPath bool
}

type jump struct {
	rule *ruleset.Rule
	to   *node
}

func jumpGraph(table *ruleset.Table) ([]node, error) {
	nodes := make([]node, len(table.Chains))
	byName := make(map[string]*node, len(nodes))
	for i, chain := range table.Chains {
		nodes[i].chain = chain
		byName[chain.Name] = &nodes[i]
	}
	for i, chain := range table.Chains {
		for _, rule := range chain.Rules {
			for _, v := range rule.Verdicts() {
				switch to := byName[v.Target]; {
				case v.Kind != ruleset.Jump && v.Kind != ruleset.Goto:
				case to == nil && strings.HasPrefix(v.Target, "ufw"):
					return nil, ruleError(rule, "%s to no chain: ufw makes %q elsewhere, so this is only a part of its rules; "+
						"give the output of iptables-save", v.Kind, v.Target)
				case to == nil:
					return nil, ruleError(rule, "%s to no chain: table %s has no chain %q", v.Kind, table.Name, v.Target)
				case to.chain.Base != nil:
					return nil, ruleError(rule, "%s to the base chain %q, which only its hook can call", v.Kind, v.Target)
				default:
					nodes[i].jumps = append(nodes[i].jumps, jump{rule, to})
				}
			}
		}
	}
	return nodes, nil
}

// checkJumps refuses jumps that lead nowhere, in a loop or too deep.
func checkJumps(table *ruleset.Table) error {
	nodes, err := jumpGraph(table)
	if err != nil {
		return err
	}
	var path []*node
	for i := range nodes {
		for path = append(path, &nodes[i]); len(path) > 0; {
			from := path[len(path)-1]
			if from.onPath = len(from.jumps) > 0; !from.onPath {
				path = path[:len(path)-1]
				continue
			}
			switch j := from.jumps[0]; {
			case j.to.onPath:
				return ruleError(j.rule, "jump loop: %s", spellLoop(path[slices.Index(path, j.to):]))
			case len(j.to.jumps) > 0:
				path = append(path, j.to)
			case j.to.depth == maxNesting:
				return ruleError(j.rule, "chains are nested deeper than the limit of %d", maxNesting)
			default:
				from.depth, from.jumps = max(from.depth, j.to.depth+1), from.jumps[1:]
			}
		}
	}
	return nil
}

func spellLoop(loop []*node) string {
	const shown = 12
	var names []string
	for _, n := range loop[:min(len(loop), shown)] {
		names = append(names, n.chain.Name)
	}
	if len(loop) > shown {
		names = append(names, "...")
	}
	return strings.Join(append(names, loop[0].chain.Name), " -> ")
}

// mixedBackends warns of each IP version that legacy and nft tables both filter.
func mixedBackends(tables []*ruleset.Table) []ruleset.Warning {
	var warnings []ruleset.Warning
	for _, family := range []ruleset.Family{ruleset.IP, ruleset.IP6} {
		var legacy, other *ruleset.Table
		for _, t := range tables {
			switch {
			case t.Family != family && t.Family != ruleset.Inet, t.Dormant, !slices.ContainsFunc(t.Chains, filters):
			case t.Backend == ruleset.IptablesLegacy:
				legacy = t
			case t.Backend != ruleset.Iptables:
				other = t
			}
		}
		if legacy != nil && other != nil {
			warnings = append(warnings, ruleset.Warning{Pos: legacy.Pos, Message: fmt.Sprintf(
				"iptables-legacy and %s both hold %s rules; a packet must pass both, and neither tool lists the other's",
				other.Backend, family)})
		}
	}
	return warnings
}

func filters(c *ruleset.Chain) bool {
	return len(c.Rules) > 0 || c.Base != nil && c.Base.Policy == ruleset.Drop
}

// unhooked warns of a file that has rules but no base chain. It is a part of a
// firewall, and its lack of findings means nothing.
func unhooked(tables []*ruleset.Table) []ruleset.Warning {
	var first *ruleset.Chain
	for _, t := range tables {
		for _, c := range t.Chains {
			if c.Base != nil {
				return nil
			}
			if first == nil && len(c.Rules) > 0 {
				first = c
			}
		}
	}
	if first == nil || first.Pos.Line == 0 {
		return nil
	}
	return []ruleset.Warning{{Pos: first.Pos, Message: "no chain here is attached to a hook, so no packet reaches these rules " +
		"and they are not checked; give the whole output of iptables-save or nft list ruleset"}}
}
