package engine

import (
	"context"
	"slices"
	"sync"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Equal proves that two rulesets give every packet the same outcome, with their sets
// as they are, and returns nil. Otherwise it returns where the proof fails, or
// ErrUndecided.
//
// It pairs base chains by family, hook, type, priority and devices, and proves each
// pair equal; one without a partner must do nothing. Table names do not matter, and
// nor does the order of base chains with equal priority, which Compare does check.
// Stateful matches count as the same if they are equal and in corresponding places.
func Equal(ctx context.Context, a, b *ruleset.Ruleset, opt Options) (*Difference, error) {
	old, updated, err := compileBoth(a, b, doubtFragments|doubtIndexes)
	if err != nil {
		return nil, err
	}
	if ref := loneTracker(old, updated); ref != nil {
		d := &Difference{Chain: Ref{Table: ref.Table, Chain: ref.Chain}, Old: "reassembles fragments", New: "filters fragments one by one"}
		if !slices.Contains(a.Tables, ref.Table) {
			d.Old, d.New = d.New, d.Old
		}
		return d, nil
	}
	pairs := pairUp(newSearch(ctx, opt), old, updated)
	for _, pair := range pairs.bases {
		if d, err := pairs.prove(ctx, opt, old, pair); d != nil || err != nil {
			return d, err
		}
	}
	return nil, ctx.Err()
}

func compileBoth(a, b *ruleset.Ruleset, doubts doubt) (old, updated *program, err error) {
	dims := newDimensions(a, b)
	if old, err = compile(a, dims, doubts); err != nil {
		return nil, nil, err
	}
	if updated, err = compile(b, dims, doubts); err != nil {
		return nil, nil, err
	}
	// Routes are pruned by the fields that neither side writes.
	old.written |= updated.written
	return old, updated, nil
}

// loneTracker is a rule that turns connection tracking on for one side only, so that the
// rules of the other meet fragments.
func loneTracker(old, updated *program) *Ref {
	lone := old.tracked&^updated.tracked&updated.needsReassembly() | updated.tracked&^old.tracked&old.needsReassembly()
	for _, r := range slices.Concat(old.rules, updated.rules) {
		if r.ref.Rule.Conntrack && versionsOf(r.ref.Table)&lone != 0 {
			return &r.ref
		}
	}
	return nil
}

// comparable reports whether two base chains can differ only in the gaps between anchors.
func (w *pairing) comparable(bases [2]*chain) bool {
	return w.twin[bases[0]] == bases[1] && bases[0].policy.sameVerdict(bases[1].policy)
}

func (w *pairing) gapsUnder(old *program, base *chain) (gaps []gap) {
	for _, c := range old.chains {
		if slices.Contains(c.bases, base) {
			gaps = append(gaps, w.gapsIn(c)...)
		}
	}
	return gaps
}

// rootOf is one of two base chains that is no stand-in for a missing one.
func rootOf(bases [2]*chain) *chain {
	if bases[0].arrivals == nil {
		return bases[1]
	}
	return bases[0]
}

// prove proves one pair of base chains equal.
//
// Two runs stay in step as long as they meet rules that are the same on both sides.
// So it is enough to race them across each gap between such rules, until they meet
// again. A gap's race may assume a packet that the sides never bring there together,
// so what it finds is checked by a race from the hook.
func (w *pairing) prove(ctx context.Context, opt Options, old *program, bases [2]*chain) (*Difference, error) {
	if !w.comparable(bases) {
		return w.raceFromHook(newSearch(ctx, opt), bases, anyPacket)
	}
	gaps := w.gapsUnder(old, bases[0])
	var mu sync.Mutex
	first := len(gaps)
	var suspect space.Box
	inParallel(ctx, opt, indexes(len(gaps)), func(q *search, i int) {
		mu.Lock()
		moot := i > first
		mu.Unlock()
		if moot || !w.raceAcross(q.begin(nil), old, bases, gaps[i]) {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if i < first {
			first, suspect = i, q.witness
		}
	})
	if first == len(gaps) {
		return nil, ctx.Err()
	}
	q := newSearch(ctx, opt)
	d, err := w.raceFromHook(q, bases, suspect)
	if d == nil {
		d, err = w.raceFromHook(q, bases, anyPacket)
	}
	if d != nil {
		d.Chain = gaps[first].chain.ref
	}
	return d, err
}

func indexes(n int) []int {
	list := make([]int, n)
	for i := range list {
		list[i] = i
	}
	return list
}

// raceAcross looks for a packet on which the sides part in a gap.
func (w *pairing) raceAcross(q *search, old *program, bases [2]*chain, g gap) bool {
	return q.onSomeRoute(old, g.chain, g.first.box, func(rt route) bool { return w.raceOn(q, rt, old, bases, g) })
}

func (w *pairing) raceOn(q *search, rt route, old *program, bases [2]*chain, g gap) bool {
	other := w.twin[g.chain]
	if rt.root.policy != nil && rt.root != bases[0] {
		return false
	}
	a := rt.start(g.chain, g.from[0])
	b := cursor{chain: other, pos: g.from[1], policy: toCaller}
	if rt.root.policy != nil {
		b.policy = bases[1].policy
	}
	p := path{box: rt.box}.and(upTo(passes, g.chain, g.from[0])).and(steadily(old, other, g.from[1]))
	for _, hop := range slices.Backward(rt.hops) {
		// A goto leaves no frame, so the sides may meet in its chain after different ones.
		if hop.arm.kind == ruleset.Goto {
			continue
		}
		same := w.anchor[hop.rule]
		if same == nil {
			// The hop lies in a gap, whose own race follows it down.
			return false
		}
		b.stack = b.stack.push(same)
		p = p.and(steadily(old, same.chain, same.pos))
	}
	run := &race{search: q, route: rt, twins: w}
	side := &a
	if g.first.rule.chain != g.chain {
		side = &b
		p = p.missing(a, g.to)
		a.pos = g.to
	}
	p, ok := p.missing(*side, g.first.rule.pos).matching(g.first)
	*side = side.fire(g.first)
	return ok && run.differs(a, b, p)
}

// steadily is the condition that a packet gets past the first rules of a chain of the
// other side, as far as that can be told without knowing when it does.
func steadily(old *program, c *chain, before int) condition {
	return condition{kind: passes, stretch: &stretch{chain: c, to: before, ignoring: old.written | unknownFields}}
}

// raceFromHook races two base chains, rule by rule, on the packets in box.
func (w *pairing) raceFromHook(q *search, bases [2]*chain, box space.Box) (*Difference, error) {
	root := rootOf(bases)
	for _, arrivals := range (space.Region{box}).Intersect(root.arrivals) {
		run := &race{search: q.begin(nil), route: route{root: root, arrivals: arrivals}, twins: neverMeeting{w}}
		start := func(c *chain) cursor { return cursor{chain: c, policy: c.policy} }
		if !run.differs(start(bases[0]), start(bases[1]), path{box: arrivals}) {
			continue
		}
		if err := q.failure(); err != nil {
			return nil, err
		}
		return &Difference{
			Chain: root.ref, Old: run.parted[0].describe(), New: run.parted[1].describe(),
			Example: packetIn(lifelike(q.witness), baseOf(root).Hook),
		}, nil
	}
	return nil, nil
}

type neverMeeting struct{ *pairing }

func (neverMeeting) meet(_, _ cursor) (int, int, bool) { return 0, 0, false }

// describe says what a stopped cursor does next.
func (c cursor) describe() string {
	if c.effect != nil {
		return "runs " + c.chain.rules[c.pos].ref.Rule.Text
	}
	if r := c.verdict.ref.Rule; r != nil && r.Verdict.Nft != "" {
		return r.Verdict.Nft
	}
	return c.verdict.kind.String()
}
