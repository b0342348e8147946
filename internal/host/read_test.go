package host

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func mustRead(t *testing.T) *Snapshot {
	t.Helper()
	s, err := Read(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func rulesOf(s *Snapshot) (rules []*ruleset.Rule) {
	for _, t := range s.Ruleset.Tables {
		for _, c := range t.Chains {
			rules = append(rules, c.Rules...)
		}
	}
	return rules
}

// wantRules compares each rule's source, handle and text.
func wantRules(t *testing.T, s *Snapshot, want ...string) {
	t.Helper()
	var got []string
	for _, r := range rulesOf(s) {
		got = append(got, fmt.Sprintf("%s %d: %s", r.Pos, r.Handle, r.Text))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("rules (-want +got):\n%s", diff)
	}
}

func warned(s *Snapshot, text string) bool {
	return slices.ContainsFunc(s.Ruleset.Warnings, func(w ruleset.Warning) bool { return strings.Contains(w.Message, text) })
}

func nft(l *lab.Lab, script string) {
	l.Load(lab.Rules{Backend: ruleset.Nftables, Text: script + "\n"})
}

func TestReadEveryBackend(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "table inet own { chain in { type filter hook input priority 5; meta mark 10-20 ct original ip saddr 10.0.0.1 drop; }; }")
		for i, tool := range []string{"iptables-nft", "ip6tables-nft", "iptables-legacy", "ip6tables-legacy"} {
			l.Run(tool, "-A", "INPUT", "-p", "tcp", "--dport", fmt.Sprint(i+1), "-j", "REJECT", "--reject-with", "tcp-reset")
		}
		l.Run("iptables-nft", "-I", "INPUT", "-i", "eth0", "-j", "ACCEPT")
		l.AddInterfaces("eth0")

		s := mustRead(t)
		const reject = "-A INPUT -p tcp -m tcp --dport %d -j REJECT --reject-with tcp-reset"
		wantRules(t, s,
			"nft 2: meta mark 0x0000000a-0x00000014 ct original ip saddr 10.0.0.1 drop",
			"iptables-nft 3: -A INPUT -i eth0 -j ACCEPT",
			"iptables-nft 2: "+fmt.Sprintf(reject, 1),
			"ip6tables-nft 2: "+fmt.Sprintf(reject, 2),
			"iptables-legacy 0: "+fmt.Sprintf(reject, 3),
			"ip6tables-legacy 0: "+fmt.Sprintf(reject, 4))
		for i, table := range s.Ruleset.Tables {
			if own := s.Tables[i]; table.Backend != own.Backend || table.Family != own.Family || own.Mixed {
				t.Errorf("table %d is %s %s, from %+v", i, table.Backend, table.Family, own)
			}
		}
		if !slices.Contains(s.Interfaces, "eth0") || !slices.Contains(s.Interfaces, "lo") {
			t.Errorf("interfaces: %v", s.Interfaces)
		}
		if !warned(s, "legacy") {
			t.Errorf("no warning of legacy and nft rules together: %v", s.Ruleset.Warnings)
		}
	})
}

func TestReadChangesNothing(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		state := func() string {
			generation, err := Generation(t.Context())
			return fmt.Sprint(generation, err, l.Run("nft", "list", "ruleset"), l.Run("cat", "/proc/net/ip_tables_names", "/proc/net/ip6_tables_names"))
		}
		check := func(tables int) {
			t.Helper()
			before := state()
			if s := mustRead(t); len(s.Ruleset.Tables) != tables || len(s.Ruleset.Warnings) != 0 {
				t.Errorf("read %d tables, want %d; warnings: %v", len(s.Ruleset.Tables), tables, s.Ruleset.Warnings)
			}
			if after := state(); after != before {
				t.Errorf("before reading:\n%s\nafter:\n%s", before, after)
			}
		}
		check(0)
		l.Run("iptables-legacy", "-t", "raw", "-S") // loads an empty table, which filters nothing
		l.Run("ip6tables-nft", "-t", "mangle", "-A", "OUTPUT", "-j", "MARK", "--set-mark", "1")
		check(2)
	})
}

