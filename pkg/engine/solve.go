package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// solve looks for a packet that meets the conditions and ends up in box.
//
// It works backwards, with box as the packet's state after the latest condition.
// An earlier condition can be applied to box at once if nothing after it writes a
// field that it reads. Where no rule writes, that is all of them, in any order:
// so the box is cut by the largest overlap first, and each piece is solved with
// only the conditions that still meet it.
func (q *search) solve(box space.Box, conditions []condition) bool {
	base, fired := len(q.scratch), len(q.fired)
	found := q.refine(box, conditions)
	q.scratch = q.scratch[:base]
	if !found {
		q.fired = q.fired[:fired]
	}
	return found
}

func (q *search) refine(box space.Box, conditions []condition) bool {
	for {
		if !q.spend(len(conditions) + 1) {
			return true
		}
		s := sieve{q: q, box: box, base: len(q.scratch)}
		if q.patience < 0 || !s.run(conditions) {
			return false
		}
		box, conditions = s.box, q.scratch[s.base:len(q.scratch):len(q.scratch)]
		switch {
		case q.exhausted:
			return true
		case len(conditions) == 0:
			q.witness = box
			return true
		case s.narrowed:
			continue
		case s.cut != nil:
			q.blame(s.cut.arm)
			return slices.ContainsFunc(box.Subtract(s.cut.box), func(piece space.Box) bool { return q.solve(piece, conditions) })
		}
		return q.branch(box, conditions)
	}
}
