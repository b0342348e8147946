package engine_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

func read(t *testing.T, texts ...string) *ruleset.Ruleset {
	t.Helper()
	var inputs []parse.Input
	for i, text := range texts {
		inputs = append(inputs, parse.Input{Name: fmt.Sprint("file", i), Data: []byte(text)})
	}
	rs, err := parse.Inputs(inputs, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return rs
}

func audit(t *testing.T, opt engine.Options, texts ...string) *engine.Report {
	t.Helper()
	report, err := engine.Audit(t.Context(), read(t, texts...), opt)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// base is a table with one base chain, named for its hook. The rules may close the chain
// and open others.
func base(table, hook string, priority int, policy, rules string) string {
	return fmt.Sprintf("table inet %s {\nchain %s { type filter hook %s priority %d; policy %s;\n%s\n}\n}\n", table, hook, hook, priority, policy, rules)
}

func input(rules string) string { return base("t", "input", 0, "drop", rules) }

func filter(lines ...string) string {
	return "*filter\n:INPUT DROP [0:0]\n:FORWARD DROP [0:0]\n" + strings.Join(lines, "\n") + "\nCOMMIT\n"
}

func name(ref engine.Ref) string {
	if ref.Rule == nil {
		return ref.Chain.Name
	}
	return fmt.Sprintf("%s/%d", ref.Chain.Name, ref.Rule.Position)
}

// summary has a line for each finding from the given severity up.
func summary(report *engine.Report, least engine.Severity) []string {
	var lines []string
	for _, f := range report.Findings {
		if f.Severity < least {
			continue
		}
		words := []string{name(f.Ref), f.Severity.String(), string(f.Kind)}
		for label, refs := range [][]engine.Ref{f.Causes, f.Needs} {
			for _, ref := range refs {
				words = append(words, []string{"by:", "needs:"}[label]+name(ref))
			}
		}
		if f.Removable {
			words = append(words, "removable")
		} else if f.Hold != "" {
			words = append(words, "held:"+string(f.Hold))
		}
		lines = append(lines, strings.Join(append(words, f.Sets...), " "))
	}
	for _, ref := range report.Undecided {
		lines = append(lines, name(ref)+" undecided")
	}
	return lines
}

func TestFindings(t *testing.T) {
	const banned = "}\nset banned { type ipv4_addr; elements = { 203.0.113.7 }"
	for title, c := range map[string]struct {
		text string
		want []string
	}{
		"housekeeping rules do not make a duplicate an error": {
			input("ct state invalid drop\ntcp flags & (syn|fin) == syn|fin drop\nmeta length 9 drop\ntcp dport 22 accept\ntcp dport 22 accept"),
			[]string{"input/5 warning shadowed by:input/4 removable"}},
		"a rule that takes ordinary packets does": {
			input("ip saddr 10.0.0.0/24 drop\nip saddr 10.0.0.0/8 accept\nip saddr 10.0.0.0/16 accept"),
			[]string{"input/3 error shadowed by:input/2 by:input/1 removable"}},
		"a dead rule is no cause": {
			input("ip saddr 10.0.0.0/8 accept\nip saddr 10.0.0.0/16 drop\nip saddr 10.0.0.0/24 accept"),
			[]string{"input/2 error shadowed by:input/1 removable", "input/3 warning shadowed by:input/1 removable"}},
		"an explicit last drop stays and makes earlier ones redundant": {
			input("tcp dport 23 drop\ndrop"), []string{"input/1 warning redundant by:input/2 removable"}},
		"an effect left of a dead verdict still runs": {
			input("tcp dport 22 accept\nlog tcp dport 22 accept"), []string{"input/2 warning shadowed by:input/1 held:effect"}},
		"a mark that is set is known": {
			input("meta mark set 1\nmeta mark 2 accept\nmeta mark & 1 == 1 accept\ntcp dport 1 reject"),
			[]string{"input/2 warning unmatchable removable", "input/4 error shadowed by:input/3 removable"}},
		"an unknown statement may change the packet": {
			input("tcp dport 22 accept\nfrobnicate\ntcp dport 22 accept"), nil},
		"a write gives opaque matches new answers": {
			input("fib daddr . mark type local accept\nmeta mark set 1\nfib daddr . mark type local accept"), nil},
		"a finding that rests on a set": {
			input("ip saddr 10.0.0.1 accept\nip saddr @banned reject\naccept\n" + banned),
			[]string{"input/1 warning redundant by:input/3 held:set-contents banned"}},
		"a repeated lookup rests on nothing": {
			input("ip saddr @banned reject\nip saddr @banned reject\n" + banned), []string{"input/2 warning shadowed by:input/1 removable"}},
		"an empty chain may be filled": {
			input("tcp dport 22 accept\njump later\naccept\n}\nchain later {"),
			[]string{"input/1 warning redundant by:input/3 held:other-chain", "input/2 warning redundant held:other-chain"}},
		"an index is a name only today": {
			input("iif \"eth0\" accept\niifname \"eth0\" accept"), []string{"input/2 warning shadowed by:input/1 held:interface-index"}},
		"the last rule with connection tracking stays where ports are tested": {
			base("t", "forward", 0, "drop", "tcp dport 22 accept\ntcp dport 22 ct state new accept"),
			[]string{"forward/2 warning shadowed by:forward/1 held:conntrack"}},
		"iptables-nft reads ports from fragments that multiport lets by": {
			"# Generated by iptables-save v1.8.9 (nf_tables)\n" + filter("-A FORWARD -p udp -m multiport --dports 53,54 -j ACCEPT", "-A FORWARD -p udp -m udp --dport 53 -j ACCEPT"),
			[]string{"FORWARD/2 warning shadowed by:FORWARD/1 held:fragments"}},
		"accounting chains are left alone": {
			input("jump count\naccept\n}\nchain count {\nip saddr 10.0.0.1 counter"), nil},
		"a dead jump is reported, and not its chain": {
			input("accept\njump below\n}\nchain below {\nreject\nreject"), []string{"input/2 error shadowed by:input/1 removable"}},
		"an admin's rule that cuts fail2ban off": {
			filter(":f2b-sshd - [0:0]", "-A INPUT -p tcp --dport 22 -j ACCEPT", "-A INPUT -p tcp --dport 22 -j f2b-sshd", "-A f2b-sshd -s 203.0.113.7 -j DROP", "-A f2b-sshd -j RETURN"),
			[]string{"INPUT/2 error shadowed by:INPUT/1 held:owner"}},
		"DOCKER-USER is the admin's, and its RETURN is Docker's": {
			filter(":DOCKER-USER - [0:0]", "-A FORWARD -j DOCKER-USER", "-A FORWARD -j ACCEPT", "-A DOCKER-USER -j RETURN", "-A DOCKER-USER -s 203.0.113.7 -j DROP"),
			[]string{"DOCKER-USER/2 error shadowed by:DOCKER-USER/1 held:owner"}},
		"overridden by a mark that the earlier chain sets": {
			base("a", "input", -5, "drop", "tcp dport 22 meta mark set 7 accept\ntcp dport 23 accept") + base("b", "input", 0, "accept", "meta mark 7 drop"),
			[]string{"input/1 error overridden by:input/1"}},
		"NAT between two chains may save the packet": {
			base("a", "prerouting", -150, "drop", "tcp dport 22 accept") + base("b", "prerouting", 0, "accept", "tcp dport 22 drop"), nil},
		"no NAT between them": {
			base("a", "prerouting", -50, "drop", "tcp dport 22 accept") + base("b", "prerouting", 0, "accept", "tcp dport 22 drop"),
			[]string{"prerouting/1 error overridden by:prerouting/1"}},
		"the order of equal priorities is unknown": {
			base("a", "input", 0, "drop", "meta mark 1 meta mark set 2 accept") + base("b", "input", 0, "accept", "meta mark 2 drop"), nil},
	} {
		t.Run(title, func(t *testing.T) {
			if diff := cmp.Diff(c.want, summary(audit(t, engine.Options{}, c.text), engine.Warning)); diff != "" {
				t.Errorf("-want +got:\n%s", diff)
			}
		})
	}
}

func TestIgnoreAndInterfaces(t *testing.T) {
	report := audit(t, engine.Options{Interfaces: []string{"lo", "eth0"}}, input(`
		tcp dport 22 accept comment "mirage:ignore was a duplicate once"
		# mirage:ignore a spare
		tcp dport 22 accept
		tcp dport 22 accept comment "mirage:ignore"
		iifname { "eth0", "eht1" } accept
		iifname "wg*" accept`))
	want := []string{"input/1 note stale-ignore", "input/3 warning shadowed by:input/1 removable", "input/3 note stale-ignore", "input/4 note unknown-interface"}
	if diff := cmp.Diff(want, summary(report, engine.Note)); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
	if len(report.Ignored) != 1 || report.Ignored[0].Removable {
		t.Errorf("ignored: %+v, want one that is not removable", report.Ignored)
	}
}

func TestEditableNarrowsWhatOthersMayNeed(t *testing.T) {
	text := input("ip saddr 10.0.0.1 accept\njump below\naccept\n}\nchain below {\nip saddr 10.0.0.1 reject\nip saddr 10.0.0.2 reject")
	onlyInput := func(chain engine.Ref) bool { return chain.Chain.Name == "input" }
	want := []string{"input/1 warning redundant by:input/3 needs:below/1 held:needs", "below/1 error shadowed by:input/1 held:scope"}
	if diff := cmp.Diff(want, summary(audit(t, engine.Options{Editable: onlyInput}, text), engine.Warning)); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

// crowd is many rules that overlap in all ways.
func crowd(rules int) string {
	var text strings.Builder
	for i := range rules {
		n := int(uint64(i) * 2654435761 >> 7 % (1 << 30))
		fmt.Fprintf(&text, "ip saddr 10.%d.0.0/%d tcp dport %d-%d %s\n", n%64*4, 12+n>>6%3, n>>8%300, n>>8%300+1+n>>17%12, []string{"accept", "reject"}[n>>21%2])
	}
	return input(text.String())
}

func TestResultDoesNotDependOnProcessors(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	rs := read(t, crowd(3000))
	alone, err := engine.Audit(t.Context(), rs, engine.Options{})
	if err != nil || len(alone.Findings) < 500 {
		t.Fatalf("%d findings, %v", len(alone.Findings), err)
	}
	runtime.GOMAXPROCS(7)
	together, _ := engine.Audit(t.Context(), rs, engine.Options{})
	if diff := cmp.Diff(alone, together, sameRefs...); diff != "" {
		t.Errorf("-one +seven:\n%s", diff)
	}
}

func TestBudgetAndCancellation(t *testing.T) {
	report := audit(t, engine.Options{Budget: 1}, input("tcp dport 22 accept\ntcp dport 22 drop"))
	if diff := cmp.Diff([]string{"input/1 undecided", "input/2 undecided"}, summary(report, engine.Note)); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
	ctx, cancel := context.WithCancel(t.Context())
	opt := engine.Options{Progress: func(int, int) { cancel() }}
	if _, err := engine.Audit(ctx, read(t, crowd(1000)), opt); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancelled audit", err)
	}
}
