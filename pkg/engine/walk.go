package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// cursor is a packet's place in a program.
type cursor struct {
	chain *chain
	// pos is the next rule, and step the next stage in it.
	pos, step int
	stack     *frame
	// policy applies when the stack runs out.
	policy *arm
	shortcuts
	// A cursor stops at an effect that is about to run, or at a verdict.
	effect  *effect
	verdict *arm
}

// frame is a jump that has not come back yet.
type frame struct {
	jump  *rule
	up    *frame
	depth int
	// merged says that the walk does not follow the jump back.
	merged bool
}

func (f *frame) push(jump *rule) *frame { return &frame{jump: jump, up: f, depth: f.height() + 1} }

func (f *frame) height() int {
	if f == nil {
		return 0
	}
	return f.depth
}

// toCaller is the policy of a route that begins in a chain with unknown callers.
var toCaller = &arm{kind: ruleset.Return}

// start is the cursor of a packet that has taken a route into c, at the rule pos.
func (r route) start(c *chain, pos int) cursor {
	at := cursor{chain: c, pos: pos, policy: toCaller}
	if r.root.policy != nil {
		at.policy = r.root.policy
	}
	for _, hop := range slices.Backward(r.hops) {
		if hop.arm.kind == ruleset.Jump {
			at.stack = at.stack.push(hop.rule)
		}
	}
	return at
}

func (c cursor) stopped() bool { return c.effect != nil || c.verdict != nil }

// cameBackFrom reports whether c, which follows at, has left at's chain for its caller.
func (c cursor) cameBackFrom(at cursor) bool { return c.stack.height() < at.stack.height() }

func (c cursor) nextRule() cursor {
	c.pos, c.step, c.effect = c.pos+1, 0, nil
	return c
}

func (c cursor) pastEffect() cursor {
	c.step, c.effect = c.step+1, nil
	return c
}

// leave ends the current chain.
func (c cursor) leave() cursor {
	if c.stack == nil {
		c.verdict = c.policy
		return c
	}
	c.chain, c.pos, c.stack = c.stack.jump.chain, c.stack.jump.pos, c.stack.up
	return c.nextRule()
}

// fire is the cursor after the packet has matched a test of the current stage.
func (c cursor) fire(test *clause) cursor {
	c.pos = test.rule.pos
	switch a := test.arm; {
	case a == nil:
		c.effect = test.rule.stages[c.step].effect
	case a.kind == ruleset.Continue:
		return c.nextRule()
	case a.kind == ruleset.Return:
		return c.leave()
	case calls(a.kind):
		if a.kind == ruleset.Jump {
			c.stack = c.stack.push(test.rule)
		}
		c.chain, c.pos, c.step = a.target, 0, 0
	default:
		c.verdict = a
	}
	return c
}

// path is what a walk has assumed so far. Nothing is cut while walking: whether any
// packet takes a path is asked only where it matters.
type path struct {
	// box holds the present state of every packet on the path.
	box  space.Box
	last *assumption
}

type assumption struct {
	condition
	earlier *assumption
}

func (p path) and(c condition) path { return path{p.box, &assumption{c, p.last}} }

func (p path) matching(test *clause) (path, bool) {
	box, ok := p.box.Intersect(test.box)
	return path{box, &assumption{is(matches, test), p.last}}, ok
}

func (p path) undergoing(e *effect) path {
	if e.writes == 0 {
		return p
	}
	return path{e.after(p.box), &assumption{applying(e), p.last}}
}

func (p path) missing(at cursor, to int) path {
	if at.chain.firstEntry[at.pos] == at.chain.firstEntry[to] {
		return p
	}
	return p.and(condition{kind: misses, stretch: &stretch{chain: at.chain, from: at.pos, to: to, shortcuts: at.shortcuts}})
}

func (p path) conditions() []condition {
	list := make([]condition, 0, 8)
	for a := p.last; a != nil; a = a.earlier {
		list = append(list, a.condition)
	}
	return list
}

// advance calls stop with each next place of a cursor that has not stopped, until it
// returns true. The cursor goes no further in its chain than the rule limit.
// Verdicts that dull selects are passed over.
func (q *search) advance(at cursor, limit int, p path, dull func(*arm) bool, stop func(cursor, path) bool) bool {
	if !q.spend(1) {
		return true
	}
	goOn := func(next cursor, p path) bool {
		if next.cameBackFrom(at) && at.stack.merged {
			return false
		}
		return stop(remembering(at, next), p)
	}
	if at.step > 0 {
		failing := p
		for _, test := range at.chain.rules[at.pos].testsAt(at.step) {
			if next, ok := p.matching(test); ok {
				if goOn(at.fire(test), next) {
					return true
				}
				if test.box.Contains(p.box) {
					return false
				}
				failing = failing.and(is(avoids, test))
			}
		}
		return goOn(at.nextRule(), failing)
	}
	if at.pos == len(at.chain.rules) {
		return goOn(at.leave(), p)
	}
	fires := func(entry *clause, how treatment) bool {
		next := at.fire(entry)
		if how == merged {
			next.stack.merged = true
		}
		matched, _ := p.missing(at, entry.rule.pos).matching(entry)
		return goOn(next, matched)
	}
	// Jumps with unknown matches come last, or the first path would lead through them all.
	var detours []*clause
	stopped := false
	ended := q.near.Find(at.chain.index, p.box, at.chain.firstEntry[at.pos], at.chain.firstEntry[limit], func(i int) bool {
		entry := at.chain.entries[i]
		q.steps++
		if entry.rule == at.skip || q.isGone(entry.rule) {
			return false
		}
		certain := entry.box.Contains(p.box)
		switch a := entry.arm; {
		case at.treatmentOf(entry) == repeated:
			return false
		case a != nil && dull != nil && dull(a):
		case !certain && a != nil && a.kind == ruleset.Jump && entry.reads&unknownFields != 0:
			detours = append(detours, entry)
		default:
			stopped = fires(entry, followed)
		}
		return stopped || certain
	})
	if !ended {
		beyond := at
		beyond.pos = limit
		stopped = stop(beyond, p.missing(at, limit))
	}
	q.detoured = q.detoured || len(detours) > 0
	return stopped || !q.direct && slices.ContainsFunc(detours, func(entry *clause) bool { return fires(entry, at.treatmentOf(entry)) })
}
