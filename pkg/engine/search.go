package engine

import (
	"context"
	"errors"
	"math"

	"example.com/mirage-agent/pkg/space"
)

// ErrUndecided is returned when a proof runs out of budget.
var ErrUndecided = errors.New("the proof ran out of budget")

const defaultBudget = 10_000_000

// A search answers one question at a time, always of the form "is there a packet
// that takes this path?". A yes comes with the packet. A no is the proof behind a
// finding, so a search that runs out of budget says yes, and sets exhausted.
type search struct {
	ctx    context.Context
	budget int

	// gone marks, by id, the rules to take as deleted.
	gone []bool
	// missed says that a gone rule would have been in the way, other than one with the
	// final verdict judged.
	judged *arm
	missed bool
	// obstructs, if set, picks the verdicts that take packets off the path. Leaving
	// one out can only turn a no into a yes.
	obstructs func(*arm) bool
	// unobstructed leaves out all of them.
	unobstructed bool

	// excuse, if set, is asked about each packet that shows a difference. It may delete
	// rules that the packet has met, and then returns true to have the search go on.
	excuse func() bool

	steps, nextPoll int
	exhausted       bool
	// patience counts down the obstacles met. Below zero, solve gives up with a no
	// that proves nothing; only satisfy lets it get there.
	patience int
	// witness holds packets, as they arrive at the hook, that take the path.
	witness space.Box
	// fired is the rules that the witness is known to match on its way.
	fired []*rule
	// blamed is the verdicts that were in the way, with repeats, if blaming is on.
	blaming bool
	blamed  []*arm

	// direct has walks leave out the jumps that an unknown match may take, and
	// detoured says that they have met one.
	direct, detoured bool
	dodger           dodger
	// scratch holds the conditions of all levels of the recursion.
	scratch  []condition
	overhang []space.Term
	slabs    []slab
	// near outlasts begin: the questions about one rule concern the same neighbours.
	near space.Near
}

func newSearch(ctx context.Context, opt Options) *search {
	q := &search{ctx: ctx, budget: opt.Budget}
	if q.budget <= 0 {
		q.budget = defaultBudget
	}
	return q
}

// begin starts a new question about the ruleset without the gone rules.
func (q *search) begin(gone []bool) *search {
	*q = search{
		ctx: q.ctx, budget: q.budget, gone: gone, patience: math.MaxInt,
		fired: q.fired[:0], blamed: q.blamed[:0], scratch: q.scratch[:0], overhang: q.overhang, slabs: q.slabs[:0], near: q.near,
		dodger: q.dodger,
	}
	return q
}

// spend takes steps from the budget, and reports false if the search must end.
func (q *search) spend(steps int) bool {
	q.steps += steps
	if q.steps >= q.nextPoll {
		q.nextPoll = min(q.steps+1<<16, q.budget+1)
		q.exhausted = q.exhausted || q.steps > q.budget || q.steps > 1<<16 && q.ctx.Err() != nil
	}
	return !q.exhausted
}

func (q *search) isGone(r *rule) bool {
	if r.id < 0 || q.gone == nil || !q.gone[r.id] {
		return false
	}
	q.missed = q.missed || q.judged == nil || len(r.stages) > 0 || len(r.arms) != 1 || !r.arms[0].sameVerdict(q.judged)
	return true
}

func (q *search) heeds(a *arm) bool { return !q.unobstructed && (q.obstructs == nil || q.obstructs(a)) }

func (q *search) blame(a *arm) {
	if q.blaming && a != nil {
		q.blamed = append(q.blamed, a)
	}
}
