package engine

import "example.com/mirage-agent/pkg/ruleset"

// A packet may take any choice of a chain's jumps with unknown matches, so a walk that
// followed each one back would have exponentially many paths. Shortcuts avoid that.
type shortcuts struct {
	// skip is a rule to take as deleted.
	skip *rule
	// left is the chains without effects that the packet has come back from since it last changed.
	left *chainList
	// merges allows merged jumps, and mergesEffects also those to chains with effects. That is
	// right where any effect would be a difference, whatever follows it.
	merges, mergesEffects bool
}

type chainList struct {
	chain *chain
	rest  *chainList
}

func (l *chainList) has(c *chain) bool {
	for l != nil && l.chain != c {
		l = l.rest
	}
	return l != nil
}

// treatment is what a walk does with an entry.
type treatment int

const (
	// followed: its packets have paths of their own.
	followed treatment = iota
	// repeated: a jump that is bound to come back with nothing done, as it has before.
	repeated
	// merged: a jump that is followed in, but not back. The packets that come back go on
	// with those that did not take it.
	merged
)

func (s shortcuts) treatmentOf(entry *clause) treatment {
	a := entry.arm
	switch {
	case a == nil || a.kind != ruleset.Jump:
		return followed
	case s.left.has(a.target):
		return repeated
	case !s.merges || entry.reads&unknownFields == 0 || a.target.writes != 0 || !s.mergesEffects && a.target.hasEffects:
		return followed
	case s.skip != nil && s.skip.chain.above()[a.target]:
		// The solver would take the skipped rule for present in there.
		return followed
	}
	return merged
}

// remembering is next, the cursor that follows at, with what it may now take for repeated.
func remembering(at, next cursor) cursor {
	switch {
	case next.effect != nil && next.effect.writes != 0:
		next.left = nil
	case next.cameBackFrom(at) && !at.chain.hasEffects:
		next.left = &chainList{at.chain, next.left}
	}
	return next
}

// above is c and every chain that leads to it.
func (c *chain) above() map[*chain]bool {
	c.ancestors.once.Do(func() {
		all := map[*chain]bool{c: true}
		for open := []*chain{c}; len(open) > 0; open = open[1:] {
			for _, hop := range open[0].callers {
				if caller := hop.rule.chain; !all[caller] {
					all[caller], open = true, append(open, caller)
				}
			}
		}
		c.ancestors.all = all
	})
	return c.ancestors.all
}
