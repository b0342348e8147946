package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// A condition is one thing that must happen to a packet on a path. Lists of
// conditions run backwards in time: the latest comes first.
type condition struct {
	kind conditionKind
	// One of these is set, as the kind says.
	clause  *clause
	stretch *stretch
}

type conditionKind uint8

const (
	// These have a clause.

	matches      conditionKind = iota // the packet is in the box
	avoids                            // it is outside the box
	survivesJump                      // it is outside the box, or comes back from the arm's chain
	survivesRule                      // it gets past the clause's rule, which may write

	// These have a stretch.

	matchesOne // it is in one of the tests
	undergoes  // the effect is applied to it
	misses     // it sets off none of the rules, but for jumps that are not followed
	passes     // it gets past the rules
	outlives   // no rule decides it, though one may return it
	returns    // it comes back from the chain
	accepted   // a rule of the chain, or of one below, lets it go on to the next base chain
	cleared    // the base chain lets it go on, by a rule or by its policy
)

// stretch is the operand of a condition that is no single clause.
type stretch struct {
	chain    *chain
	from, to int
	// shortcuts is those of the walk that has missed the rules.
	shortcuts
	// ignoring, if set, leaves out every rule that reads these fields or writes
	// any. What is left holds wherever on the path the condition stands.
	ignoring fields
	tests    []*clause
	effect   *effect
}

// indexFor is the index of the entries that matter to a condition of the given kind.
func (s *stretch) indexFor(kind conditionKind) *space.Index {
	if kind == misses {
		return s.chain.index
	}
	return s.chain.obstacles
}

func is(kind conditionKind, c *clause) condition { return condition{kind: kind, clause: c} }

func within(box space.Box) condition { return is(matches, &clause{box: box, reads: fieldsIn(box)}) }

func upTo(kind conditionKind, c *chain, to int) condition {
	return condition{kind: kind, stretch: &stretch{chain: c, to: to}}
}

func overAll(kind conditionKind, c *chain) condition { return upTo(kind, c, len(c.rules)) }

func applying(e *effect) condition { return condition{kind: undergoes, stretch: &stretch{effect: e}} }

// writes is the fields that may differ before and after the condition.
func (c condition) writes() fields {
	switch c.kind {
	case matches, avoids, survivesJump, matchesOne, misses:
		return 0
	case survivesRule:
		return c.clause.rule.writes
	case undergoes:
		return c.stretch.effect.writes
	case accepted, cleared:
		return c.stretch.chain.writes | c.stretch.chain.requeues
	}
	if c.stretch.ignoring != 0 {
		return 0
	}
	return c.stretch.chain.writes
}

// appendStages appends the conditions under which a rule's first stages all run.
func appendStages(list []condition, stages []stage) []condition {
	for _, s := range slices.Backward(stages) {
		list = append(list, applying(s.effect))
		if len(s.tests) == 1 {
			list = append(list, is(matches, s.tests[0]))
		} else {
			list = append(list, condition{kind: matchesOne, stretch: &stretch{tests: s.tests}})
		}
	}
	return list
}

// appendReaching appends the conditions under which a packet that enters a
// clause's chain gets to the clause and matches it. The clause belongs to an arm
// or to the first stage; before says how the packet meets the earlier rules.
func appendReaching(list []condition, c *clause, before conditionKind) []condition {
	list = append(list, is(matches, c))
	if c.arm != nil && c.rule.ownWrites != 0 {
		list = appendStages(list, c.rule.stages)
	}
	return append(list, upTo(before, c.rule.chain, c.rule.pos))
}
