package space

import (
	"cmp"
	"math/bits"
	"slices"
)

const (
	// Below indexFrom boxes a plain scan is as fast.
	indexFrom = 48
	maxAxes   = 8
	maxCuts   = 255
)

// Index finds the boxes of a fixed list that overlap a given box.
type Index struct {
	boxes []Box
	axes  []axis
	// outlines holds, box by box, a rough hull on each axis. It is compact, so that most
	// boxes that the buckets let through are ruled out without a look at them.
	outlines []outline
	// hidden has a bit for each box that is never found.
	hidden []uint64
}

// outline is an interval cut down to the top 64 bits of its dimension.
type outline struct{ lo, hi uint64 }

func outlineOf(i Interval, d Dim) outline {
	if d.Width() > 64 {
		return outline{i.Lo.High, i.Hi.High}
	}
	return outline{i.Lo.Low, i.Hi.Low}
}

// axis divides one dimension into buckets. Row k of begun has a bit for each box
// that begins in bucket k or below, and row k of open one for each box that ends
// in bucket k or above. One AND of two rows rules out most boxes.
type axis struct {
	dim         Dim
	cuts        []Value
	begun, open [][]uint64
	// notBegun and closed count the bits that those rows lack.
	notBegun, closed []int
}

// NewIndex indexes boxes, which must not change afterwards.
func NewIndex(boxes []Box) *Index {
	index := &Index{boxes: boxes}
	if len(boxes) < indexFrom {
		return index
	}
	uses := map[Dim]int{}
	for _, b := range boxes {
		for _, t := range b {
			uses[t.Dim]++
		}
	}
	var dims []Dim
	for d, n := range uses {
		if n >= len(boxes)/16 {
			dims = append(dims, d)
		}
	}
	// Wide dimensions tell boxes apart best.
	slices.SortFunc(dims, func(a, b Dim) int {
		return cmp.Or(cmp.Compare(uses[b]*min(b.Width(), 32), uses[a]*min(a.Width(), 32)), cmp.Compare(a, b))
	})
	for _, d := range dims[:min(len(dims), maxAxes)] {
		if a := newAxis(d, boxes); len(a.cuts) > 0 {
			index.axes = append(index.axes, a)
		}
	}
	index.outlines = make([]outline, 0, len(boxes)*len(index.axes))
	for _, b := range boxes {
		for _, a := range index.axes {
			index.outlines = append(index.outlines, outlineOf(b.Get(a.dim).hull(), a.dim))
		}
	}
	return index
}

// Except is x without the boxes at the positions that hide selects.
func (x *Index) Except(hide func(int) bool) *Index {
	rest := *x
	rest.hidden = make([]uint64, (len(x.boxes)+63)/64)
	copy(rest.hidden, x.hidden)
	for i := range x.boxes {
		if hide(i) {
			rest.hidden[i/64] |= 1 << (i % 64)
		}
	}
	return &rest
}

func newAxis(d Dim, boxes []Box) axis {
	a := axis{dim: d}
	var edges []Value
	for i := 0; i < len(boxes); i += 1 + len(boxes)/(16*maxCuts) {
		if b := boxes[i]; b.Confines(d) {
			hull := b.Get(d).hull()
			edges = append(edges, hull.Lo, hull.Hi.Next())
		}
	}
	slices.SortFunc(edges, Value.Compare)
	edges = slices.Compact(edges)
	for i := 0; i < len(edges); i += 1 + len(edges)/maxCuts {
		a.cuts = append(a.cuts, edges[i])
	}

	buckets, words := len(a.cuts)+1, (len(boxes)+63)/64
	rows := slices.Collect(slices.Chunk(make([]uint64, 2*buckets*words), words))
	a.begun, a.open = rows[:buckets], rows[buckets:]
	for i, b := range boxes {
		hull := b.Get(d).hull()
		a.begun[a.bucket(hull.Lo)][i/64] |= 1 << (i % 64)
		a.open[a.bucket(hull.Hi)][i/64] |= 1 << (i % 64)
	}
	for k := 1; k < buckets; k++ {
		for w := range words {
			a.begun[k][w] |= a.begun[k-1][w]
			a.open[buckets-1-k][w] |= a.open[buckets-k][w]
		}
	}
	for k := range buckets {
		a.notBegun, a.closed = append(a.notBegun, len(boxes)-ones(a.begun[k])), append(a.closed, len(boxes)-ones(a.open[k]))
	}
	return a
}

