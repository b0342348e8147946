package emit

import (
	"fmt"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// blocklist is n rules that no two of can merge.
func blocklist(n int, verdict string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "ip saddr 10.%d.0.0/17 tcp dport %d %s\n", i, 1+i%7, verdict)
	}
	return b.String()
}

// nested is a table whose chain of rules lies behind so many jumps.
func nested(jumps int, rules string) string {
	text := "table ip t {\nchain c0 {\ntype filter hook input priority 0; policy drop;\n"
	for i := range jumps {
		text += fmt.Sprintf("jump c%d\nlog\n}\nchain c%[1]d {\n", i+1)
	}
	return text + rules + "}\n}\n"
}

func TestWhatBecomesALookup(t *testing.T) {
	var grid strings.Builder
	for i := range 12 {
		fmt.Fprintf(&grid, "ip saddr 10.%d.0.0/17 ip daddr 10.%[1]d.0.0/17 tcp sport %[1]d tcp dport %[1]d drop\n", i)
	}
	for name, c := range map[string]struct {
		text string
		want bool
	}{
		"short":                  {nested(0, blocklist(63, "accept")), false},
		"long":                   {nested(0, blocklist(64, "accept")), true},
		"short with many pieces": {nested(0, grid.String()+"accept\n"), true},
		"parted by an effect":    {nested(0, blocklist(40, "accept")+"log\n"+strings.ReplaceAll(blocklist(40, "accept"), "tcp", "udp")), false},
		"returns at the end":     {nested(1, blocklist(64, "return")+"accept\n"), true},
		"returns above a log":    {nested(1, blocklist(64, "return")+"log\n"), false},
		"deep":                   {nested(12, blocklist(64, "accept")), true},
		"too deep":               {nested(15, blocklist(64, "accept")), false},
	} {
		text := corrected(t, Options{Strict: true}, file(c.text)).Text
		if strings.Contains(text, " vmap ") != c.want {
			t.Errorf("%s: want a lookup: %v\n%s", name, c.want, text)
		}
		if again, err := Edits(t.Context(), read(t, file(text)), Options{}); err != nil || len(again.Tables) > 0 {
			t.Errorf("%s: %v, or it changes again", name, err)
		}
	}
}

func TestEditsAddTheChainsOfALookup(t *testing.T) {
	text := strings.Replace(nested(0, blocklist(64, "accept")), "table ip t {", "table ip t {\nchain c0_lookup_1 {\n}", 1)
	plan, err := Edits(t.Context(), read(t, file(text)), Options{Strict: true})
	if err != nil {
		t.Fatal(err)
	}
	table := plan.Tables[0]
	if lines := table.Chains[0].Lines; len(table.Chains[0].Removed) != 64 || len(lines) != 1 || lines[0].Nft != "jump c0_lookup_1_2" ||
		table.NewChains[0].Name != "c0_lookup_1_2" || len(plan.After.Tables[0].Chains) != 2+len(table.NewChains) {
		t.Errorf("got %q and %v", outline(plan), table.NewChains)
	}
}

func TestAChainThatExplodesIsPruned(t *testing.T) {
	// Each source meets each destination with a port of its own, in any order of the fields.
	var rules strings.Builder
	for i := range 1200 {
		verdict := []string{"accept", "drop"}[i%2]
		fmt.Fprintf(&rules, "ip saddr 10.0.%d.%d tcp dport 1-%d %s\n", i/100, i%100*2, 2*i+1, verdict)
		fmt.Fprintf(&rules, "ip daddr 10.0.%d.%d tcp sport 1-%d %s\n", i/100, i%100*2, 2*i+1, verdict)
	}
	rs := read(t, file(nested(0, rules.String())))
	result, err := Corrected(t.Context(), rs, Options{})
	if err != nil || len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0].Message, "written pruned") {
		t.Fatalf("got %v", err)
	}
	if plan := result.Plan[rs.Tables[0].Chains[0]]; plan.Form != engine.Pruned || strings.Contains(result.Text, "vmap") {
		t.Errorf("the chain is %s", plan.Form)
	}
}

// The port tests of these backends differ from nft's on later fragments.
func TestLookupsOfEachBackend(t *testing.T) {
	for family, source := range map[ruleset.Family]string{ruleset.IP: "10.%d.0.0/17", ruleset.IP6: "2001:db8:%d::/49"} {
		var rules []string
		for i := range 90 {
			match := []string{"-p tcp --dport 22 -j DROP", "-p tcp -m multiport --dports 22,80 -j ACCEPT", "-j REJECT"}[i%3]
			rules = append(rules, fmt.Sprintf("-A FORWARD -s "+source+" %s", i/3, match))
		}
		for _, backend := range []ruleset.Backend{ruleset.IptablesNft, ruleset.IptablesLegacy} {
			input := parse.Input{Name: "in", Data: []byte(filter(rules...)), Backend: backend, Family: family}
			if text := corrected(t, Options{Strict: true}, input).Text; !strings.Contains(text, " vmap ") {
				t.Errorf("%s of %s has no lookup:\n%s", family, backend, text)
			}
		}
	}
}
