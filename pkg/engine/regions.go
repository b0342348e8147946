package engine

import (
	"math"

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
