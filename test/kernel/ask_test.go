package kernel

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// probeOf is the probe that sends an example. It reports false if the lab cannot give a
// packet that state, or if rules at other hooks or unknown matches would have a say.
func probeOf(rs *ruleset.Ruleset, way engine.Way) (lab.Probe, bool) {
	e := way.Example
	p := lab.Probe{
		Hook: e.Hook, In: e.InIface, Out: e.OutIface, Src: e.Src, Dst: e.Dst, Proto: e.Proto,
		SrcPort: e.SrcPort, DstPort: e.DstPort, ICMPType: e.ICMPType, ICMPCode: e.ICMPCode, TCPFlags: e.TCPFlags,
		Fragment: e.Fragment, Mark: e.Mark, ConnMark: e.ConnMark, SrcMAC: [6]byte{2, 0, 0, 0, 0, 0x99},
	}
	copy(p.SrcMAC[:], e.SrcMAC)
	opens := e.Proto == ruleset.ProtoUDP || e.Proto == ruleset.ProtoTCP && e.TCPFlags == 2 || e.ICMPType == 8 || e.ICMPType == 128
	if e.State == ruleset.StateEstablished {
		p.Flow = lab.Established
	}
	sendable := opens && (e.State == ruleset.StateNew || e.State == ruleset.StateEstablished) && !e.DNAT && !e.SNAT && !e.ExtHeader && !e.Fragment &&
		e.InIface != "lo" && e.OutIface != "lo" && e.Src.IsGlobalUnicast() && e.Dst.IsGlobalUnicast()
	return p, sendable && !e.Assumes && !actsElsewhere(rs, e.Hook)
}

func actsElsewhere(rs *ruleset.Ruleset, hook ruleset.Hook) bool {
	return slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool {
		return slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool {
			return c.Base != nil && c.Base.Hook == ruleset.Prerouting && hook != ruleset.Output && len(c.Rules) > 0
		})
	})
}

// confirm sends the examples of some ways, and returns how many it could send. Each gets
// its verdict, and each rule on a way counts a packet.
func (s *subject) confirm(t *testing.T, ways []engine.Way) int {
	t.Helper()
	var probes []lab.Probe
	ways = slices.DeleteFunc(slices.Clone(ways), func(way engine.Way) bool {
		probe, ok := probeOf(s.model, way)
		if ok {
			probes = append(probes, probe)
		}
		return !ok
	})
	if len(ways) == 0 {
		return 0
	}
	l := s.newLab(t)
	outcomes, counters := l.Outcomes(probes, s.rules), l.Counters(s.rules)
	for i, way := range ways {
		want := way.Verdict.Kind
		if want == ruleset.NAT {
			want = ruleset.Accept
		}
		if !strings.HasPrefix(string(outcomes[i].Verdict), want.String()) {
			t.Errorf("%s: the kernel says %s, not %s", probes[i], outcomes[i].Verdict, want)
		}
		for _, step := range way.Steps {
			if step.Rule == nil || step.Assumed {
				continue
			}
			if packets, counts := counters[lab.RuleID{Family: step.Table.Family, Table: step.Table.Name, Chain: step.Chain.Name, Position: step.Rule.Position}]; counts && packets == 0 {
				t.Errorf("%s: is on the way of %s, but has counted nothing", step.Rule.Pos, probes[i])
			}
		}
	}
	return len(ways)
}

func confirmTraces(t *testing.T, least int, patterns ...string) {
	t.Helper()
	confirmed := 0
	forEach(t, patterns, func(t *testing.T, path string) {
		s := open(t, path)
		var ways []engine.Way
		for _, hook := range []ruleset.Hook{ruleset.Input, ruleset.Forward, ruleset.Output} {
			traced, err := engine.Trace(t.Context(), s.model, s.model.Tables[0].Family, hook, space.Region{nil}, engine.Options{})
			if err != nil {
				t.Fatal(err)
			}
			for _, o := range traced.Outcomes {
				ways = append(ways, o.Ways...)
			}
		}
		confirmed += s.confirm(t, ways)
	})
	if t.Logf("the kernel confirms %d ways", confirmed); confirmed < least && !t.Skipped() {
		t.Errorf("want at least %d", least)
	}
}

func TestTracesOfTheCases(t *testing.T) {
	t.Parallel()
	lab.New(t)
	confirmTraces(t, 100, cases+"/*")
}

func TestTracesOfTheCorpus(t *testing.T) {
	t.Parallel()
	lab.New(t)
	confirmTraces(t, 30, lab.Corpus(t, "iptables", "ferm-dmz.rules"), lab.Corpus(t, "iptables", "nas.rules*"), lab.Corpus(t, "iptables", "laptop.rules"))
}

// confirmComparison sends each certain example through both sides, and checks that no
// probe which the kernel treats differently goes with a proof of equality.
func confirmComparison(t *testing.T, before, after *subject) (confirmed int) {
	t.Helper()
	result, err := engine.Compare(t.Context(), before.model, after.model, engine.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if result.Equal() {
		probes := lab.Probes(maxProbes/10, before.model, after.model)
		wantSame(t, "an edit that is called equal", probes, before.newLab(t).Outcomes(probes, before.rules), after.newLab(t).Outcomes(probes, after.rules))
	}
	var olds, news []engine.Way
	for _, d := range result.Divergences {
		if !d.Uncertain {
			olds, news = append(olds, d.Old), append(news, d.New)
		}
	}
	return min(before.confirm(t, olds), after.confirm(t, news))
}

func TestComparisonsOfTheCases(t *testing.T) {
	t.Parallel()
	lab.New(t)
	confirmed := 0
	forEach(t, []string{cases + "/*"}, func(t *testing.T, path string) {
		s := open(t, path)
		var rules []*ruleset.Rule
		for _, table := range s.model.Tables {
			for _, chain := range table.Chains {
				rules = append(rules, chain.Rules...)
			}
		}
		for _, rule := range []*ruleset.Rule{rules[0], rules[len(rules)-1]} {
			edited := filepath.Join(t.TempDir(), filepath.Base(path))
			if err := os.WriteFile(edited, []byte(s.without([]*ruleset.Rule{rule}).Text), 0o600); err != nil {
				t.Fatal(err)
			}
			confirmed += confirmComparison(t, s, open(t, edited))
		}
	})
	if t.Logf("the kernel confirms %d examples", confirmed); confirmed < 15 {
		t.Error("want at least 15")
	}
}

func TestComparisonOfTheCompany(t *testing.T) {
	t.Parallel()
	var sides []*subject
	for _, name := range []string{"company-day-before.rules", "company.rules"} {
		// The rules at prerouting would take the probes first.
		_, text, _ := strings.Cut(open(t, lab.Corpus(t, "iptables", name)).rules.Text, "*filter")
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, []byte("*filter"+text), 0o600); err != nil {
			t.Fatal(err)
		}
		sides = append(sides, open(t, path))
	}
	if confirmed := confirmComparison(t, sides[0], sides[1]); confirmed < 4 {
		t.Errorf("the kernel confirms %d examples, want the 4 at forward", confirmed)
	}
}
