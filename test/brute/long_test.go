package brute

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

// TestLongChains judges what the engine does only in long chains: it indexes them, chases
// wide rules with single packets, hides the rules that are gone and judges in batches.
func TestLongChains(t *testing.T) {
	first, count := setting(t, "MIRAGE_BRUTE_SEED", 1), setting(t, "MIRAGE_BRUTE_LONG", 8)
	for seed := first; seed < first+count; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			f, g := generateLong(seed)
			rs, report, err := audit(t.Context(), f)
			if err != nil {
				t.Fatal(err)
			}
			trial, err := newTrial(f, report)
			if err != nil {
				t.Fatal(err)
			}
			if found := len(trial.found); found < 20 || len(f.rules())-found < 20 {
				t.Errorf("%d of %d rules have a finding, which exercises too little", found, len(f.rules()))
			}
			for _, check := range []func() error{trial.kinds, trial.removal, func() error { return trial.someFindings(g) }} {
				if err := check(); err != nil {
					t.Fatalf("%v\n%s", err, f)
				}
			}

			// One rule fewer is equal or not, and deleting what is removable changes neither.
			gone := ruleSet{pick(g, f.rules()...): true}
			for r, finding := range trial.found {
				gone[r] = gone[r] || finding.Removable
			}
			smaller := f.without(gone)
			other, err := smaller.parse()
			if err != nil {
				t.Fatal(err)
			}
			difference, err := engine.Equal(t.Context(), rs, other, engine.Options{})
			if err == nil {
				err = judgeEqual(f, smaller, difference == nil)
			}
			if err != nil {
				t.Errorf("%v\n%s\nthe smaller one:\n%s", err, f, smaller)
			}
		})
	}
}

// someFindings is eachFinding for a few, since each takes all packets through the firewall.
func (t *trial) someFindings(g *generator) error {
	rules := slices.DeleteFunc(t.f.rules(), func(r *rule) bool { return t.found[r] == nil || t.found[r].Severity == engine.Note })
	for range min(len(rules), 6) {
		if err := t.oneFinding(pick(g, rules...)); err != nil {
			return err
		}
	}
	return nil
}

// generateLong makes one base chain of some hundred rules, and a few chains below it. The
// two lowest bits of the seed turn on mark writes and the named set, and the third a long
// run of repeated jumps.
func generateLong(seed uint64) (*firewall, *generator) {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 2)), f: &firewall{}}
	f := g.f
	f.members = g.subset(4)
	writes, sets, repeats := seed&1 != 0, seed&2 != 0, seed&4 != 0
	f.chains = []*chain{{name: "input", hook: "input", policy: pick(g, accept, drop)}, {name: "c0"}, {name: "c1"}, {name: "c2"}}
	targets := []string{"c0", "c1", "c2"}
	for i, size := range []int{400, 70, 20, 6} {
		c := f.chains[i]
		for at := range size {
			// Narrow rules stay live, and wide ones near the end meet dozens of them.
			r := g.narrowRule(sets, at > size*9/10 || g.chance(2))
			switch {
			case writes && g.chance(3):
				r.steps = append(r.steps, g.step(writeMark, tcp))
			case g.chance(8):
				r.verdict = g.verdict(targets[i:])
			default:
				r.verdict.action = pick(g, accept, accept, drop, drop, rejectPort)
			}
			c.rules = append(c.rules, r)
		}
	}
	if base := f.chains[0]; repeats {
		jumps := make([]*rule, 300)
		for i := range jumps {
			jumps[i] = &rule{verdict: verdict{jump, "c2"}, steps: []step{
				{kind: testSource, values: 1}, {kind: testPort, values: 1}, {kind: testIface, values: 1 << eth0},
			}}
		}
		base.rules = slices.Insert(base.rules, 20, jumps...)
	}
	return f, g
}

// narrowRule tests most fields for one value, or if wide some of them for several.
func (g *generator) narrowRule(sets, wide bool) *rule {
	r := &rule{}
	for _, kind := range []stepKind{testSource, testPort, testIface, testState, testMark} {
		s := g.step(kind, pick(g, tcp, udp))
		switch {
		case wide && kind != testSource && g.chance(45), g.chance(4):
			continue
		case kind == testSource && sets && g.chance(8):
			s = step{kind: testSet, negated: s.negated}
		case wide:
		case kind == testMark:
			s.negated = false
		default:
			s.values, s.negated = 1<<pick(g, s.values.list()...), false
			if kind == testIface {
				s.values = pick[values](g, 1<<eth0, 1<<eth1)
			}
		}
		r.steps = append(r.steps, s)
	}
	return r
}
