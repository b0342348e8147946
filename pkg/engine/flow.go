package engine

import (
	"cmp"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// flow runs a box of packets forwards through every chain of a passage. Unlike the
// solver it cuts the box at each rule, and so finds all outcomes with their packets.
type flow struct {
	*search
	*histories
	passage
	// straddles says that packets of translated connections change on their way.
	straddles bool
	// asked collects the unknowns that this flow has tested.
	asked map[space.Dim]bool
	// scopes caches scopeOf.
	scopes map[scopeKey]int
	done   func(traveller)
}

// traveller is packets that have come the same way.
type traveller struct {
	// box is the packets as they arrived, with the unknown answers that they got.
	box space.Box
	cursor
	// base counts the passage's chains that are behind them.
	base int
	// effects is all that they met, and writes those that changed something.
	effects, writes *history
	trail           *trail
	// decider is the verdict that has settled their fate so far.
	decider *arm
}

// accepting is the verdict of a hook without chains.
var accepting = &arm{kind: ruleset.Accept}

func (t traveller) verdictSoFar() *arm { return cmp.Or(t.decider, accepting) }

var (
	firstPackets      = space.Box{ruleset.Is(ruleset.State, ruleset.StateNew, ruleset.StateRelated)}
	translatedPackets = func() space.Region {
		established := ruleset.Is(ruleset.State, ruleset.StateEstablished)
		return slices.Concat(
			space.Where(established, ruleset.Is(ruleset.DNAT, 1)),
			space.Where(established, ruleset.Is(ruleset.DNAT, 0), ruleset.Is(ruleset.SNAT, 1)))
	}()
)

func newFlow(q *search, hs *histories, way passage, straddles bool) *flow {
	return &flow{search: q, histories: hs, passage: way, straddles: straddles, asked: map[space.Dim]bool{}, scopes: map[scopeKey]int{}}
}

// endCost is the steps that an outcome costs to keep, to sort and to merge.
const endCost = 400

// run calls done with disjoint parts of box, each with its outcome.
func (f *flow) run(box space.Box, done func(traveller)) {
	f.done = done
	f.enter(traveller{box: box})
}

func (f *flow) next(t traveller) {
	t.base++
	f.enter(t)
}

// enter starts a base chain, after the kernel's own work before it.
func (f *flow) enter(t traveller) {
	switch {
	case t.base == len(f.chains):
		f.done(t)
	case t.base == f.reassemblesAt:
		f.split(t, space.Region{laterFragments}, f.done, f.translate)
	default:
		f.translate(t)
	}
}

func (f *flow) translate(t traveller) {
	if t.base != f.translatesAt || !f.straddles {
		f.start(t)
		return
	}
	f.split(t, translatedPackets, func(t traveller) {
		t.writes = f.then(t.writes, f.translation("of an established connection"))
		f.start(t)
	}, f.start)
}

func (f *flow) start(t traveller) {
	base := f.chains[t.base]
	t.cursor = cursor{chain: base, policy: base.policy}
	switch {
	case baseOf(base).Type != "nat":
		f.walk(t)
	case t.decider != nil && t.decider.kind == ruleset.NAT:
		f.next(t)
	default:
		f.split(t, space.Region{firstPackets}, f.walk, f.next)
	}
}

// split hands the parts of t that are in a region of disjoint boxes to in, and the rest to out.
func (f *flow) split(t traveller, region space.Region, in, out func(traveller)) {
	for i, box := range region {
		if test, ok := f.asArrived(t, box); ok && t.box.Overlaps(test) {
			part := t
			part.box, _ = t.box.Intersect(test)
			in(part)
			for _, part.box = range t.box.Subtract(test) {
				f.split(part, region[i+1:], in, out)
			}
			return
		}
	}
	out(t)
}

// walk runs t to the end of the passage.
func (f *flow) walk(t traveller) {
	for f.spend(1) {
		switch {
		case t.verdict != nil:
			f.conclude(t)
			return
		case t.effect != nil:
			f.undergo(t)
			return
		case t.step > 0:
			f.test(t, t.chain.rules[t.pos].testsAt(t.step))
			return
		case t.pos == len(t.chain.rules):
			t.cursor = t.leave()
		default:
			from := t.pos
			t.pos = len(t.chain.rules)
			if t.chain.findEntry(f.presently(t), from, t.pos, func(entry *clause) bool { t.pos = entry.rule.pos; return true }) {
				f.test(t, t.chain.rules[t.pos].entry())
				return
			}
		}
	}
}

// test splits t by the tests of the current stage.
func (f *flow) test(t traveller, tests []*clause) {
	ref := t.chain.rules[t.pos].ref
	for i, c := range tests {
		test, ok := f.asArrived(t, c.box)
		if f.steps++; !ok {
			continue
		}
		if halves := halvesFor(t.box, test); halves != nil {
			for _, t.box = range halves {
				f.test(t, tests[i:])
			}
			return
		}
		assumed := fieldsIn(test)&unknownFields != 0
		if assumed && t.box.Overlaps(forget(test, unknownFields)) {
			f.ask(test)
			t = f.noting(t, ref, false, true)
		}
		if !t.box.Overlaps(test) {
			continue
		}
		inside := f.noting(t, ref, true, assumed)
		inside.box, _ = t.box.Intersect(test)
		inside.cursor = t.fire(c)
		f.walk(inside)
		for _, piece := range t.box.Subtract(test) {
			outside := t
			if assumed && !piece.Overlaps(forget(test, unknownFields)) {
				outside.trail = t.trail.earlier
			}
			outside.box = piece
			f.steps += weight(piece)
			f.test(outside, tests[i+1:])
		}
		return
	}
	t.cursor = t.nextRule()
	f.walk(t)
}

// halvesFor halves a box with a long list of values out of which a test would cut a few.
// Otherwise each rule of a block list would copy what all rules before it have left.
func halvesFor(box, test space.Box) []space.Box {
	const long = 256
	for _, t := range test {
		if set := box.Get(t.Dim); len(set) > long*len(t.Set) && box.Overlaps(test) {
			return []space.Box{box.With(t.Dim, set[:len(set)/2:len(set)/2]), box.With(t.Dim, set[len(set)/2:])}
		}
	}
	return nil
}

// weight is what it costs to copy a box.
func weight(b space.Box) int {
	intervals := 0
	for _, t := range b {
		intervals += len(t.Set)
	}
	return 16 + intervals/8
}

func (f *flow) ask(test space.Box) {
	for _, t := range test {
		if t.Dim >= firstUnknown {
			f.asked[t.Dim] = true
		}
	}
}

// undergo runs the effect at which t has stopped.
func (f *flow) undergo(t traveller) {
	e, ref := t.effect, t.chain.rules[t.pos].ref
	t.effects = f.then(t.effects, e)
	if e.writes != 0 {
		t.writes = f.then(t.writes, e)
	}
	t = f.noting(t, ref, true, false)
	t.trail.effect = e
	if further := f.furtherEffect(f.chains[t.base], ref.Rule, e); further != nil {
		t.trail = &trail{t.trail.step, further, t.trail}
	}
	if !e.stateful {
		t.cursor = t.pastEffect()
		f.walk(t)
		return
	}
	f.toss(t, f.coin(t.effects), func(t traveller) {
		t = f.noting(t, ref, true, true)
		t.cursor = t.pastEffect()
		f.walk(t)
	}, func(t traveller) {
		t = f.noting(t, ref, false, true)
		t.cursor = t.nextRule()
		f.walk(t)
	})
}

var (
	rerouting = &effect{key: "\x00reroutes"}
	untracked = &effect{key: "\x00runs before connection tracking"}
	routeKeys = fieldsOf(ruleset.Mark, ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6)
)

// furtherEffect is what sets an effect under one base chain apart from its equal under
// another, or nil. Only a route chain routes a changed packet anew. And ahead of connection
// tracking a notrack works, while what needs the connection does not.
func (f *flow) furtherEffect(base *chain, r *ruleset.Rule, e *effect) *effect {
	route, early := baseOf(base).Type == "route", f.beforeConntrack(base)
	if !route && !early {
		return nil
	}
	var written fields
	for _, step := range r.Steps {
		if src, ok := step.(ruleset.Effect); ok && src.Key == e.key {
			for _, w := range src.Writes {
				written |= fieldOf(w.Field)
			}
		}
	}
	switch {
	case route && written&routeKeys != 0:
		return rerouting
	case early && (written&conntrackFields != 0 || r.Conntrack && (e.stateful || e.writes != 0)):
		return untracked
	}
	return nil
}

// toss goes both ways, unless the other side of a comparison has tossed the coin already.
func (f *flow) toss(t traveller, coin space.Dim, heads, tails func(traveller)) {
	f.asked[coin] = true
	for answer, then := range []func(traveller){heads, tails} {
		if side := space.Of(uint64(answer)); t.box.Get(coin).Overlaps(side) && f.spend(weight(t.box)) {
			part := t
			part.box = t.box.With(coin, side)
			then(part)
		}
	}
}
