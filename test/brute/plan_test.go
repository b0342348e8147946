package brute

import (
	"fmt"

	"example.com/mirage-agent/pkg/engine"
)

// judgePlan carries out a plan, and checks that the result is equal and disjoint.
func judgePlan(f *firewall, plan engine.Plan) error {
	replacements := map[*rule][]*rule{}
	// unordered is the rules that claim to overlap no other.
	unordered := ruleSet{}
	for planned, chainPlan := range plan {
		if chainPlan.Fallback != "" {
			return fmt.Errorf("fallback: %s", chainPlan.Fallback)
		}
		for i, change := range chainPlan.Changes {
			r := f.chain(planned.Name).rules[i]
			if change.Fate == engine.Kept || change.Fate == engine.Ordered {
				replacements[r] = []*rule{r}
			}
			for _, piece := range change.Pieces {
				made, err := ruleOfPiece(piece)
				if err != nil {
					return err
				}
				replacements[r] = append(replacements[r], made)
			}
			for _, made := range replacements[r] {
				unordered[made] = chainPlan.Form == engine.Disjoint && change.Fate != engine.Ordered
			}
		}
	}
	after := f.rewritten(func(r *rule) []*rule { return replacements[r] })
	if f.uses(testState) {
		// A plan does not say how pieces are spelled, so keeping tracking on is the emitter's duty.
		after.chains = append(after.chains, &chain{name: "tracking", rules: []*rule{{steps: []step{{kind: testState}}}}})
	}
	if err := differOnAnyDay(f, after); err != nil {
		return fmt.Errorf("unequal plan: %w", err)
	}
	return disjoint(f, after, unordered)
}

// disjoint checks that no packet that enters a chain matches two of its unordered
// rules, unless a rule between them may change the packet.
func disjoint(original, f *firewall, unordered ruleSet) (err error) {
	u := today(original)
	m, probe := &machine{f: f, u: u}, &machine{f: f, u: u}
	for _, base := range f.bases() {
		u.everyWorld(base.hook, func(w *world) bool {
			m.run(w, base)
			for _, e := range m.entries {
				matches := func(r *rule) bool {
					if !unordered[r] || r.verdict.action == next && len(r.cases) == 0 {
						return false
					}
					probe.w, probe.packet = w, e.packet
					_, applies := probe.evaluate(r)
					return applies
				}
				matched := 0
				for _, r := range e.chain.rules {
					if original.mayWrite(r) {
						matched = 0
					}
					if matches(r) {
						matched++
					}
					if matched > 1 {
						err = fmt.Errorf("overlapping plan: two rules of %s match %+v", e.chain.name, e.packet)
					}
				}
			}
			return err == nil
		})
	}
	return err
}
