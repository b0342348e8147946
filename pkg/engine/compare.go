package engine

import (
	"cmp"
	"context"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Shift is a way in which the outcome of packets changes.
type Shift int

// The shifts, the gravest first.
const (
	// NewlyAccepted packets were dropped or rejected, and now are not.
	NewlyAccepted Shift = iota
	// NewlyRefused is the reverse.
	NewlyRefused
	// OtherVerdict is another way of refusing, translating or queueing them.
	OtherVerdict
	// OtherEffects leaves the verdict, and changes logs, marks or stateful matches.
	OtherEffects
)

// Divergence is packets whose outcome changes, by the same rule on each side.
type Divergence struct {
	Shift Shift
	// Uncertain says that the change hangs on an unknown match that only one side has,
	// so that there may be none.
	Uncertain bool
	// Family is Inet for IPv4 and IPv6 packets. Device is set in the hooks of a device.
	Family ruleset.Family
	Hook   ruleset.Hook
	Device string
	// Region is disjoint boxes over the fields of package ruleset, within Context: the
	// packets that can come to the hook.
	Region  space.Region
	Context space.Box
	// Old and New are the ways of one of the packets.
	Old, New Way
	// OldEffect and NewEffect, for OtherEffects, are the first effects that differ. One
	// is nil if its side has no more.
	OldEffect, NewEffect *Ref
}

// Comparison is all that changes between two rulesets.
type Comparison struct {
	Divergences []Divergence
	// Reassembly is set if only one side has connection tracking, and the rules of the
	// other can therefore meet fragments. It is the rule that turns tracking on.
	Reassembly *Ref
}

// Equal reports whether the rulesets are proved to give every packet the same outcome.
func (c *Comparison) Equal() bool { return len(c.Divergences) == 0 && c.Reassembly == nil }

// Compare finds every packet that two rulesets treat differently, hook by hook, however
// their rules are spread over tables and families. It returns ErrUndecided, with what it
// has found so far, if it runs out of budget.
//
// The proof of Equal clears all packets but those that meet a changed rule. Those are
// then traced through both sides.
func Compare(ctx context.Context, a, b *ruleset.Ruleset, opt Options) (*Comparison, error) {
	old, updated, err := compileBoth(a, b, 0)
	if err != nil {
		return nil, err
	}
	result := &Comparison{Reassembly: loneTracker(old, updated)}
	suspects := pairUp(newSearch(ctx, opt), old, updated).suspects(ctx, opt, old)

	c := comparer{search: newSearch(ctx, opt).begin(nil), histories: newHistories(old.dims), groups: map[divergenceKey]*group{}}
	for _, s := range suspects {
		c.compareAt([2]passage{old.passageOf(s.place), updated.passageOf(s.place)}, s.region, old.tracked|updated.tracked)
	}
	err = c.failure()
	c.begin(nil)
	for _, g := range c.order {
		g.Region = raise(c.tidy(g.Region))
		result.Divergences = append(result.Divergences, g.Divergence)
	}
	slices.SortStableFunc(result.Divergences, func(x, y Divergence) int { return cmp.Compare(x.Shift, y.Shift) })
	return result, cmp.Or(err, c.failure())
}

type comparer struct {
	*search
	*histories
	groups map[divergenceKey]*group
	order  []*group
}

type divergenceKey struct {
	place
	shift     Shift
	uncertain bool
	refs      [2]Ref
	verdicts  [2]ruleset.Verdict
}

type group struct {
	Divergence
	// rank is how lifelike the example is.
	rank int
}

// pairOfEnds is packets with their outcome on each side. Their box is the second's.
type pairOfEnds [2]traveller

func (c *comparer) compareAt(ways [2]passage, suspects space.Region, tracked versions) {
	at, straddles := ways[0].place, straddlesNAT(ways[:]...)
	flows := [2]*flow{newFlow(c.search, c.histories, ways[0], straddles), newFlow(c.search, c.histories, ways[1], straddles)}
	// A suspect is given as its chain sees it, which may not be how it arrived.
	var changing fields
	for _, way := range ways {
		for _, base := range way.chains {
			if baseOf(base).Type == "nat" && len(base.rules) > 0 || straddles {
				changing |= at.translation("").writes
			}
			if way.beforeConntrack(base) && base.reads&conntrackFields != 0 {
				changing |= conntrackFields
			}
		}
	}
	for i, box := range suspects {
		suspects[i] = forget(box, changing)
	}
	arriving := at.arrivals(tracked)

	var ends []pairOfEnds
	for _, box := range c.tidy(suspects.Intersect(arriving)) {
		flows[0].run(box, func(before traveller) {
			flows[1].run(before.box, func(after traveller) { ends = append(ends, pairOfEnds{before, after}) })
		})
	}
	lone := func(d space.Dim) bool { return d >= firstUnknown && flows[0].asked[d] != flows[1].asked[d] }
	c.sortOut(at, hullOf(arriving), ends, lone)
}

// sortOut files the packets whose outcomes differ. A difference is certain for the
// packets that have it whatever the lone unknowns answer.
func (c *comparer) sortOut(at place, arriving space.Box, ends []pairOfEnds, lone func(space.Dim) bool) {
	boxes := make(space.Region, len(ends))
	keys := make([]divergenceKey, len(ends))
	differs := make([]bool, len(ends))
	buckets := bucketPairs{}
	for i, pair := range ends {
		boxes[i] = pair[1].box.Without(lone)
		keys[i], differs[i] = pair.divergence(buckets)
		keys[i].place = at
	}
	index := space.NewIndex(boxes)
	for i, pair := range ends {
		if !differs[i] {
			continue
		}
		certain := boxes[i : i+1]
		if len(boxes[i]) < len(pair[1].box) && !c.exhausted {
			certain = c.without(certain, index, boxes, func(other int) bool {
				return !differs[other] || keys[other].shift != keys[i].shift && keys[i].shift != OtherEffects
			})
		}
		if len(boxes[i]) < len(pair[1].box) && c.exhausted || pair.unknownPolicy() {
			certain = nil
		}
		c.file(keys[i], arriving, pair, certain)
		keys[i].uncertain = true
		c.file(keys[i], arriving, pair, c.minus(boxes[i:i+1], certain))
	}
}

func (c *comparer) file(key divergenceKey, arriving space.Box, pair pairOfEnds, region space.Region) {
	if len(region) == 0 {
		return
	}
	if familyVersions(key.family) != 0 {
		key.family = ruleset.Inet
	}
	g := c.groups[key]
	if g == nil {
		g = &group{rank: -1, Divergence: Divergence{
			Shift: key.shift, Uncertain: key.uncertain, Family: key.family, Hook: key.hook, Device: key.device, Context: arriving,
		}}
		if key.shift == OtherEffects {
			g.OldEffect, g.NewEffect = refOrNil(key.refs[0]), refOrNil(key.refs[1])
		}
		c.groups[key], c.order = g, append(c.order, g)
	}
	g.Context = g.Context.Hull(arriving)
	for _, box := range region {
		g.Region = append(g.Region, forget(box, unknownFields))
		if both, _ := box.Intersect(pair[1].box); likeness(both) > g.rank {
			before, after := pair[0], pair[1]
			before.box, after.box = both, both
			g.rank, g.Old, g.New = likeness(both), before.way(key.hook), after.way(key.hook)
		}
	}
}

func refOrNil(ref Ref) *Ref {
	if ref.Chain == nil {
		return nil
	}
	return &ref
}

func (pair pairOfEnds) unknownPolicy() bool {
	return slices.ContainsFunc(pair[:], func(t traveller) bool { return t.decider != nil && t.decider.rule == nil && t.decider.key != "" })
}

var accepting = &arm{kind: ruleset.Accept}

// divergence says how the two outcomes differ, if they do.
func (pair pairOfEnds) divergence(buckets bucketPairs) (key divergenceKey, differs bool) {
	before, after := cmp.Or(pair[0].decider, accepting), cmp.Or(pair[1].decider, accepting)
	switch {
	case before.sameVerdict(after):
		key.shift = OtherEffects
		key.refs, differs = buckets.firstDifference(pair[0].trail.effects(), pair[1].trail.effects())
		return key, differs
	case refuses(before.kind) == refuses(after.kind):
		key.shift = OtherVerdict
	case refuses(after.kind):
		key.shift = NewlyRefused
	}
	key.refs, key.verdicts = [2]Ref{before.ref, after.ref}, [2]ruleset.Verdict{before.verdict(), after.verdict()}
	return key, true
}

// effects lists the steps of a trail that ran an effect, in order.
func (t *trail) effects() (ran []*trail) {
	for ; t != nil; t = t.earlier {
		if t.effect != nil {
			ran = append(ran, t)
		}
	}
	slices.Reverse(ran)
	return ran
}

// bucketPairs maps each stateful effect to the one that has stood in its place on the
// other side. One limit in the place of two is not the same, however it is spelled.
type bucketPairs map[*effect]*effect

func (b bucketPairs) firstDifference(before, after []*trail) (refs [2]Ref, differs bool) {
	for len(before) > 0 && len(after) > 0 && b.same(before[0].effect, after[0].effect) {
		before, after = before[1:], after[1:]
	}
	for side, rest := range [][]*trail{before, after} {
		if len(rest) > 0 {
			refs[side], differs = rest[0].step.Ref, true
		}
	}
	return refs, differs
}

func (b bucketPairs) same(x, y *effect) bool {
	if x.key != y.key {
		return false
	}
	if x.stateful && b[x] == nil && b[y] == nil {
		b[x], b[y] = y, x
	}
	return !x.stateful || b[x] == y
}
