package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// dodgeFrom is the number of rules with an unknown match that a question meets one by
// one. Those few are avoided by the packet's own fields where that can be done, which
// makes for better examples.
const dodgeFrom = 16

// A dodger gets a packet past thousands of different unknown matches without giving
// each a dimension in the box: it answers no to them, unless the path needs a yes.
//
// A packet that is found stands if the path has come to need no further unknown since the
// first dodge. That there is none stands if no dodged rule writes: passing over any other
// only takes an obstacle away.
type dodger struct {
	// needed is the unknowns that some part of the question has had to answer with yes.
	needed map[space.Dim]bool
	met    int
	// dodged is an unknown that was answered with no, or zero. stale says that needed
	// has grown since the first such answer.
	dodged space.Dim
	stale  bool
	// meetsWriters forbids dodging rules that write, and dodgedWriter says that one was.
	meetsWriters, dodgedWriter bool
}

// restart begins a new attempt at the same question.
func (d *dodger) restart() { *d = dodger{needed: d.needed, meetsWriters: d.meetsWriters} }

// needsYes reports whether a term on an unknown rules out the answer no.
func needsYes(t space.Term) bool { return t.Set[0].Lo != space.Value{} }

// note must see every box on the path before the box forgets an unknown.
func (d *dodger) note(box space.Box) {
	for _, t := range slices.Backward(box) {
		if t.Dim < firstUnknown {
			return
		}
		if needsYes(t) && !d.needed[t.Dim] {
			if d.needed == nil {
				d.needed = map[space.Dim]bool{}
			}
			d.needed[t.Dim], d.stale = true, d.dodged != 0
		}
	}
}

// dodges reports whether the packet gets past an entry by an answer of no.
func (d *dodger) dodges(entry *clause) bool {
	if entry.reads&unknownFields == 0 || d.meetsWriters && entry.rule.writes != 0 {
		return false
	}
	if d.met++; d.met <= dodgeFrom {
		return false
	}
	for _, t := range slices.Backward(entry.box) {
		if t.Dim < firstUnknown {
			break
		}
		if needsYes(t) && !d.needed[t.Dim] {
			d.dodged, d.dodgedWriter = t.Dim, d.dodgedWriter || entry.rule.writes != 0
			return true
		}
	}
	return false
}

// satisfy is solve for a whole question.
func (q *search) satisfy(box space.Box, conditions []condition) bool {
	blamed, fired := len(q.blamed), len(q.fired)
	d := &q.dodger
	clear(d.needed)
	for d.meetsWriters = false; ; q.blamed, q.fired = q.blamed[:blamed], q.fired[:fired] {
		d.restart()
		switch found := q.solveOrChase(box, conditions); {
		case q.exhausted || d.dodged == 0 || !found && !d.dodgedWriter:
			return found
		case !found:
			d.meetsWriters = true
		case !d.stale:
			// One answer stands for all, to show that the witness rests on some.
			q.witness = q.witness.With(d.dodged, space.Of(0))
			return true
		}
	}
}
