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
}

// axis divides one dimension into buckets. Row k of begun has a bit for each box
// that begins in bucket k or below, and row k of open one for each box that ends
// in bucket k or above. One AND of two rows rules out most boxes.
type axis struct {
	dim         Dim
	cuts        []Value
	begun, open [][]uint64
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
	return index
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
	return a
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

// Find calls stop, in order, with each position from from up to but not including
// to whose box overlaps b. It ends, and reports true, as soon as stop does.
func (x *Index) Find(b Box, from, to int, stop func(int) bool) bool {
	if len(x.axes) == 0 || to-from < indexFrom/4 {
		for i := from; i < to; i++ {
			if b.Overlaps(x.boxes[i]) && stop(i) {
				return true
			}
		}
		return false
	}
	rows := make([][]uint64, 0, 2*maxAxes)
	for i := range x.axes {
		if a := &x.axes[i]; b.Confines(a.dim) {
			hull := b.Get(a.dim).hull()
			rows = append(rows, a.begun[a.bucket(hull.Hi)], a.open[a.bucket(hull.Lo)])
		}
	}
	for w := from / 64; w*64 < to; w++ {
		word := ^uint64(0)
		for r := 0; r+1 < len(rows) && word != 0; r += 2 {
			word &= rows[r][w] & rows[r+1][w]
		}
		for ; word != 0; word &= word - 1 {
			i := w*64 + bits.TrailingZeros64(word)
			if i >= from && i < to && b.Overlaps(x.boxes[i]) && stop(i) {
				return true
			}
		}
	}
	return false
}