func TestIptablesOwnRulesAreNeverTakenForNative(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		for _, rule := range []string{
			"-i eth+ ! -o wg0 -p tcp --sport 1 --dport 2 --syn -j ACCEPT", "-p udp ! --sport 1:5 --dport 2:9 -m mark --mark 1/3 -j DROP",
			"-m limit --limit 3/min", "! -p tcp -j NFLOG", "-j TRACE", "-j RETURN", "-p tcp --tcp-flags ALL NONE -j DROP",
			"-m limit --limit 3/min -p tcp --dport 22 -j ACCEPT", "-i + -j DROP", "-p udp --dport 0:65535", "-s 0/0 -p all",
		} {
			for _, tool := range []string{"iptables-nft", "ip6tables-nft"} {
				l.Run(tool, strings.Fields("-A FORWARD "+rule)...)
			}
		}
		l.Run("iptables-nft", strings.Fields("-A INPUT -s 10.0.0.0/8 ! -d 10.1.0.0/255.0.255.0 -f -j DROP")...)
		l.Run("ip6tables-nft", strings.Fields("-A INPUT -s 2001:db8::/33 ! -d ::1 -j DROP")...)
		for _, r := range rulesOf(mustRead(t)) {
			if r.Nft != "" {
				t.Errorf("taken for native: %s", r.Text)
			}
		}
	})
}

func TestNativeRulesInAnIptablesTable(t *testing.T) {
	// iptables-save misprints each of these, or gives up on the table.
	for _, rule := range []string{
		"ip saddr @s drop", "ip saddr @s counter drop", "tcp dport { 1, 2 } counter accept",
		"ip saddr > 10.0.0.1 counter drop", "ip length 100 counter drop", "meta skuid 0 counter drop",
		"ip saddr != 10.0.0.1 ip saddr != 10.0.0.2 counter drop", "counter ip saddr 10.0.0.1 drop",
		`iifname "eth+" counter drop`, "sctp dport 7 counter drop", "th dport 7 counter drop",
		"limit rate over 1/second counter drop", "ip saddr 10.0.0.1-10.0.0.9 counter drop",
		"limit rate 1/second ip saddr 10.0.0.1 counter drop", "tcp sport != 1 limit rate 1/second tcp dport 2 counter drop",
		"ct state established counter accept", "counter reject", "tcp dport vmap { 1 : jump user }",
	} {
		t.Run(rule, func(t *testing.T) {
			lab.Inside(t, func(l *lab.Lab) {
				l.Feed("*filter\n:user -\n-A INPUT -m conntrack --ctstate NEW -g user\nCOMMIT\n", "iptables-nft-restore")
				nft(l, "add set ip filter s { type ipv4_addr; elements = { 10.0.0.1 }; }\nadd rule ip filter INPUT "+rule)
				s := mustRead(t)
				rules := s.Ruleset.Tables[0].Chain("INPUT").Rules
				if len(rules) != 2 || !strings.HasPrefix(rules[1].Text, rule[:len(rule)-len("drop")]) || rules[1].Position != 2 {
					t.Fatalf("read %d rules, the last as %q", len(rules), rules[len(rules)-1].Text)
				}
				if !s.Tables[0].Mixed || s.Tables[0].Backend != ruleset.IptablesNft || !warned(s, "table ip filter") {
					t.Errorf("table %+v, warnings %v", s.Tables[0], s.Ruleset.Warnings)
				}
				own := rules[0]
				if own.Verdict != (ruleset.Verdict{Kind: ruleset.Goto, Target: "user"}) || own.Exact() != (s.Tables[0].Save != "") {
					t.Errorf("iptables' own rule: %+v", own)
				}
			})
		})
	}
}

