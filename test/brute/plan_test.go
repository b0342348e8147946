package brute

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// planned is a firewall that follows a plan.
type planned struct {
	*firewall
	// unordered is the rules that claim to overlap no other.
	unordered ruleSet
	lookups   map[*engine.Lookup]string
}

func carryOut(f *firewall, plan engine.Plan) (*planned, error) {
	p := &planned{f.without(nil), ruleSet{}, map[*engine.Lookup]string{}}
	for source, chainPlan := range plan {
		// A policy that a goto or return may meet cannot change, and the chain is then disjoint.
		if chainPlan.Fallback != "" && (chainPlan.Form == engine.Pruned || !strings.Contains(chainPlan.Fallback, "policy")) {
			return nil, fmt.Errorf("fallback: %s", chainPlan.Fallback)
		}
		c := p.chain(source.Name)
		if chainPlan.Inlined {
			p.chains = slices.DeleteFunc(p.chains, func(other *chain) bool { return other == c })
			continue
		}
		if c.hook != "" {
			c.policy = map[ruleset.VerdictKind]action{ruleset.Accept: accept, ruleset.Drop: drop}[chainPlan.Policy]
		}
		original := c.rules
		c.rules = nil
		for i, change := range append(slices.Clone(chainPlan.Changes), engine.Change{Fate: engine.Narrowed, Pieces: chainPlan.Tail}) {
			if change.Fate == engine.Kept || change.Fate == engine.Ordered {
				c.rules = append(c.rules, original[i])
				p.unordered[original[i]] = chainPlan.Form != engine.Pruned && change.Fate == engine.Kept
			}
			if err := p.add(c, change.Pieces...); err != nil {
				return nil, err
			}
			if change.Lookup != nil {
				name, err := p.addLookup(change.Lookup)
				if err != nil {
					return nil, err
				}
				c.rules = append(c.rules, &rule{verdict: verdict{jump, name}})
			}
		}
	}
	return p, nil
}

func (p *planned) add(c *chain, pieces ...engine.Piece) error {
	for _, piece := range pieces {
		made, err := ruleOfPiece(piece)
		if err != nil {
			return err
		}
		c.rules = append(c.rules, made)
		p.unordered[made] = piece.Verdict.Target == "" || piece.Origin == nil
	}
	return nil
}

// addLookup makes a rule of each branch.
func (p *planned) addLookup(lookup *engine.Lookup) (name string, err error) {
	if name, ok := p.lookups[lookup]; ok {
		return name, nil
	}
	c := &chain{name: fmt.Sprint("lookup", len(p.lookups))}
	p.lookups[lookup], p.chains = c.name, append(p.chains, c)
	for _, r := range lookup.Rules {
		for _, b := range r.Branches {
			piece := engine.Piece{Box: r.Box, Verdict: b.Verdict}
			if r.Key != 0 {
				piece.Box = r.Box.With(r.Key, b.Values)
			}
			if b.Next != nil {
				piece.Verdict.Target, err = p.addLookup(b.Next)
			}
			if err := errors.Join(err, p.add(c, piece)); err != nil {
				return "", err
			}
		}
	}
	return c.name, nil
}

// judgePlan carries out a plan, and checks that the result is equal and disjoint.
func judgePlan(f *firewall, plan engine.Plan) error {
	p, err := carryOut(f, plan)
	if err != nil {
		return err
	}
	after := p.firewall
	if f.uses(testState) {
		// A plan does not say how pieces are spelled, so keeping tracking on is the emitter's duty.
		after.chains = append(after.chains, &chain{name: "tracking", rules: []*rule{{steps: []step{{kind: testState}}}}})
	}
	if err := differOnAnyDay(f, after); err != nil {
		return fmt.Errorf("unequal plan: %w", err)
	}
	return disjoint(f, after, p.unordered)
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
					if !strings.HasPrefix(r.verdict.target, "lookup") && original.mayWrite(r) {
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
