package engine

import (
	"cmp"
	"math"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// minus is the packets of r outside s, within the search's budget.
func (q *search) minus(r, s space.Region) space.Region {
	for i := range s {
		if !q.spend(16 * len(r)) {
			break
		}
		r, _ = r.Subtract(s[i:i+1], math.MaxInt)
	}
	return r
}

// without is minus for the chosen boxes of an indexed region.
func (q *search) without(r space.Region, index *space.Index, boxes space.Region, chosen func(int) bool) space.Region {
	index.Find(hullOf(r), 0, len(boxes), func(i int) bool {
		if q.spend(1) && chosen(i) {
			r = q.minus(r, boxes[i:i+1])
		}
		return len(r) == 0 || q.exhausted
	})
	return r
}

// tidy is a region as few, disjoint boxes.
func (q *search) tidy(region space.Region) space.Region {
	region = region.Merge()
	index := space.NewIndex(region)
	var parted space.Region
	for at := range region {
		parted = append(parted, q.without(region[at:at+1], index, region, func(other int) bool { return other < at })...)
	}
	return parted.Merge()
}

// dependents gives, for the fields that others imply, those others.
var dependents = map[space.Dim]fields{
	ruleset.Version:  addressFields | fieldsOf(ruleset.ExtHeader),
	ruleset.Proto:    transportFields,
	ruleset.Fragment: transportFields,
	ruleset.Ethernet: fieldsOf(ruleset.SrcMAC),
	ruleset.State:    fieldsOf(ruleset.DNAT, ruleset.SNAT, ruleset.ConnMark),
}

var transportFields = fieldsOf(ruleset.SrcPort, ruleset.DstPort, ruleset.ICMPType, ruleset.ICMPCode, ruleset.TCPFlags)

// maxPlainBoxes is more boxes than anybody reads.
const maxPlainBoxes = 500

// plain is a region of the packets in context as a person would put it: each box as wide as
// it can be, so that they may overlap, and the most everyday first. It starts a new question.
func (q *search) plain(region space.Region, context space.Box) space.Region {
	q.begin(nil)
	region = q.tidy(region)
	if len(region) > maxPlainBoxes {
		return raise(region)
	}
	covers := func(r space.Region, box space.Box) bool {
		rest := space.Region{box}
		for _, b := range r {
			if q.spend(len(rest)) && rest.Overlaps(b) {
				rest = q.minus(rest, space.Region{b})
			}
		}
		return len(rest) == 0
	}
	var wide space.Region
	for _, box := range region {
		if covers(wide, box) {
			continue
		}
		for _, t := range slices.Backward(box) {
			wider := box.With(t.Dim, context.Get(t.Dim))
			implied := fieldsIn(context.Overhang(box, nil))&dependents[t.Dim] != 0
			if !implied && !wider.Equal(box) && covers(region, wider) {
				box = wider
			}
		}
		wide = append(wide, box)
	}
	for i := len(wide) - 1; i >= 0; i-- {
		if others := slices.Delete(slices.Clone(wide), i, i+1); covers(others, wide[i]) {
			wide = others
		}
	}
	wide = wide.Merge()
	slices.SortStableFunc(wide, func(a, b space.Box) int { return cmp.Or(likeness(b)-likeness(a), len(a)-len(b)) })
	return raise(wide)
}

// raise is the inverse of lower: it turns the runs of marks into masked marks.
func raise(region space.Region) space.Region {
	raised := make(space.Region, len(region))
	for i, box := range region {
		raised[i] = forget(box, markFields)
		for _, t := range box {
			if fieldOf(t.Dim)&markFields == 0 {
				continue
			}
			mark := ruleset.Mark
			if fieldOf(t.Dim) == fieldOf(ruleset.ConnMark) {
				mark = ruleset.ConnMark
			}
			run := runOf(t.Dim)
			shifted := func(set space.Set) (values space.Set) {
				for _, i := range set {
					values = append(values, space.Range(i.Lo.Low<<run.shift, i.Hi.Low<<run.shift)...)
				}
				return values
			}
			// Values that the mask rules out count with the longer side, so that "all but
			// one" stays that.
			dim := ruleset.Masked(mark, uint32(run.ones()<<run.shift))
			values := shifted(t.Set)
			if others := t.Dim.All().Subtract(t.Set); others.Size() < t.Set.Size() {
				values = dim.All().Subtract(shifted(others))
			}
			raised[i] = raised[i].With(dim, values)
		}
	}
	return raised
}
