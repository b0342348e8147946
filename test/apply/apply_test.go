package apply

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coreos/go-iptables/iptables"
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/userdata"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

func (f *firewall) plan(status int, args ...string) (plan report.DryRun) {
	f.t.Helper()
	r := f.try(append(args, "--format", "json")...)
	f.check(r, status, args...)
	if err := json.Unmarshal([]byte(r.Stdout), &plan); err != nil {
		f.t.Fatal(err)
	}
	return plan
}

func TestApplyAndRollback(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		contains(t, f.agent(1, "--dry-run"), "error: shadowed", "probably wanted it moved", "Proved equal", "\n--- ", "\n@@ ")
		contains(t, f.agent(1, "--dry-run", "--format", "html"), "</html>")
		planned := f.plan(1, "--dry-run")
		f.wantListing(before)
		if _, err := os.Stat(f.dir); err == nil {
			t.Error("a dry run made the state folder")
		}

		done := f.plan(0, "--apply")
		if done.Diff != planned.Diff {
			t.Errorf("planned\n%sbut did\n%s", planned.Diff, done.Diff)
		}
		contains(t, strings.Join(done.Notes, "\n"), "not persistent", f.either("emit -f", "only pruned"), f.either("--form disjoint >", "--syntax iptables >"))
		lacks(t, strings.Join(done.Notes, "\n"), "-save")
		after := f.listing()
		lacks(t, after, "dead")
		contains(t, after, "web; and ssh", f.either("packets 9 bytes 900", "[9:900]"), f.either("policy drop", ":INPUT DROP [1:100]"))
		for path, want := range map[string]os.FileMode{f.dir: 0o700, f.backups("applied")[0]: 0o600} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
				t.Errorf("%s: %v, %v", path, info, err)
			}
		}
		contains(t, f.agent(0, "--apply"), "Nothing to change")
		f.agent(0, "--dry-run")
		f.wantListing(after)

		contains(t, f.agent(0, "rollback"), "Restored")
		f.wantListing(before)
		contains(t, f.agent(0, "rollback"), "already rolled back")
		f.wantListing(before)
		if !f.native() {
			f.wantIptablesToKnow("-s", "10.2.0.1", "-p", "tcp", "--dport", "80", "-m", "comment", "--comment", "dead", "-j", "DROP")
		}
	})
}

// wantIptablesToKnow looks for a rule as Docker would.
func (f *firewall) wantIptablesToKnow(rule ...string) {
	f.t.Helper()
	path, _ := lab.Tool(string(f.backend))
	var exists bool
	err := f.Do(func() error {
		tool, err := iptables.New(iptables.Path(path), iptables.Timeout(10))
		if err == nil {
			exists, err = tool.Exists("filter", "INPUT", rule...)
		}
		return err
	})
	if err != nil || !exists {
		f.t.Errorf("iptables does not find the restored rule: %v", err)
	}
}

// TestVerdictsHoldThroughout sends probes before, during and after an apply and its rollback.
func TestVerdictsHoldThroughout(t *testing.T) {
	for _, c := range []struct {
		file    string
		backend ruleset.Backend
		flag    string
	}{
		{"paper-table1.rules", ruleset.IptablesNft, "--form=pruned"},
		{"paper-table1.rules", ruleset.IptablesLegacy, "--form=pruned"},
		{"paper-table1.rules", ruleset.IptablesNft, "--migrate"},
		{"jump-context.rules", ruleset.IptablesLegacy, "--migrate"},
		{"two-families.nft", ruleset.Nftables, "--form=disjoint"},
		{"verdict-map.nft", ruleset.Nftables, "--form=disjoint"},
		{"zones.nft", ruleset.Nftables, "--form=allow"},
		{"two-tables.nft", ruleset.Nftables, "--form=deny"},
	} {
		t.Run(c.file+"_"+string(c.backend)+c.flag, func(t *testing.T) {
			t.Parallel()
			path := "../../testdata/cases/" + c.file
			model, err := parse.Files([]string{path}, parse.Options{})
			if err != nil {
				t.Fatal(err)
			}
			f := newFirewall(t, c.backend)
			f.AddInterfaces(lab.NamedInterfaces(model)...)
			f.load(read(t, path))
			probes := lab.Probes(200, model)
			judge := f.Judge(probes)
			want, err := judge.Send()
			if err != nil {
				t.Fatal(err)
			}
			stop, failure := make(chan struct{}), make(chan error, 1)
			go func() {
				for last := false; !last; {
					select {
					case <-stop:
						last = true
					default:
					}
					got, err := judge.Send()
					if err != nil {
						failure <- err
						return
					}
					if differences := lab.Differences(probes, want, got); len(differences) > 0 {
						failure <- fmt.Errorf("%d probes differ, such as %s", len(differences), differences[0])
						return
					}
				}
				failure <- nil
			}()
			defer func() {
				close(stop)
				if err := <-failure; err != nil {
					t.Error(err)
				}
			}()
			args := []string{"--apply", c.flag}
			for _, table := range model.Tables {
				args = append(args, "--table", table.Name)
			}
			for range 2 {
				contains(t, f.agent(0, args...), "Applied")
				contains(t, f.agent(0, "rollback"), "Restored")
			}
			f.agent(0, args...)
		})
	}
}

