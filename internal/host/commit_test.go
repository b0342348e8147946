package host

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func mustOpen(t *testing.T) (*Session, Moment) {
	t.Helper()
	s, err := Open(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	now, err := s.Now(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return s, now
}

// renewAll is the edit that makes every rule of a table again from its copy.
func renewAll(t *testing.T, s *Session, id TableID) Edit {
	t.Helper()
	chains, err := s.Copy(t.Context(), id, func(string) bool { return true })
	if err != nil {
		t.Fatal(err)
	}
	e := Edit{Table: id, Old: chains}
	for _, c := range chains {
		c.Rules = slices.Clone(c.Rules)
		for i := range c.Rules {
			c.Rules[i].Handle = 0
		}
		e.New = append(e.New, c)
	}
	return e
}

var saveRemark = regexp.MustCompile(`(?m)^# (Generated|Completed|Warning).*\n`)

// wantFaithfulCopies renews all the kernel's rules, and holds the listing against the one before.
func wantFaithfulCopies(t *testing.T, l *lab.Lab, rules lab.Rules) {
	t.Helper()
	list := func() string {
		if rules.Backend == ruleset.Nftables {
			return l.Run("nft", "list", "ruleset")
		}
		return saveRemark.ReplaceAllString(l.Run(lab.Iptables(rules.Backend, rules.Family)+"-save", "-c"), "")
	}
	before := list()
	s, now := mustOpen(t)
	view, err := s.Read(t.Context(), func(TableID) bool { return true })
	if err != nil || len(view.Tables) == 0 {
		t.Fatalf("no table was read: %v", err)
	}
	for _, table := range view.Tables {
		e := renewAll(t, s, table.ID())
		if err := s.Commit(t.Context(), Guard{now, []TableID{e.Table}}, e); err != nil {
			t.Fatal(err)
		}
		for i, c := range renewAll(t, s, e.Table).Old {
			if !c.Same(&e.Old[i]) {
				t.Errorf("chain %s of %s is not the same as its copy", c.Name, e.Table)
			}
		}
	}
	if diff := cmp.Diff(before, list()); diff != "" {
		t.Error(diff)
	}
}

func TestCopiesAreFaithful(t *testing.T) {
	var many []string
	for i := range 3000 {
		many = append(many, fmt.Sprintf("10.%d.%d.0/24", i/100, i%100*2))
	}
	native := `table inet t {
		set named { type ipv4_addr; flags dynamic; }
		set timed { type ipv4_addr; flags dynamic, timeout; }
		set counted { type ipv4_addr; flags dynamic; limit rate 1/second counter; }
		counter seen {}
		chain other {
		}
		chain c {
			type filter hook input priority 0; policy drop;
			ip saddr { 10.0.0.0/8, 11.0.0.1-11.0.0.9, 255.255.255.255 } tcp dport { 1, 2, 80 } counter packets 3 bytes 400 accept comment "a; b # c"
			ip saddr { ` + strings.Join(many, ", ") + ` } drop
			ip saddr . tcp dport { 10.0.0.0/8 . 1-5, 11.0.0.1 . 7 } reject with tcp reset
			tcp dport vmap { 1-4 : accept, 5-9 : jump other, 10 : goto other }
			iifname { "eth0", "wlan*" } meta mark set ip saddr map { 10.0.0.1 : 1, 10.0.0.2 : 2 }
			tcp dport { 1 counter packets 1 bytes 2, 2 counter }
			add @named { ip saddr } update @timed { ip saddr timeout 1m limit rate 1/second }
			tcp dport 22 meter flood size 100 { ip saddr limit rate 3/minute } accept
			counter name ip saddr map { 10.0.0.1 : "seen" }
			ip saddr 10.0.0.3 jump { tcp dport { 1, 2 } counter drop; accept; }
			quota over 10 bytes used 10 bytes limit rate over 5 mbytes/second log prefix "x " level info
			ct original ip saddr 10.0.0.1 ct state { new, related } meta mark 10-20 ct count over 3
			tcp flags syn tcp option maxseg size set 1400
			ip saddr . tcp dport vmap { 10.0.0.1 . 22 : accept, 10.0.0.0/8 . 1-99 : drop }
			osf name "Linux" reset tcp option sack-perm
			add @named { ip saddr limit rate 1/second counter }
			add @counted { ip saddr }
			fib saddr . iif oif missing numgen inc mod 2 0 meta skuid 0 ip dscp set cs1
		}
	}`
	dump := `*nat
:PREROUTING ACCEPT [5:6]
-A PREROUTING -p tcp -m tcp --dport 80 -j REDIRECT --to-ports 8080
COMMIT
*filter
:INPUT DROP [7:8]
:empty - [0:0]
:user - [0:0]
[1:2] -A INPUT -p tcp -m multiport --dports 1,2 -m comment --comment "a \"b\"; c" -j REJECT --reject-with tcp-reset
[3:4] -A INPUT ! -p udp -m conntrack --ctstate NEW -m limit --limit 3/min -j LOG --log-prefix "x "
-A INPUT -m recent --name r --set
-A INPUT -m set --match-set marks src,dst -g user
-A INPUT -j empty
-A user -i eth+
-A user -j RETURN
COMMIT
`
	all := []lab.Rules{{Backend: ruleset.Nftables, Text: native}}
	for _, backend := range []ruleset.Backend{ruleset.IptablesNft, ruleset.IptablesLegacy} {
		all = append(all, lab.Rules{Backend: backend, Family: ruleset.IP, Text: dump}, lab.Rules{Backend: backend, Family: ruleset.IP6, Text: dump})
	}
	for _, rules := range all {
		t.Run(string(rules.Backend)+string(rules.Family), func(t *testing.T) {
			lab.Inside(t, func(l *lab.Lab) {
				if rules.Backend == ruleset.Nftables {
					l.Load(rules)
				} else {
					l.Run("ipset", "create", "marks", "bitmap:port", "range", "1-9")
					l.Feed(rules.Text, lab.Iptables(rules.Backend, rules.Family)+"-restore", "-c")
				}
				wantFaithfulCopies(t, l, rules)
			})
		})
	}
}

func TestCopiesOfTheCorpusAreFaithful(t *testing.T) {
	natives, _ := filepath.Glob(lab.Corpus(t, "nft", "*.nft"))
	dumps, _ := filepath.Glob(lab.Corpus(t, "iptables", "*.rules"))
	for _, path := range slices.Concat(natives, dumps) {
		backends := []ruleset.Backend{ruleset.IptablesNft, ruleset.IptablesLegacy}
		if filepath.Ext(path) == ".nft" {
			backends = []ruleset.Backend{ruleset.Nftables}
		}
		for _, backend := range backends {
			t.Run(filepath.Base(path)+"_"+string(backend), func(t *testing.T) {
				lab.Inside(t, func(l *lab.Lab) {
					text, err := os.ReadFile(path)
					if err != nil {
						t.Fatal(err)
					}
					rules := lab.Rules{Backend: backend, Text: string(text)}
					if err := l.TryLoad(rules); err != nil {
						t.Skip(err)
					}
					wantFaithfulCopies(t, l, rules)
				})
			})
		}
	}
}

func TestCommitIsGuarded(t *testing.T) {
	const setup = `table ip t {
		set bans { type ipv4_addr; }
		map ways { type ipv4_addr : verdict; }
		chain d {
		}
		chain c { ip saddr 10.0.0.1 drop; }
	}`
	id := TableID{Family: ruleset.IP, Name: "t"}
	lab.Inside(t, func(l *lab.Lab) {
		for meanwhile, want := range map[string]error{
			"add element ip t bans { 10.0.0.9 }":          nil,
			"add element ip t ways { 10.0.0.9 : drop }":   nil,
			"add table ip u; add chain ip u c":            nil,
			"add table ip6 t; add chain ip6 t c":          nil,
			"add element ip t ways { 10.0.0.9 : jump d }": ErrStale,
			"add rule ip t d accept":                      ErrStale,
			"replace rule ip t c handle 5 accept":         ErrStale,
			"flush ruleset; " + setup:                     ErrStale,
		} {
			l.Feed("flush ruleset; "+setup, "nft", "-f", "-")
			s, now := mustOpen(t)
			e := renewAll(t, s, id)
			l.Feed(meanwhile, "nft", "-f", "-")
			if err := s.Commit(t.Context(), Guard{now, []TableID{id}}, e); !errors.Is(err, want) {
				t.Errorf("after %s: got %v, want %v", meanwhile, err, want)
			}
			if changed, err := s.Changed(t.Context(), now, id); err != nil || changed != (want != nil) {
				t.Errorf("after %s: Changed is %t, %v", meanwhile, changed, err)
			}
		}
	})
}

func TestKernelRefusesAnOldGeneration(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		s, _ := mustOpen(t)
		l.Run("nft", "add table ip other")
		fd, err := netfilterSocket(0)
		if err != nil {
			t.Fatal(err)
		}
		err = newBatch([]Edit{{Table: TableID{Family: ruleset.IP, Name: "ours"}, Creates: true}}).send(fd, s.journal.generation, true)
		if tables := l.Run("nft", "list tables"); err == nil || tables != "table ip other\n" {
			t.Errorf("got %v and %q", err, tables)
		}
	})
}

func TestVersionTestBeforeICMPIsRead(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		rules := []string{"meta nfproto ipv4 meta l4proto icmp drop", "meta l4proto icmp drop", "ip saddr 10.0.0.1 meta l4proto icmp drop"}
		l.Feed("table inet t { chain c {\n"+strings.Join(rules, "\n")+"\n}\n}", "nft", "-f", "-")
		s, err := Read(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		for i, want := range rules {
			if got := s.Ruleset.Tables[0].Chains[0].Rules[i].Text; got != want {
				t.Errorf("%q was read as %q", want, got)
			}
		}
	})
}
