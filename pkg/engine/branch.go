package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// branch picks a condition that can be met in several ways, and solves for each.
func (q *search) branch(box space.Box, conditions []condition) bool {
	// A chain that every packet in hand must go through is the likeliest to stop them.
	at := slices.IndexFunc(conditions, func(c condition) bool { return c.kind == returns && c.writes() == 0 })
	at = max(at, 0)
	var dirty fields
	for _, c := range conditions[:at+1] {
		dirty |= c.writes()
	}
	known := forget(box, dirty)

	try := func(way ...condition) bool {
		base := len(q.scratch)
		q.scratch = append(append(append(q.scratch, conditions[:at]...), way...), conditions[at+1:]...)
		found := q.solve(box, q.scratch[base:len(q.scratch):len(q.scratch)])
		q.scratch = q.scratch[:base]
		return found
	}
	switch c := conditions[at]; c.kind {
	case survivesJump:
		outside := &clause{box: c.clause.box, reads: c.clause.reads}
		return try(is(avoids, outside)) || try(overAll(returns, c.clause.arm.target), is(matches, c.clause))
	case survivesRule:
		return q.tryPassing(c.clause.rule, known, try)
	case matchesOne:
		return slices.ContainsFunc(c.stretch.tests, func(test *clause) bool {
			return test.box.Overlaps(known) && try(is(matches, test))
		})
	case returns:
		return q.findExit(c.stretch.chain, known, func(exit *clause) bool { return try(leaving(c.stretch.chain, exit)...) })
	case accepted:
		return q.tryAccepting(c.stretch.chain, known, try)
	case cleared:
		base := c.stretch.chain
		if refuses(base.policy.kind) && q.heeds(base.policy) {
			q.blame(base.policy)
			return try(overAll(accepted, base))
		}
		return try(overAll(returns, base)) || try(overAll(accepted, base))
	}
	// The sieve applies any other latest condition itself, once it has run again.
	return q.solve(box, conditions)
}

// findExit calls stop with each return or goto by which a packet in box may leave a
// chain, and with nil for the chain's end, until it returns true.
func (q *search) findExit(c *chain, box space.Box, stop func(*clause) bool) (stopped bool) {
	if !c.hasExits {
		return stop(nil)
	}
	ended := c.findArm(box, 0, len(c.rules), func(exit *clause) bool {
		q.steps++
		if kind := exit.arm.kind; kind != ruleset.Return && kind != ruleset.Goto || q.isGone(exit.rule) {
			return false
		}
		stopped = stop(exit)
		certain := len(exit.rule.stages) == 0 && exit.box.Contains(box) && q.heeds(exit.arm)
		return stopped || certain
	})
	return stopped || !ended && stop(nil)
}

// leaving is the conditions for leaving a chain by an exit, or by its end.
func leaving(c *chain, exit *clause) []condition {
	// Where nothing is written, an earlier return serves as well as this exit.
	before := passes
	if c.writes == 0 {
		before = outlives
	}
	if exit == nil {
		return []condition{overAll(before, c)}
	}
	var way []condition
	if exit.arm.kind == ruleset.Goto {
		way = append(way, overAll(returns, exit.arm.target))
	}
	return appendReaching(way, exit, before)
}

// tryPassing tries each way past a rule: it stops short at a test or at a stateful
// effect, or it runs to a jump that comes back.
func (q *search) tryPassing(r *rule, known space.Box, try func(...condition) bool) bool {
	for step := 0; step <= len(r.stages); step++ {
		var way []condition
		if step == 0 || !r.stages[step-1].effect.stateful {
			for _, test := range r.testsAt(step) {
				if test.box.Overlaps(known) && (test.arm == nil || test.arm.kind == ruleset.Jump || q.heeds(test.arm)) {
					way = append(way, is(avoids, test))
				}
			}
		}
		if try(appendStages(way, r.stages[:step])...) {
			return true
		}
	}
	return slices.ContainsFunc(r.testsAt(len(r.stages)), func(test *clause) bool {
		return test.arm.kind == ruleset.Jump && test.box.Overlaps(known) &&
			try(appendStages([]condition{overAll(returns, test.arm.target), is(matches, test)}, r.stages)...)
	})
}

// tryAccepting tries each rule by which a chain lets a packet go on.
func (q *search) tryAccepting(c *chain, known space.Box, try func(...condition) bool) bool {
	return c.findArm(known, 0, len(c.rules), func(test *clause) bool {
		q.steps++
		var way []condition
		switch a := test.arm; {
		case q.isGone(test.rule) || refuses(a.kind) || a.kind == ruleset.Return:
			return false
		case calls(a.kind) && !a.target.accepts:
			return false
		case calls(a.kind):
			way = append(way, overAll(accepted, a.target))
		case a.kind != ruleset.Accept:
			way = append(way, applying(scramble(writableFields)))
		}
		return try(appendReaching(way, test, passes)...)
	})
}
