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

// entails reports whether packets with shift s have at least the shift other.
func (s Shift) entails(other Shift) bool { return s == other || s < other && other >= OtherVerdict }

// Divergence is packets whose outcome changes in the same way.
type Divergence struct {
	Shift Shift
	// Uncertain says that there may be no change: it hangs on an unknown match that only
	// one side has, or on something that is not understood. A match that both sides have
	// is taken to answer either way.
	Uncertain bool
	// Family is Inet for IPv4 and IPv6 packets. Device is set in the hooks of a device.
	Family ruleset.Family
	Hook   ruleset.Hook
	Device string
	// Region is boxes over the fields of package ruleset, which may overlap. They lie within
	// Context: the packets that can come to the hook.
	Region  space.Region
	Context space.Box
	// Old and New are the ways of one of the packets.
	Old, New Way
	// OldEffect and NewEffect, for OtherEffects, are the first effects on those ways that
	// differ. One is nil if its side has no more.
	OldEffect, NewEffect *Ref
	// OldEdit and NewEdit are the last rules on those ways that the other side lacks, if any.
	OldEdit, NewEdit *Ref
	// OldRules and NewRules are the deciders, or the differing effects, of all the packets.
	OldRules, NewRules []Ref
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
	return CompareIn(ctx, "", a, b, opt)
}

// CompareIn is Compare for the hooks of one family, such as IP for the IPv4 packets in ip
// and inet tables. The empty family is all.
func CompareIn(ctx context.Context, family ruleset.Family, a, b *ruleset.Ruleset, opt Options) (*Comparison, error) {
	old, updated, err := compileBoth(a, b, 0)
	if err != nil {
		return nil, err
	}
	c := comparer{search: newSearch(ctx, opt), histories: newHistories(old.dims)}
	var compared versions
	for _, f := range []ruleset.Family{ruleset.IP, ruleset.IP6, ruleset.ARP, ruleset.Bridge, ruleset.Netdev} {
		if family == "" || slices.Contains(familiesIn(family), f) {
			c.programs = [2]*program{old.narrowedTo(f), updated.narrowedTo(f)}
			c.compareFamily(opt)
			compared |= familyVersions(f)
		}
	}
	old.tracked, updated.tracked = old.tracked&compared, updated.tracked&compared
	return &Comparison{c.divergences(groupsOf(c.found)), loneTracker(old, updated)}, cmp.Or(ctx.Err(), c.err)
}

// narrowedTo is the part of p that sees the packets of a family other than Inet.
func (p *program) narrowedTo(family ruleset.Family) *program {
	part := *p
	part.only = family
	part.chains = slices.DeleteFunc(slices.Clone(p.chains), func(c *chain) bool {
		return !slices.Contains(familiesIn(c.ref.Table.Family), family)
	})
	return &part
}

type comparer struct {
	*search
	*histories
	// programs and buckets are those of the family in hand.
	programs [2]*program
	buckets  buckets
	// edited is the rules that the other side lacks, under base chains that it has.
	edited map[*ruleset.Rule]bool
	found  []sighting
	err    error
}

func (c *comparer) compareFamily(opt Options) {
	old, updated := c.programs[0], c.programs[1]
	pairs := pairUp(c.search, old, updated)
	suspects := pairs.suspects(c.ctx, opt, old, updated)
	c.edited = pairs.edited()
	for before, seen := len(c.found), map[*effect]bool{}; ; {
		c.found, c.buckets = c.found[:before], buckets{pairs, map[*effect]*effect{}}
		for _, s := range suspects {
			if s.family == old.only {
				c.compareAt(s)
			}
		}
		// A limit that has found another partner than in the proof must have that one for
		// all its packets, also for those that the proof has cleared.
		strays := c.buckets.strays(seen)
		if len(strays) == 0 || c.err != nil {
			return
		}
		suspects.addUsers(c.search, strays, old.written, old, updated)
	}
}

// pairOfEnds is packets with their outcome on each side. Their box is the second's.
type pairOfEnds [2]traveller

// matters is false for packets that plainly fare alike, and so tell nothing about others.
func (p pairOfEnds) matters() bool {
	return p[0].effects != nil || p[1].effects != nil || fieldsIn(p[1].box)&unknownFields != 0 ||
		!p[0].verdictSoFar().sameVerdict(p[1].verdictSoFar())
}

