package engine_test

import (
	"fmt"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

// numbered is the lines for each number below n, with the number in place of #.
func numbered(n int, lines ...string) string {
	var all []string
	for i := range n {
		all = append(all, strings.ReplaceAll(strings.Join(lines, "\n"), "#", fmt.Sprint(i)))
	}
	return strings.Join(all, "\n")
}

// The budget is a two-hundredth of the default, so work that grows too fast shows as undecided rules.
func TestManyUnknownMatchesAreDecided(t *testing.T) {
	const guests = 30
	for name, c := range map[string]struct {
		rules    string
		findings int
	}{
		"a list of strings": {filter(
			numbered(500, `-A INPUT -p udp --dport 53 -m string --string "name#" --algo bm -j DROP`),
			`-A INPUT -p udp --dport 53 -m string --string "name400" --algo bm -j DROP`,
			"-A INPUT -p udp --dport 53 -j ACCEPT",
		), 1},
		"guests whose chains return": {filter(
			":groups - [0:0]", numbered(guests, ":guest# - [0:0]"),
			numbered(guests,
				"-A FORWARD -m physdev --physdev-out tap# -j groups",
				"-A groups -m physdev --physdev-out tap# -j guest#",
				"-A guest# -m state --state ESTABLISHED -j RETURN",
				"-A guest# -p tcp --dport 22 -j RETURN",
				"-A guest# -m state --state INVALID -j DROP",
				"-A guest# -p tcp --dport 22 -j RETURN",
				"-A guest# -j DROP"),
			"-A groups -j ACCEPT", "-A FORWARD -j ACCEPT",
		), 2*guests + 1},
		"guests whose chains set marks": {filter(
			numbered(4*guests, ":guest# - [0:0]"),
			numbered(4*guests,
				"-A FORWARD -m physdev --physdev-in tap# -j guest#",
				"-A guest# -m mac ! --mac-source 02:00:00:00:00:01 -j DROP",
				"-A guest# -j MARK --set-xmark 1/1"),
			"-A FORWARD -m mark --mark 1/1 -j ACCEPT",
		), 0},
	} {
		t.Run(name, func(t *testing.T) {
			report := audit(t, engine.Options{Budget: 50_000}, c.rules)
			if got := summary(report, engine.Warning); len(got) != c.findings || len(report.Undecided) > 0 {
				t.Errorf("%d rules are undecided, and %d findings were wanted: %q", len(report.Undecided), c.findings, got)
			}
		})
	}
}

func TestAChainIsEnteredAgainAfterAWrite(t *testing.T) {
	report := audit(t, engine.Options{}, base("t", "input", 0, "accept", `
		meta mark set 0
		ip saddr 192.0.2.1 goto unchecked
		jump check
		meta mark set 1
		jump check
	}
	chain unchecked { meta mark set 1; }
	chain check {
		ip saddr 192.0.2.2 drop
		meta mark 1 drop`))
	for _, f := range report.Findings {
		if name(f.Ref) == "input/2" {
			t.Errorf("the goto that spares its packets the second check is called %s", f.Kind)
		}
	}
}
