package kernel

import (
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// reach is how many of the rules that are not called dead counted a probe.
type reach struct{ reached, live int }

func (r reach) share() float64 { return float64(r.reached) / float64(max(r.live, 1)) }

// judgeFindings checks that no dead rule counts a packet, and that the removable
// findings can all be deleted.
func judgeFindings(t *testing.T, s *subject) (r reach) {
	t.Helper()
	dead, unused := map[*ruleset.Rule]bool{}, map[*ruleset.Chain]bool{}
	var removable []*ruleset.Rule
	for _, f := range s.audit(t) {
		switch f.Kind {
		case engine.Shadowed, engine.Unmatchable:
			dead[f.Ref.Rule] = true
		case engine.UnusedChain:
			unused[f.Ref.Chain] = true
		}
		if f.Removable {
			removable = append(removable, f.Ref.Rule)
		}
	}

	probes := lab.Probes(maxProbes, s.model)
	l := s.newLab(t)
	before := l.Outcomes(probes, s.rules)
	counters := l.Counters(s.rules)
	for _, table := range s.model.Tables {
		for _, chain := range table.Chains {
			for _, rule := range chain.Rules {
				packets, counts := counters[lab.RuleID{Family: table.Family, Table: table.Name, Chain: chain.Name, Position: rule.Position}]
				switch {
				case !counts && s.rules.Backend != ruleset.Nftables:
					t.Fatalf("%s: the kernel has no such rule", rule.Pos)
				case !counts:
				case !dead[rule] && !unused[chain]:
					r.live++
					r.reached += int(min(packets, 1))
				case packets > 0:
					t.Errorf("%s: called dead, but %s counted %d packets: %s", rule.Pos, s.rules.Backend, packets, rule.Text)
				}
			}
		}
	}
	if len(removable) > 0 {
		wantSame(t, "deleting the removable findings", probes, before, s.newLab(t).Outcomes(probes, s.without(removable)))
	}
	t.Logf("%s: %d probes reach %d of %d live rules; %d dead, %d removable", s.rules.Backend, len(probes), r.reached, r.live, len(dead), len(removable))
	return r
}

func TestFindingsOfTheCases(t *testing.T) {
	t.Parallel()
	forEach(t, []string{cases + "/*.nft"}, func(t *testing.T, path string) { judgeFindings(t, open(t, path)) })
	forEach(t, []string{cases + "/*.rules"}, func(t *testing.T, path string) {
		s := open(t, path)
		for _, s.rules.Backend = range iptablesBackends {
			if r := judgeFindings(t, s); r.reached == 0 {
				t.Errorf("%s: no probe reached a rule", s.rules.Backend)
			}
		}
	})
}

func TestFindingsOfTheCorpus(t *testing.T) {
	t.Parallel()
	const leastShare = 0.9
	var total reach
	forEach(t, []string{lab.Corpus(t, "iptables", "*"), lab.Corpus(t, "generated", "*tables*-save")}, func(t *testing.T, path string) {
		s := open(t, path)
		s.rules.Backend = ruleset.IptablesLegacy
		r := judgeFindings(t, s)
		total.reached, total.live = total.reached+r.reached, total.live+r.live
	})
	t.Logf("probes reach %d of %d live rules (%.1f%%)", total.reached, total.live, 100*total.share())
	if total.live > 0 && total.share() < leastShare {
		t.Errorf("the probes reach less than %.0f%% of the rules", 100*leastShare)
	}
}