func TestIncompatibleTableHasUnknownRules(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		l.Run("iptables-nft", "-A", "INPUT", "-p", "tcp", "-m", "multiport", "!", "--ports", "1,2", "-m", "comment", "--comment", "a\ndrop\n}", "-j", "ACCEPT")
		nft(l, "add rule ip filter INPUT ct state invalid drop")
		s := mustRead(t)
		wantRules(t, s, "iptables-nft 2: (unreadable rule, handle 2)", "nft 3: ct state invalid drop")
		if effect, ok := rulesOf(s)[0].Steps[0].(ruleset.Effect); !ok || effect.Reach != ruleset.ChangesAnything || !warned(s, "incompatible") {
			t.Errorf("step %+v, warnings %v", rulesOf(s)[0].Steps[0], s.Ruleset.Warnings)
		}
	})
}

func TestEbtablesIsNotBlamedOnNativeRules(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		l.Run("ebtables-nft", "-A", "FORWARD", "-p", "ipv4", "--ip-src", "192.0.2.1", "-j", "DROP")
		if s := mustRead(t); !warned(s, "extensions of ebtables") || warned(s, "move the native") {
			t.Errorf("warnings %v", s.Ruleset.Warnings)
		}
	})
}

func TestNativeTableNamedFilter(t *testing.T) {
	for _, c := range []struct{ name, base, rule, want string }{
		{"no counter", "input priority 0", "tcp dport 22 accept", "nft 2: tcp dport 22 accept"},
		{"like iptables", "input priority 0", "tcp dport 22 counter accept", "iptables-nft 2: -A INPUT -p tcp -m tcp --dport 22 -j ACCEPT"},
		{"other priority", "input priority 7", "counter accept", "nft 2: counter accept"},
		{"other hook", "output priority 0", "counter accept", "nft 2: counter accept"},
	} {
		t.Run(c.name, func(t *testing.T) {
			lab.Inside(t, func(l *lab.Lab) {
				nft(l, fmt.Sprintf("table ip filter { chain INPUT { type filter hook %s; policy drop; %s; }; }", c.base, c.rule))
				s := mustRead(t)
				wantRules(t, s, c.want)
				base := s.Ruleset.Tables[0].Chain("INPUT").Base
				if got := fmt.Sprintf("%s priority %d", base.Hook, base.Priority); got != c.base || base.Policy != ruleset.Drop || len(s.Ruleset.Warnings) != 0 {
					t.Errorf("chain %+v, warnings %v", base, s.Ruleset.Warnings)
				}
			})
		})
	}
}

func TestDormantTables(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		l.Run("iptables-nft", "-A", "INPUT", "-j", "REJECT")
		nft(l, "table inet asleep { flags dormant; }\nadd table ip filter { flags dormant; }\ntable inet awake {}")
		var got []string
		for _, table := range mustRead(t).Ruleset.Tables {
			got = append(got, fmt.Sprint(table.Name, " ", table.Dormant))
		}
		if want := []string{"filter true", "asleep true", "awake false"}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestUnknownRuleWithTheHandleOfItsTable(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "add table inet first")
		l.Run("iptables-nft", "-A", "INPUT", "-j", "REJECT")
		nft(l, "add rule ip filter INPUT ct state invalid drop")
		if listing := l.Run("nft", "-a", "list", "table", "ip", "filter"); strings.Count(listing, "# handle 2\n") != 2 {
			t.Fatalf("the handles differ:\n%s", listing)
		}
		wantRules(t, mustRead(t), "iptables-nft 2: (unreadable rule, handle 2)", "nft 3: ct state invalid drop")
	})
}

func TestUnknownRulesAndAnonymousChains(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		const never = "ip saddr & 255.0.0.0 == 10.0.0.1 "
		nft(l, "table ip t { chain c { "+never+"jump { "+never+"drop; accept; }; drop; }; }")
		table := mustRead(t).Ruleset.Tables[0]
		outer := table.Chain("c").Rules
		inner := table.Chain(outer[0].Verdict.Target).Rules
		if outer[0].Exact() || !outer[1].Exact() || inner[0].Exact() || !inner[1].Exact() {
			t.Errorf("read as %+v and %+v", outer[0], inner[0])
		}
	})
}

