package engine

import (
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

type scopeKey struct {
	base int
	dim  space.Dim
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

// trail is the steps of a way, the latest first.
type trail struct {
	step Step
	// effect is set if the step ran one.
	effect  *effect
	earlier *trail
}

func (t traveller) noting(ref Ref, matched, assumed bool) traveller {
	t.trail = &trail{step: Step{ref, matched, assumed}, earlier: t.trail}
	return t
}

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

// run calls done with disjoint parts of box, each with its outcome.
func (f *flow) run(box space.Box, done func(traveller)) {
	f.done = done
	f.enter(traveller{box: box})
}

// enter starts the next base chain.
func (f *flow) enter(t traveller) {
	if t.base == len(f.chains) {
		f.done(t)
		return
	}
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
	skip := func(t traveller) {
		t.base++
		f.enter(t)
	}
	switch {
	case baseOf(base).Type != "nat":
		f.walk(t)
	case t.decider != nil && t.decider.kind == ruleset.NAT:
		skip(t)
	default:
		f.split(t, space.Region{firstPackets}, f.walk, skip)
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
			t = f.undergo(t)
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
		if f.steps++; !ok || !t.box.Overlaps(test) {
			continue
		}
		f.ask(test)
		assumed := fieldsIn(test)&unknownFields != 0
		inside := t.noting(ref, true, assumed)
		inside.box, _ = t.box.Intersect(test)
		inside.cursor = t.fire(c)
		f.walk(inside)
		for _, piece := range t.box.Subtract(test) {
			outside := t
			if assumed && piece.Overlaps(forget(test, unknownFields)) {
				outside = t.noting(ref, false, true)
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

// undergo runs the effect at which t has stopped. It returns the packets for which
// the rule goes on, and itself walks on with those for which it fails.
func (f *flow) undergo(t traveller) traveller {
	e, ref := t.effect, t.chain.rules[t.pos].ref
	t.effects = f.then(t.effects, e)
	if e.writes != 0 {
		t.writes = f.then(t.writes, e)
	}
	t.trail = &trail{Step{ref, true, false}, e, t.trail}
	if e.stateful {
		coin := f.coin(t.effects)
		f.asked[coin] = true
		// The other side of a comparison may have tossed it already.
		answers := t.box.Get(coin)
		failed := t.noting(ref, false, true)
		failed.box, failed.cursor = t.box.With(coin, space.Of(0)), t.nextRule()
		if !answers.Has(space.V(1)) {
			return failed
		}
		if answers.Has(space.V(0)) {
			f.walk(failed)
		}
		t = t.noting(ref, true, true)
		t.box = t.box.With(coin, space.Of(1))
	}
	t.cursor = t.pastEffect()
	return t
}

// conclude ends a base chain.
func (f *flow) conclude(t traveller) {
	v := t.verdict
	if v.rule == nil {
		t = t.noting(v.ref, true, v.key != "")
	}
	// Of several accepts, a rule's says more than a policy's, and NAT more than both.
	if v.kind != ruleset.Accept || t.decider == nil || t.decider.kind == ruleset.Accept && (v.rule != nil || t.decider.rule == nil) {
		t.decider = v
	}
	switch v.kind {
	case ruleset.NAT:
		t.writes = f.then(t.writes, f.translation(v.key))
	case ruleset.Accept:
	default:
		f.done(t)
		return
	}
	t.base++
	f.enter(t)
}

// scopeOf parts an unknown from its namesakes in other tables, whose sets and devices
// are their own: it counts the earlier tables in the passage that test it.
func (f *flow) scopeOf(base int, d space.Dim) int {
	switch {
	case fieldOf(d)&conntrackFields != 0 && f.beforeConntrack(f.chains[base]):
		return beforeTracking
	case d < firstUnknown || base == 0:
		return 0
	}
	key := scopeKey{base, d}
	if _, ok := f.scopes[key]; !ok {
		f.scopes[key] = 0
		for _, earlier := range f.chains[:base] {
			if earlier.ref.Table != f.chains[base].ref.Table && earlier.tests(d) {
				f.scopes[key]++
			}
		}
	}
	return f.scopes[key]
}

// tests reports whether a rule in c or below tests a dimension.
func (c *chain) tests(d space.Dim) bool {
	for below := range c.reachable() {
		for _, r := range below.rules {
			if slices.ContainsFunc(slices.Concat(r.entry(), r.matches()), func(test *clause) bool { return test.box.Confines(d) }) {
				return true
			}
		}
	}
	return false
}

// asArrived turns a test of t's present state into one of its box. It reports false
// if a known value fails the test.
func (f *flow) asArrived(t traveller, test space.Box) (space.Box, bool) {
	moved := test
	for _, term := range test {
		from, known := f.valueOf(t.writes, term.Dim, f.scopeOf(t.base, term.Dim))
		if from == term.Dim {
			continue
		}
		moved = moved.With(term.Dim, term.Dim.All())
		if known == nil {
			moved = moved.With(from, term.Set)
		} else if !known.Overlaps(term.Set) {
			return nil, false
		}
	}
	return moved, true
}

// presently is a box that holds t's present state.
func (f *flow) presently(t traveller) space.Box {
	changed := unknownFields
	for h := t.writes; h != nil; h = h.earlier {
		changed |= h.effect.writes
	}
	if f.beforeConntrack(f.chains[t.base]) {
		changed |= conntrackFields
	}
	return forget(t.box, changed)
}