func (c *comparer) compareAt(s suspicion) {
	c.begin(nil)
	ways := []passage{c.programs[0].passageOf(s.place), c.programs[1].passageOf(s.place)}
	straddles := straddlesNAT(ways...)
	flows := [2]*flow{newFlow(c.search, c.histories, ways[0], straddles), newFlow(c.search, c.histories, ways[1], straddles)}
	changing := ways[0].changesOnTheWay(straddles) | ways[1].changesOnTheWay(straddles)
	suspects := make(space.Region, len(s.region))
	for i, box := range s.region {
		suspects[i] = forget(box, changing)
	}
	arriving := s.arrivals(c.programs[0].reassembled()|c.programs[1].reassembled(), ways...)

	var ends []pairOfEnds
	for _, box := range c.tidy(suspects.Intersect(arriving)) {
		flows[0].run(box, func(before traveller) {
			flows[1].run(before.box, func(after traveller) {
				if pair := (pairOfEnds{before, after}); pair.matters() {
					ends, c.steps = append(ends, pair), c.steps+endCost
				}
			})
		})
	}
	unfinished := c.failure()
	c.begin(nil)
	c.sortOut(s.place, hullOf(arriving), ends, unfinished == nil, func(d space.Dim) bool {
		return d >= firstUnknown && (c.guesses[d] || flows[0].asked[d] != flows[1].asked[d])
	})
	c.err = cmp.Or(c.err, unfinished, c.failure())
}

// sortOut files the packets whose outcomes differ. A difference is certain for the
// packets that have it whatever the lone unknowns answer, which only all ends can tell.
func (c *comparer) sortOut(at place, arriving space.Box, ends []pairOfEnds, complete bool, lone func(space.Dim) bool) {
	boxes := make(space.Region, len(ends))
	changes := make([]change, len(ends))
	differs := make([]bool, len(ends))
	c.buckets.settle(ends)
	for i, pair := range ends {
		boxes[i] = pair[1].box.Without(lone)
		changes[i], differs[i] = c.changeOf(at, pair)
	}
	index := space.NewIndex(boxes)
	for i, pair := range ends {
		if !differs[i] {
			continue
		}
		own, change := space.Region{boxes[i]}, changes[i]
		certain, uncertain := own, space.Region(nil)
		if len(boxes[i]) < len(pair[1].box) {
			certain = c.without(own, index, boxes, func(other int) bool {
				return !differs[other] || !changes[other].shift.entails(change.shift) || changes[other].isUnknownEffect()
			})
			if uncertain = c.minus(own, certain); !complete || c.exhausted {
				certain, uncertain = nil, own
			}
		}
		c.found = append(c.found, sighting{change, arriving, pair, certain})
		change.uncertain = true
		c.found = append(c.found, sighting{change, arriving, pair, uncertain})
	}
}

// isUnknownEffect reports whether all that differs is a statement which is not understood. It
// may be another spelling of what the other side does.
func (ch change) isUnknownEffect() bool {
	unknown := func(step ruleset.Step) bool {
		e, ok := step.(ruleset.Effect)
		return ok && e.Reach == ruleset.ChangesAnything
	}
	return ch.shift == OtherEffects && slices.ContainsFunc(ch.refs[:], func(ref Ref) bool {
		return ref.Rule != nil && slices.ContainsFunc(ref.Rule.Steps, unknown)
	})
}

// changeOf says how two outcomes differ, if they do.
func (c *comparer) changeOf(at place, pair pairOfEnds) (ch change, differs bool) {
	before, after := pair[0].verdictSoFar(), pair[1].verdictSoFar()
	if ch.place = at; familyVersions(at.family) != 0 {
		ch.family = ruleset.Inet
	}
	ch.refs, differs = [2]Ref{before.ref, after.ref}, true
	switch {
	case before.sameVerdict(after):
		ch.shift = OtherEffects
		ch.refs, differs = c.buckets.firstDifference(pair)
	case refuses(before.kind) == refuses(after.kind):
		ch.shift = OtherVerdict
		ch.verdicts = [2]ruleset.Verdict{{Kind: before.kind, Key: before.key}, {Kind: after.kind, Key: after.key}}
	case refuses(after.kind):
		ch.shift = NewlyRefused
	}
	for side, t := range pair {
		for at := t.trail; at != nil && ch.edits[side].Rule == nil; at = at.earlier {
			if c.edited[at.step.Rule] {
				ch.edits[side] = at.step.Ref
			}
		}
	}
	return ch, differs
}