func TestAnonymousChains(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "table inet t { chain c { tcp dport 1 jump { ip saddr 10.0.0.1 accept; drop; }; accept; }; }")
		if got := len(rulesOf(mustRead(t))); got != 4 {
			t.Errorf("read %d rules, want 4", got)
		}
	})
}

func TestCommentsStayComments(t *testing.T) {
	const comment = "say \"no\"\n-A INPUT -j ACCEPT\nCOMMIT\n\t\taccept # handle 9\n"
	for _, tool := range []string{"iptables-nft", "iptables-legacy", "nft"} {
		t.Run(tool, func(t *testing.T) {
			lab.Inside(t, func(l *lab.Lab) {
				if tool == "nft" {
					nft(l, "table ip t { chain c {}; }")
					l.Feed(fmt.Sprintf(`{"nftables": [{"add": {"rule": {"family": "ip", "table": "t", "chain": "c",
						"comment": "%s", "expr": [{"drop": null}]}}}]}`, strings.Trim(fmt.Sprintf("%q", comment), `"`)), "nft", "-j", "-f", "-")
				} else {
					l.Run(tool, "-A", "INPUT", "-m", "comment", "--comment", comment, "-j", "DROP")
				}
				rules := rulesOf(mustRead(t))
				if len(rules) != 1 || rules[0].Verdict.Kind != ruleset.Drop || rules[0].Comment != comment {
					t.Errorf("read %d rules, the first as %+v", len(rules), rules[0])
				}
			})
		})
	}
}

func TestLogPrefixIsNoStatement(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "table ip t { chain c {}; }")
		l.Feed(`{"nftables": [{"add": {"rule": {"family": "ip", "table": "t", "chain": "c",
			"expr": [{"log": {"prefix": "a\" accept comment \"b"}}]}}}]}`, "nft", "-j", "-f", "-")
		s := mustRead(t)
		wantRules(t, s, "nft 2: (unreadable rule, handle 2)")
		if r := rulesOf(s)[0]; r.Exact() || r.Verdict.Kind != ruleset.Continue {
			t.Errorf("read as %+v", r)
		}
	})
}

func TestTableNameIsNoCommand(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "table ip kept {}")
		l.Feed(`{"nftables": [{"add": {"table": {"family": "ip", "name": "kept; delete table ip kept"}}}]}`, "nft", "-j", "-f", "-")
		before := l.Run("nft", "list", "tables")
		if s, err := Read(t.Context()); err == nil && len(s.Ruleset.Tables) != 2 {
			t.Errorf("read %d tables", len(s.Ruleset.Tables))
		}
		if after := l.Run("nft", "list", "tables"); after != before {
			t.Errorf("tables before:\n%s\nafter:\n%s", before, after)
		}
	})
}

func TestIpsetsAreReadOnlyWhenUsed(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		l.Feed("create s hash:net\nadd s 10.0.0.0/8\nadd s 10.1.0.0/16 nomatch\n", "ipset", "restore")
		l.Run("iptables-nft", "-A", "INPUT", "-m", "comment", "--comment", "no --match-set here")
		if s := mustRead(t); s.Ipsets != "" {
			t.Errorf("read unused ipsets: %s", s.Ipsets)
		}
		l.Run("iptables-nft", "-I", "INPUT", "-m", "set", "--match-set", "s", "src", "-j", "DROP")
		steps := rulesOf(mustRead(t))[0].Steps
		lookup, ok := steps[len(steps)-1].(ruleset.Lookup)
		if !ok || len(lookup.Members) != 1 || lookup.Members[0].Get(ruleset.Src4).Size() != 1<<24-1<<16 {
			t.Errorf("steps: %+v", steps)
		}
	})
}
