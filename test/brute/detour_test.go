package brute

import (
	"context"
	"errors"
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

// TestDetours judges what the engine does only among many unknown matches: it merges the
// paths through their jumps, and answers most of them with no unasked.
func TestDetours(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		_, g := generate(seed)
		if seed%2 != 0 || f.uses(limit) {
			return nil
		}
		f = g.withDetours(f)
		rs, report, err := audit(ctx, f)
		if err != nil {
			return err
		}
		for _, finding := range report.Findings {
			seen[string(finding.Reason)]++
		}
		mutant := g.mutate(f)
		other, err := mutant.parse()
		if err != nil || mutant.uses(limit) {
			return errors.Join(err, judgeReport(f, report))
		}
		difference, err := engine.Equal(ctx, rs, other, engine.Options{})
		if err != nil {
			return err
		}
		return errors.Join(judgeReport(f, report), judgeEqual(f, mutant, difference == nil))
	}, "later-rules", "same-policy", "idle-jump")
}

// withDetours adds jumps behind unknown matches, and to a few chains a first run of so many
// unknown drops that the engine dodges the unknown matches after them.
func (g *generator) withDetours(f *firewall) *firewall {
	f = f.without(nil)
	for _, c := range f.chains {
		// Names give the order in which chains may call each other.
		targets := slices.DeleteFunc(slices.Clone(f.chains), func(t *chain) bool { return t.hook != "" || c.hook == "" && t.name <= c.name })
		for range min(len(targets)*2, g.IntN(4)) {
			detour := &rule{steps: []step{g.step(testOpaque, tcp)}, verdict: verdict{jump, pick(g, targets...).name}}
			c.rules = slices.Insert(c.rules, g.IntN(len(c.rules)+1), detour)
		}
		if f.uses(testOpaque) && g.chance(12) {
			for range 17 {
				steps := []step{{kind: testSource, values: 1}, {kind: testOpaque}}
				c.rules = slices.Insert(c.rules, 0, &rule{steps: steps, verdict: verdict{action: drop}})
			}
		}
	}
	return f
}
