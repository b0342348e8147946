package engine

import (
	"cmp"
	"context"
	"math/bits"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Outcome is the packets that meet one fate.
type Outcome struct {
	// Verdict is Accept, Drop or Reject, or Continue where the fate depends on an
	// unknown match or on a program that reads a queue. Packets that are translated have an
	// Outcome of their own.
	Verdict ruleset.VerdictKind
	// Region is boxes over the fields of package ruleset. They may overlap each other.
	Region space.Region
	// Ways has one way for each rule or policy that decides some of the packets. Each
	// verdict's most everyday one comes first.
	Ways []Way
}

// Traced is what becomes of some packets at a hook.
type Traced struct {
	// Packets is those that were traced. Context is a box around them, and Arriving one
	// around all that can come to the hook.
	Packets           space.Region
	Context, Arriving space.Box
	// Outcomes divide the traced packets among them. There are none if no such packet can
	// come to the hook.
	Outcomes []Outcome
}

// Trace follows packets through every chain of a family's hook; Inet takes in the ip and
// ip6 tables. The packets are given as they come to the hook, with the state that connection
// tracking gives them. Trace returns ErrUndecided if they fall into too many parts.
func Trace(ctx context.Context, rs *ruleset.Ruleset, family ruleset.Family, hook ruleset.Hook, packets space.Region, opt Options) (*Traced, error) {
	dims := newDimensions(rs)
	for _, box := range packets {
		for _, t := range box {
			dims.note(t.Dim)
		}
	}
	p, err := compile(rs, dims, 0)
	if err != nil {
		return nil, err
	}
	q, hs := newSearch(ctx, opt).begin(nil), newHistories(dims)
	var ends []traveller
	var arriving, traced space.Region
	left := dims.lower(packets, true)
	for _, at := range p.placesAt(family, hook) {
		way := p.passageOf(at)
		f, arrivals := newFlow(q, hs, way, straddlesNAT(way)), at.arrivals(p.reassembled(), way)
		for _, box := range left.Intersect(arrivals) {
			traced = append(traced, box)
			f.run(box, func(t traveller) { ends, q.steps = append(ends, t), q.steps+endCost })
		}
		arriving, left = append(arriving, arrivals...), q.minus(left, arrivals)
	}
	if len(traced) == 0 {
		return &Traced{}, q.failure()
	}
	fates := q.fatesOf(ends)
	if err := q.failure(); err != nil {
		return nil, err
	}
	context := hullOf(traced)
	result := &Traced{Packets: raise(traced.Merge()), Arriving: hullOf(arriving), Context: raise(space.Region{context})[0]}
	for _, f := range fates {
		result.Outcomes = append(result.Outcomes, Outcome{f.verdicts.kind(), q.plain(f.region, context), f.ways(hook)})
	}
	return result, ctx.Err()
}

// placesAt lists the places of a hook, those on a device before those for all other devices.
func (p *program) placesAt(family ruleset.Family, hook ruleset.Hook) (places []place) {
	for _, family := range familiesIn(family) {
		for _, c := range p.chains {
			if c.arrivals == nil {
				continue
			}
			for _, at := range placesOf(c) {
				if at.family == family && at.hook == hook && at.device != "" && !slices.Contains(places, at) {
					places = append(places, at)
				}
			}
		}
		places = append(places, place{family: family, hook: hook})
	}
	return places
}

// failure says why a search has ended early, if it has.
func (q *search) failure() error {
	if err := q.ctx.Err(); err != nil || !q.exhausted {
		return err
	}
	return ErrUndecided
}

// verdictSet has a bit for each verdict that a packet may get.
type verdictSet uint

var finalVerdicts = []ruleset.VerdictKind{ruleset.Accept, ruleset.NAT, ruleset.Reject, ruleset.Drop, ruleset.Queue}

func (t traveller) verdicts() verdictSet {
	return 1 << slices.Index(finalVerdicts, t.verdictSoFar().kind)
}

// passing is Accept and NAT.
const passing verdictSet = 0b11

func (s verdictSet) kind() ruleset.VerdictKind {
	if s&^passing == 0 {
		return ruleset.Accept
	}
	if kind := finalVerdicts[bits.Len(uint(s))-1]; s&(s-1) == 0 && kind != ruleset.Queue {
		return kind
	}
	return ruleset.Continue
}

// fate is the packets that may get the same verdicts.
type fate struct {
	verdicts verdictSet
	region   space.Region
	// examples has the best traveller for each decider, which places finds.
	examples []traveller
	places   map[deciderKey]int
}

type deciderKey struct {
	Ref
	verdicts verdictSet
}

// fatesOf groups packets by the verdicts that the answers of unknown matches can give them.
func (q *search) fatesOf(ends []traveller) []*fate {
	// byVerdict has the packets that get each verdict by an unknown answer.
	byVerdict := map[verdictSet]space.Region{}
	for _, t := range ends {
		if fieldsIn(t.box)&unknownFields != 0 {
			byVerdict[t.verdicts()] = append(byVerdict[t.verdicts()], forget(t.box, unknownFields))
		}
	}
	indexes := map[verdictSet]*space.Index{}
	for v, region := range byVerdict {
		byVerdict[v] = region.Merge()
		indexes[v] = space.NewIndex(byVerdict[v])
	}
	fates := map[verdictSet]*fate{}
	var divide func(t traveller, part space.Region, has, next verdictSet)
	divide = func(t traveller, part space.Region, has, next verdictSet) {
		switch {
		case len(part) == 0 || q.exhausted:
		case next>>len(finalVerdicts) != 0 || fieldsIn(t.box)&unknownFields == 0:
			if fates[has] == nil {
				fates[has] = &fate{verdicts: has, places: map[deciderKey]int{}}
			}
			fates[has].add(t, part)
		case has&next != 0 || indexes[next] == nil:
			divide(t, part, has, next<<1)
		default:
			outside := q.without(part, indexes[next], byVerdict[next], func(int) bool { return true })
			divide(t, outside, has, next<<1)
			divide(t, q.minus(part, outside), has|next, next<<1)
		}
	}
	for _, t := range ends {
		divide(t, space.Region{forget(t.box, unknownFields)}, t.verdicts(), 1)
	}
	var list []*fate
	for _, f := range fates {
		list = append(list, f)
	}
	// What lets packets in comes first.
	slices.SortFunc(list, func(a, b *fate) int {
		return cmp.Or(cmp.Compare(min(b.verdicts&passing, 1), min(a.verdicts&passing, 1)), cmp.Compare(a.verdicts, b.verdicts))
	})
	return list
}

func (f *fate) add(t traveller, part space.Region) {
	f.region = append(f.region, part...)
	key, whole := deciderKey{t.verdictSoFar().ref, t.verdicts()}, t.box
	for _, box := range part {
		t.box, _ = whole.Intersect(box)
		if at, ok := f.places[key]; !ok {
			f.places[key], f.examples = len(f.examples), append(f.examples, t)
		} else if t.merit() > f.examples[at].merit() {
			f.examples[at] = t
		}
	}
}

func (f *fate) ways(hook ruleset.Hook) []Way {
	slices.SortStableFunc(f.examples, func(a, b traveller) int {
		return cmp.Or(cmp.Compare(a.verdicts(), b.verdicts()), b.merit()-a.merit())
	})
	ways := make([]Way, len(f.examples))
	for i, t := range f.examples {
		ways[i] = t.way(hook)
	}
	return ways
}
