package parse_test

import (
	"fmt"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// texts names its arguments a, b and so on.
func texts(list ...string) []parse.Input {
	var inputs []parse.Input
	for i, text := range list {
		inputs = append(inputs, parse.Input{Name: string(rune('a' + i)), Data: []byte(text)})
	}
	return inputs
}

func mustRead(t testing.TB, inputs ...parse.Input) *ruleset.Ruleset {
	t.Helper()
	rs, err := parse.Inputs(inputs, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return rs
}

func read(t testing.TB, list ...string) *ruleset.Ruleset {
	t.Helper()
	return mustRead(t, texts(list...)...)
}

func filter(lines ...string) string { return "*filter\n" + strings.Join(lines, "\n") + "\nCOMMIT\n" }

func allRules(rs *ruleset.Ruleset) []*ruleset.Rule {
	var rules []*ruleset.Rule
	for _, table := range rs.Tables {
		for _, chain := range table.Chains {
			rules = append(rules, chain.Rules...)
		}
	}
	return rules
}

// oneRule reads the arguments of a rule.
func oneRule(t testing.TB, backend ruleset.Backend, family ruleset.Family, args string, more ...string) *ruleset.Rule {
	t.Helper()
	inputs := texts(append([]string{filter("-A INPUT " + args)}, more...)...)
	inputs[0].Backend, inputs[0].Family = backend, family
	return allRules(mustRead(t, inputs...))[0]
}

// meaning is what the rules do, without how they were written.
func meaning(rs *ruleset.Ruleset) []string {
	var lines []string
	for _, table := range rs.Tables {
		for _, chain := range table.Chains {
			for _, r := range chain.Rules {
				lines = append(lines, fmt.Sprintf("%s %s %s %d: %v %v %q %t",
					table.Family, table.Name, chain.Name, r.Position, r.Steps, r.Verdict, r.Comment, r.Conntrack))
			}
		}
	}
	return lines
}

func warnings(rs *ruleset.Ruleset) string {
	var text strings.Builder
	for _, w := range rs.Warnings {
		fmt.Fprintf(&text, "%s: %s\n", w.Pos, w.Message)
	}
	return text.String()
}
