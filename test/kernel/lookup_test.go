package kernel

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

func writeRules(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// randomRules is n rules made of the patterns, in which each # is a number up to limit.
// A rule takes one pattern of each group.
func randomRules(n, limit int, groups ...[]string) string {
	random := rand.New(rand.NewPCG(uint64(n), 7))
	var b strings.Builder
	for range n {
		for _, group := range groups {
			for _, r := range group[random.IntN(len(group))] + " " {
				if r == '#' {
					fmt.Fprint(&b, 1+random.IntN(limit))
				} else {
					b.WriteRune(r)
				}
			}
		}
		b.WriteByte('\n')
	}
	return b.String()
}

func forwardChain(family, policy, rules string) string {
	return fmt.Sprintf("table %s t {\nchain forward {\ntype filter hook forward priority 0; policy %s;\n%s}\n}\n", family, policy, rules)
}

var (
	networks = []string{"ip saddr 10.#.0.0/16 ip daddr 10.0.#.0/24", "ip saddr 10.#.#.0/24 ip daddr 10.0.#.#"}
	services = []string{"tcp dport #", "tcp dport #-100", "udp dport { #, 1# }", "tcp sport # tcp dport 1#", "meta l4proto { tcp, udp } th dport #", "meta l4proto 47"}
	verdicts = []string{"accept", "accept", "drop"}
)

func accessList(n int) string {
	return forwardChain("ip", "drop", randomRules(n, 40, networks, services, verdicts))
}

func TestLookups(t *testing.T) {
	t.Parallel()
	both := append([]string{"ip6 saddr 2001:db8:#::/48", "ip6 daddr 2001:db8::#", "ip saddr 10.#.0.0/16"}, networks...)
	dump := "*filter\n:FORWARD DROP [0:0]\n" + randomRules(120, 9, []string{"-A FORWARD -s 10.#.0.0/16 -d 10.0.#.0/24"},
		[]string{"-p tcp --dport #", "-p udp --sport #:1#", "-p 47"},
		[]string{"-j ACCEPT", "-j ACCEPT", "-j DROP", "-j REJECT"}) + "COMMIT\n"
	for name, text := range map[string]string{
		"access list": accessList(300),
		"iptables":    dump,
		"icmp":        forwardChain("inet", "drop", randomRules(100, 12, networks, []string{"icmp type #", "icmp type 3 icmp code #", "udp dport #"}, verdicts)),
		"both versions": forwardChain("inet", "accept", randomRules(150, 9, both,
			append([]string{"tcp flags & (syn|ack) == syn"}, services...), []string{"accept", "drop", "reject"})),
		"fragments": forwardChain("inet", "accept", randomRules(90, 12, both, services, verdicts)+"ip saddr 10.0.0.0/13 drop\nip6 saddr 2001:db8::/45 drop\n"),
		"interfaces and states": forwardChain("inet", "drop", "ct state established accept\n"+
			randomRules(150, 9, []string{`iifname "in#"`, `iifname "in#" oifname "out#"`}, append([]string{"ct state new meta mark #"}, services...), verdicts)+`iifname "in*" udp sport 7 accept`+"\n"),
		"hosts that return": "table inet t {\nchain hosts {\n" +
			randomRules(150, 9, []string{"ip saddr 10.0.0.# ether saddr 02:00:00:00:0#:0#"}, []string{"return", "return", "accept"}) + "ip saddr 10.0.0.0/24 drop\n}\n}\n" +
			forwardChain("inet", "drop", "jump hosts\nmeta l4proto tcp accept\n"),
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, writeRules(t, "rules", text))
			judgeForms(t, s, "disjoint")
			wantSettledLookups(t, s)
		})
	}
}

// wantSettledLookups checks that the script has maps, and that what the kernel lists of it
// loads, means the same, has no finding above a note and is not changed again.
func wantSettledLookups(t *testing.T, s *subject) {
	t.Helper()
	l := s.newLab(t)
	l.Load(lab.Rules{Backend: ruleset.Nftables, Text: l.Run(lab.Agent(t), "emit", "--strict", "-f", s.path)})
	listing := l.Run("nft", "list", "ruleset")
	if !strings.Contains(listing, " vmap ") {
		t.Fatalf("there is no map in\n%s", listing)
	}
	wantReloadable(t, l, lab.Rules{Backend: ruleset.Nftables, Text: "flush ruleset\n" + listing})
	listed := open(t, writeRules(t, "listing.nft", listing))
	if d, err := engine.Equal(t.Context(), s.model, listed.model, engine.Options{}); d != nil || err != nil {
		t.Errorf("the listing differs: %+v, %v", d, err)
	}
	again, err := emit.Edits(t.Context(), listed.model, emit.Options{Strict: true})
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range again.Report.Findings {
		if f.Severity > engine.Note {
			t.Errorf("%s: %s", f.Kind, f.Ref.Rule.Text)
		}
	}
	for _, table := range again.Tables {
		t.Errorf("chain %s changes again: %+v", table.Chains[0].Chain.Name, table.Chains[0].Lines)
	}
}
