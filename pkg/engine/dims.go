package engine

import (
	"math/bits"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// fields is a set of packet fields, one bit each. All unknown answers share the
// top bit, and all runs of a mark share that mark's.
type fields uint64

const (
	// Field numbers count in steps of the first field's Dim, its width aside.
	fieldStep = ruleset.Version &^ 0xff
	// Dimensions from firstUnknown up hold the answers of opaque matches.
	firstUnknown = 63 * fieldStep

	unknownFields fields = 1 << 63
	// whim holds what a statement that is not understood chooses to do.
	whim = firstUnknown | 32
)

var (
	markFields      = fieldsOf(ruleset.Mark, ruleset.ConnMark)
	conntrackFields = fieldsOf(ruleset.State, ruleset.DNAT, ruleset.SNAT, ruleset.ConnMark)
	writableFields  = ^fieldsOf(ruleset.Version)
)

func fieldOf(d space.Dim) fields { return 1 << min(d/fieldStep, 63) }

func fieldsOf(dims ...space.Dim) (f fields) {
	for _, d := range dims {
		f |= fieldOf(d)
	}
	return f
}

func fieldsIn(b space.Box) (f fields) {
	for _, t := range b {
		f |= fieldOf(t.Dim)
	}
	return f
}

// forget is b opened up in the fields f.
func forget(b space.Box, f fields) space.Box {
	if f == 0 {
		return b
	}
	return b.Without(func(d space.Dim) bool { return fieldOf(d)&f != 0 })
}

// dimensions maps the tests of one or more rulesets to independent dimensions.
//
// Masked tests of a mark are not independent of each other, and as sets of 32-bit
// values they can have millions of intervals. So each mark is cut into runs of
// bits that no mask divides, and each run is a dimension.
type dimensions struct {
	// edges has, for each mark, a bit set where a run begins.
	edges    map[space.Dim]uint32
	unknowns map[string]space.Dim
	// read and written are the fields that any rule tests or changes.
	read, written fields
}

func newDimensions(rulesets ...*ruleset.Ruleset) *dimensions {
	d := &dimensions{edges: map[space.Dim]uint32{}, unknowns: map[string]space.Dim{}}
	for _, rs := range rulesets {
		for ref := range allRules(rs) {
			d.survey(ref.Rule)
		}
	}
	// An audit takes an interface's index for its name.
	if d.read&fieldsOf(ruleset.InIndex, ruleset.OutIndex) != 0 {
		d.read |= fieldsOf(ruleset.InIface, ruleset.OutIface)
	}
	d.read |= unknownFields
	return d
}

func (d *dimensions) survey(r *ruleset.Rule) {
	for region := range regionsOf(r) {
		for _, box := range region {
			for _, t := range box {
				d.read |= d.note(t.Dim)
			}
		}
	}
	for _, step := range r.Steps {
		if e, ok := step.(ruleset.Effect); ok {
			for _, w := range e.Writes {
				d.written |= d.note(w.Field)
			}
			if e.Reach == ruleset.ChangesAnything {
				d.written |= writableFields
			}
		}
	}
}

func (d *dimensions) note(dim space.Dim) fields {
	if fieldOf(dim)&markFields != 0 {
		mark, mask := ruleset.Unmask(dim)
		d.edges[mark] |= mask ^ mask<<1
	}
	return fieldOf(dim)
}

// unknown is the dimension that holds the answer of an opaque test.
func (d *dimensions) unknown(key string, width int) space.Dim {
	dim, ok := d.unknowns[key]
	if !ok {
		dim = firstUnknown + space.NewDim(uint64(len(d.unknowns)+1), width)
		d.unknowns[key] = dim
	}
	return dim
}

// bitRun is one dimension of a mark: its bits from shift up.
type bitRun struct {
	dim   space.Dim
	shift int
}

func (r bitRun) ones() uint64 { return 1<<r.dim.Width() - 1 }

// A run's Dim is its mark's number, the count of bits above it, and its width.
func runOf(d space.Dim) bitRun { return bitRun{d, 32 - int(d>>8&0xff) - d.Width()} }

// runs lists a mark's runs, the highest first.
func (d *dimensions) runs(mark space.Dim) []bitRun {
	var runs []bitRun
	top := 32
	for edges := d.edges[mark] | 1; edges != 0; {
		shift := bits.Len32(edges) - 1
		runs = append(runs, runOf(mark&^0xff+space.NewDim(uint64(32-top), top-shift)))
		edges, top = edges&^(1<<shift), shift
	}
	return runs
}

// lower rewrites a region's mark tests over runs. With byName, it also takes an
// interface's index for its name.
func (d *dimensions) lower(region space.Region, byName bool) space.Region {
	special := markFields
	if byName {
		special |= fieldsOf(ruleset.InIndex, ruleset.OutIndex)
	}
	if !slices.ContainsFunc(region, func(b space.Box) bool { return fieldsIn(b)&special != 0 }) {
		return region
	}
	var lowered space.Region
	for _, box := range region {
		part := space.Region{forget(box, special)}
		for _, t := range box {
			switch {
			case fieldOf(t.Dim)&special == 0:
			case t.Dim == ruleset.InIndex:
				part = part.Intersect(space.Where(space.Term{Dim: ruleset.InIface, Set: t.Set}))
			case t.Dim == ruleset.OutIndex:
				part = part.Intersect(space.Where(space.Term{Dim: ruleset.OutIface, Set: t.Set}))
			default:
				mark, mask := ruleset.Unmask(t.Dim)
				part = part.Intersect(overRuns(d.runs(mark), mask, t.Set))
			}
		}
		lowered = append(lowered, part...)
	}
	return lowered
}

// overRuns is the disjoint boxes in which the bits of runs, ANDed with mask, make a
// value in set.
func overRuns(runs []bitRun, mask uint32, set space.Set) space.Region {
	if len(set) == 0 {
		return nil
	}
	if len(runs) == 0 {
		return space.Region{nil}
	}
	top, low := runs[0], uint64(1)<<runs[0].shift-1
	below := func(digit uint64) space.Region {
		base := digit << top.shift
		var rest space.Set
		for _, i := range set.Intersect(space.Range(base, base|low)) {
			rest = append(rest, space.Range(i.Lo.Low-base, i.Hi.Low-base)...)
		}
		return overRuns(runs[1:], mask, rest)
	}
	if mask>>top.shift&1 == 0 {
		return below(0)
	}

	// Under most values of the top run, the set holds all or nothing. The others
	// are where its intervals begin and end.
	var touched, edges []space.Interval
	for _, i := range set {
		lo, hi := space.V(i.Lo.Low>>top.shift), space.V(i.Hi.Low>>top.shift)
		touched = append(touched, space.Interval{Lo: lo, Hi: hi})
		if i.Lo.Low&low != 0 {
			edges = append(edges, space.Interval{Lo: lo, Hi: lo})
		}
		if i.Hi.Low&low != low {
			edges = append(edges, space.Interval{Lo: hi, Hi: hi})
		}
	}
	partial := space.Normalize(edges)
	region := space.Where(space.Term{Dim: top.dim, Set: space.Normalize(touched).Subtract(partial)})
	for _, i := range partial {
		for digit := i.Lo.Low; digit <= i.Hi.Low; digit++ {
			region = append(region, space.Where(ruleset.Is(top.dim, digit)).Intersect(below(digit))...)
		}
	}
	return region.Merge()
}