func ones(row []uint64) (n int) {
	for _, word := range row {
		n += bits.OnesCount64(word)
	}
	return n
}

func (s Set) hull() Interval { return Interval{s[0].Lo, s[len(s)-1].Hi} }

// bucket is the number of cuts at or below v.
func (a *axis) bucket(v Value) int {
	lo, hi := 0, len(a.cuts)
	for lo < hi {
		if mid := (lo + hi) / 2; v.Less(a.cuts[mid]) {
			hi = mid
		} else {
			lo = mid + 1
		}
	}
	return lo
}

// filter is what one axis asks of a box: to begin by one value and to end no sooner
// than another.
type filter struct {
	axis        int
	by, until   uint64
	begun, open []uint64
	// share is the part of all boxes that the rows let through.
	share float64
}

// Find calls stop, in order, with each position from from up to but not including
// to whose box overlaps b. It ends, and reports true, as soon as stop does.
func (x *Index) Find(b Box, from, to int, stop func(int) bool) bool {
	filters := make([]filter, 0, maxAxes)
	for i := 0; i < len(x.axes) && to-from >= indexFrom/4; i++ {
		if a := &x.axes[i]; b.Confines(a.dim) {
			hull := b.Get(a.dim).hull()
			o := outlineOf(hull, a.dim)
			lo, hi := a.bucket(hull.Lo), a.bucket(hull.Hi)
			share := 1 - float64(a.notBegun[hi]+a.closed[lo])/float64(len(x.boxes))
			filters = append(filters, filter{i, o.hi, o.lo, a.begun[hi], a.open[lo], share})
			for at := len(filters) - 1; at > 0 && share < filters[at-1].share; at-- {
				filters[at], filters[at-1] = filters[at-1], filters[at]
			}
		}
	}
	// Reading a pair of rows costs as much as looking at one outline in 300.
	worthwhile := 0
	for left := 1.0; worthwhile < len(filters) && left*(1-filters[worthwhile].share) > 1.0/300; worthwhile++ {
		left *= filters[worthwhile].share
	}
	// Rows are combined a block at a time: tight loops, and an early stop still saves work.
	var block [64]uint64
	for first, end := from/64, (to+63)/64; first < end && from < to; first += len(block) {
		words := block[:min(len(block), end-first)]
		x.combine(words, first, filters[:worthwhile])
		for w, word := range words {
			for ; word != 0; word &= word - 1 {
				i := (first+w)*64 + bits.TrailingZeros64(word)
				if i >= to {
					return false
				}
				if i >= from && x.passes(i, filters) && b.Overlaps(x.boxes[i]) && stop(i) {
					return true
				}
			}
		}
	}
	return false
}

func (x *Index) combine(words []uint64, first int, filters []filter) {
	for w := range words {
		words[w] = ^uint64(0)
	}
	if x.hidden != nil {
		for w, hidden := range x.hidden[first:][:len(words)] {
			words[w] = ^hidden
		}
	}
	for i := range filters {
		begun, open := filters[i].begun[first:][:len(words)], filters[i].open[first:][:len(words)]
		var left uint64
		for w := range words {
			words[w] &= begun[w] & open[w]
			left |= words[w]
		}
		if left == 0 {
			return
		}
	}
}

func (x *Index) passes(i int, filters []filter) bool {
	for f := range filters {
		if o := x.outlines[i*len(x.axes)+filters[f].axis]; o.lo > filters[f].by || o.hi < filters[f].until {
			return false
		}
	}
	return true
}
