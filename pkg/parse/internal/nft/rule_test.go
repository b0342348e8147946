package nft

import (
	"fmt"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
)

type ruleCase struct {
	family, rule, want string
	// loads is set if the kernel takes the rule and lists it with the same meaning.
	loads bool
}

func (c ruleCase) script() string {
	return fmt.Sprintf("table %s t {\nchain c {\n%s\n}\nchain other {\n}\n}\n", c.family, c.rule)
}

func ruleCases(t testing.TB) (cases []ruleCase) {
	text, err := readFile("testdata/rules.txt")
	if err != nil {
		t.Fatal(err)
	}
	for l := range strings.SplitSeq(trimLines(text), "\n") {
		if l[0] != '#' {
			c := ruleCase{loads: l[0] != '~'}
			c.family, l, _ = strings.Cut(strings.TrimPrefix(l, "~"), " ")
			c.rule, c.want, _ = strings.Cut(l, " => ")
			cases = append(cases, c)
		}
	}
	return cases
}

func TestRules(t *testing.T) {
	for _, c := range ruleCases(t) {
		rs := mustParse(t, "rules", c.script())
		if got := describe(rs.Tables[0].Chains[0].Rules[0]); got != c.want {
			t.Errorf("%s %s\n got %s\nwant %s", c.family, c.rule, got, c.want)
		}
	}
}

func TestStatements(t *testing.T) {
	r, err := Statements(`ct state new ip saddr @far counter reject with icmpx no-route comment "c"`, ruleset.Inet)
	if err != nil {
		t.Fatal(err)
	}
	if got, want := describe(r), "[v4 state=3] if(ip saddr @far) reject no-route"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if !r.Conntrack || !r.Counts || r.Comment != "c" || r.Verdict.Nft != "reject with icmpx no-route" {
		t.Errorf("got %+v", r)
	}
	if _, err := Statements(`log prefix "open`, ruleset.IP); err == nil {
		t.Error("an open string was accepted")
	}
	first, _ := Statements("ip saddr <ip>", ruleset.IP)
	second, _ := Statements("ip saddr <ip>", ruleset.IP)
	if describe(first) == describe(second) {
		t.Errorf("two blanked values share the key in %s", describe(first))
	}
}