func TestEveryFormSettlesAndRollsBack(t *testing.T) {
	paths, _ := filepath.Glob("../../testdata/cases/*.nft")
	for _, form := range []string{"disjoint", "allow", "deny"} {
		t.Run(form, func(t *testing.T) {
			t.Parallel()
			f := newFirewall(t, ruleset.Nftables)
			for _, path := range paths {
				f.load("flush ruleset\n" + read(t, path))
				before := f.listing()
				if f.plan(0, "--apply", "--form", form).Diff != "" {
					f.agent(0, "--dry-run", "--form", form)
					f.agent(0, "rollback")
				}
				f.wantListing(before)
			}
		})
	}
}

func TestRulesWithPartsOfTheirOwn(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.AddInterfaces("eth0", "eth1")
	f.load(`table inet t {
		chain c {
			type filter hook input priority 0; policy drop;
			iif { "eth0", "eth1" } ip saddr 10.0.0.0/8 drop
			iif "eth1" tcp dport 1-100 accept comment "iif eth1"
			tcp dport 22 accept
			tcp dport 22 jump { log; accept; }
			tcp dport 22 meter flood { ip saddr limit rate 1/second } drop
			udp dport 5 jump { ip saddr 10.0.0.1 drop; accept; }
		}
	}`)
	before := f.listing()
	contains(t, f.agent(0, "--apply"), `+    iif "eth1"`, "jump { log; accept; }")
	f.agent(0, "--dry-run")
	contains(t, f.listing(), `iif "eth1"`, "udp dport 5 jump {")
	f.agent(0, "rollback")
	f.wantListing(before)
}

func TestLongChainBecomesLookups(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.AddInterfaces("eth0", "eth1")
	text := "table ip t { chain c { type filter hook input priority 0; policy drop;\n"
	for i := range 300 {
		text += fmt.Sprintf("iif eth%d ip saddr 10.%d.0.0/16 tcp dport %d %s\n", i%2, i%7, 1+i, []string{"accept", "accept", "reject"}[i%3])
	}
	f.load(text + "}\n}\n")
	before := f.listing()
	f.agent(0, "--apply")
	contains(t, f.listing(), "vmap")
	f.agent(0, "--dry-run")
	f.agent(0, "rollback")
	f.wantListing(before)
}

func TestNarrowing(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		contains(t, f.agent(2, "--apply", "--table", "filtre"), `no table "filtre"`)
		contains(t, f.agent(2, "--apply", "--chain", "input"), `no chain "input"`)
		contains(t, f.agent(0, "--apply", "--chain", "f2b-sshd"), "Nothing to change")
		contains(t, f.agent(2, "--apply", "-f", "rules"), "emit")
		f.wantListing(before)
		f.agent(0, "--apply", "--table", f.either("inet filter", "filter"), "--chain", "INPUT")
		lacks(t, f.listing(), "dead")
	})
}

func TestChainsOfOthersStay(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		for range 2 {
			f.edit("insert rule inet filter f2b-sshd ip saddr 10.9.9.9 drop", "-I f2b-sshd -s 10.9.9.9 -j DROP")
		}
		f.agent(0, "--apply")
		if listing := f.listing(); strings.Count(listing, "10.9.9.9") != 2 {
			t.Errorf("fail2ban's chain was changed:\n%s", listing)
		}
	})
}

func TestDormantTableStays(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	f.Run("nft", "add table inet filter { flags dormant; }")
	contains(t, f.agent(0, "--apply"), "Nothing to change")
}

// A rule with a counter and one port could be the work of iptables, and one with a set could not.
func TestTableOfBothTools(t *testing.T) {
	for dead, advice := range map[string]string{"22": "rules.v4", "{ 22, 23 }": "nftables.conf"} {
		f := newFirewall(t, ruleset.Nftables)
		f.load(`table ip filter { chain INPUT { type filter hook input priority 0;
			tcp dport { 22, 23 } counter accept; tcp dport ` + dead + ` counter drop; }; }`)
		if dead != "22" {
			f.Run("iptables-nft", "-A", "OUTPUT", "-p", "udp", "-j", "DROP")
		}
		before := f.listing()
		contains(t, f.agent(0, "--apply"), "1 rule deleted", advice)
		lacks(t, f.agent(0, "rollback"), "cannot be read")
		f.wantListing(before)
	}
}

// nft lists the pieces of these rules without their tests of the protocol.
func TestPiecesReadBackAsWritten(t *testing.T) {
	for _, first := range []string{"ip6 nexthdr tcp accept", "meta l4proto icmp icmp type echo-request accept"} {
		f := newFirewall(t, ruleset.Nftables)
		f.load("table inet t { chain c { type filter hook input priority 0; " + first + "; tcp dport 22 drop; meta mark 1 reject; }; }")
		contains(t, f.agent(0, "--apply"), "Applied")
		f.agent(0, "--dry-run")
	}
}

func TestFiveThousandDeletions(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		var rules strings.Builder
		for i := range 5000 {
			fmt.Fprintf(&rules, f.either("add rule inet filter INPUT ip saddr 10.4.%d.%d udp dport 53 accept\n",
				"-A INPUT -s 10.4.%d.%d -p udp --dport 53 -j ACCEPT\n"), i/250, i%250)
		}
		f.load(f.either(rules.String(), strings.Replace(standardDump, "COMMIT", rules.String()+"COMMIT", 1)))
		before := f.listing()
		contains(t, f.agent(0, "--apply", "--form", "pruned"), "5001 rules deleted")
		lacks(t, f.listing(), "10.4.")
		f.agent(0, "rollback")
		f.wantListing(before)
	})
}

func TestCommentsStayComments(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		comments := []string{`a "quote"; flush ruleset`, "two\n-A INPUT -j ACCEPT\nlines", `back\slash' $(x) #`, "\"\n}\nflush ruleset\n\""}
		// The first is needed, and the others are dead.
		for _, comment := range append(comments[3:], comments...) {
			if f.native() {
				f.addNativeRule(comment)
			} else {
				f.Run(string(f.backend), "-A", "INPUT", "-p", "99", "-m", "comment", "--comment", comment, "-j", "ACCEPT")
			}
		}
		before := f.listing()
		output := f.agent(0, "--apply")
		lacks(t, output, "\n-A INPUT -j ACCEPT")
		lacks(t, output, "\nflush ruleset")
		after := f.listing()
		lacks(t, after, "quote")
		contains(t, after, "\n}\nflush ruleset\n", "53")
		f.agent(0, "rollback")
		f.wantListing(before)
	})
}

// addNativeRule stores a comment that nft itself cannot write.
func (f *firewall) addNativeRule(comment string) {
	f.t.Helper()
	err := f.Do(func() error {
		var conn nftables.Conn
		conn.AddRule(&nftables.Rule{
			Table: &nftables.Table{Family: nftables.TableFamilyINet, Name: "filter"}, Chain: &nftables.Chain{Name: "INPUT"},
			Exprs: []expr.Any{
				&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{99}}, &expr.Verdict{Kind: expr.VerdictAccept},
			},
			UserData: userdata.AppendString(nil, userdata.TypeComment, comment),
		})
		return conn.Flush()
	})
	if err != nil {
		f.t.Fatal(err)
	}
}

const plainDump = "*filter\n:INPUT DROP [0:0]\n:web - [0:0]\n-A INPUT -p tcp -j web\n-A web -p tcp --dport 80 -j ACCEPT\n-A web -p tcp --dport 80 -j DROP\nCOMMIT\n"

func TestMigrate(t *testing.T) {
	for _, backend := range backends[1:] {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			f := newFirewall(t, backend)
			for rule, want := range map[string]string{
				":DOCKER - [0:0]\n-A FORWARD -j DOCKER":       "Docker manages",
				"-A INPUT -m recent --name r --set -j ACCEPT": "no exact equal",
			} {
				f.load(strings.Replace(plainDump, "COMMIT", rule+"\nCOMMIT", 1))
				before := f.listing()
				contains(t, f.agent(2, "--apply", "--migrate"), want)
				f.wantListing(before)
			}
			f.load(plainDump)
			before := f.listing()
			f.Run("nft", "add table inet rival; add chain inet rival in { type filter hook input priority 0; }; add rule inet rival in log")
			contains(t, f.agent(2, "--apply", "--migrate"), "which runs first")
			f.Run("nft", "delete table inet rival")

			contains(t, f.agent(1, "--dry-run", "--migrate"), "moves to table ip mirage_filter", "probably wanted it moved")
			f.agent(0, "--apply", "--migrate")
			contains(t, f.Run("nft", "list table ip mirage_filter"), "policy drop", "dport 80")
			contains(t, f.listing(), ":INPUT ACCEPT")
			lacks(t, f.listing(), "web")
			contains(t, f.agent(0, "--apply", "--migrate"), "Nothing to change")
			contains(t, f.agent(0, "rollback"), "Deleted table ip mirage_filter, which")
			f.wantListing(before)
			lacks(t, f.Run("nft", "list tables"), "mirage")
		})
	}
}
