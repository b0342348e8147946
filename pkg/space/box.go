package space

import (
	"cmp"
	"slices"
)

// Dim names a dimension. Its low byte is the width of its values in bits and
// the rest is the caller's to choose. Boxes are cut in the order of their Dims.
type Dim uint64

// NewDim is the dimension with the given number, of at most 56 bits, and width.
func NewDim(number uint64, width int) Dim { return Dim(number<<8 | uint64(width)) }

// Width is the number of bits in a value of d.
func (d Dim) Width() int { return int(d & 0xff) }

var domains = func() (all [129]Set) {
	for width := range all {
		all[width] = Set{{Hi: Ones(width)}}
	}
	return all
}()

// All is every value of d.
func (d Dim) All() Set { return domains[d.Width()] }

// Term confines one dimension to a set.
type Term struct {
	Dim Dim
	Set Set
}

// Box is the points that satisfy all its terms. Terms are sorted by dimension,
// and none is empty or whole. So a box is never empty, and the nil Box is the
// whole space.
type Box []Term

// NewBox is the box of the points that satisfy all the terms, which may come in
// any order and repeat a dimension. It reports false if there is no such point.
func NewBox(terms ...Term) (Box, bool) {
	box := make(Box, 0, len(terms))
	for _, t := range terms {
		at, found := box.find(t.Dim)
		set := box.Get(t.Dim).Intersect(t.Set)
		switch {
		case len(set) == 0:
			return nil, false
		case found:
			box[at].Set = set
		case !set.Equal(t.Dim.All()):
			box = slices.Insert(box, at, Term{t.Dim, set})
		}
	}
	return box, true
}

func (b Box) find(d Dim) (int, bool) {
	if len(b) > 32 {
		return slices.BinarySearchFunc(b, d, func(t Term, d Dim) int { return cmp.Compare(t.Dim, d) })
	}
	for i := range b {
		if b[i].Dim >= d {
			return i, b[i].Dim == d
		}
	}
	return len(b), false
}

// Get is the values that b allows in d.
func (b Box) Get(d Dim) Set {
	if at, found := b.find(d); found {
		return b[at].Set
	}
	return d.All()
}

// Confines reports whether b rules out some value of d.
func (b Box) Confines(d Dim) bool {
	_, found := b.find(d)
	return found
}

// With is b with the values of d replaced by set, which must not be empty.
func (b Box) With(d Dim, set Set) Box {
	at, found := b.find(d)
	with := append(make(Box, 0, len(b)+1), b[:at]...)
	if !set.Equal(d.All()) {
		with = append(with, Term{d, set})
	}
	if found {
		at++
	}
	return append(with, b[at:]...)
}

// Without is b, opened up in the dimensions that free selects.
func (b Box) Without(free func(Dim) bool) Box {
	selected := func(t Term) bool { return free(t.Dim) }
	if !slices.ContainsFunc(b, selected) {
		return b
	}
	return slices.DeleteFunc(slices.Clone(b), selected)
}

// Equal reports whether b and c hold the same points.
func (b Box) Equal(c Box) bool {
	return slices.EqualFunc(b, c, func(s, t Term) bool { return s.Dim == t.Dim && s.Set.Equal(t.Set) })
}

// Overlaps reports whether b and c share a point.
func (b Box) Overlaps(c Box) bool {
	for i, j := 0, 0; i < len(b) && j < len(c); {
		switch {
		case b[i].Dim < c[j].Dim:
			i++
		case b[i].Dim > c[j].Dim:
			j++
		case !b[i].Set.Overlaps(c[j].Set):
			return false
		default:
			i++
			j++
		}
	}
	return true
}

// Contains reports whether every point of c is in b.
func (b Box) Contains(c Box) bool {
	j := 0
	for i := range b {
		for j < len(c) && c[j].Dim < b[i].Dim {
			j++
		}
		if j == len(c) || c[j].Dim != b[i].Dim || !b[i].Set.Contains(c[j].Set) {
			return false
		}
	}
	return true
}

// Intersect is the points in both b and c. It reports false if there are none.
func (b Box) Intersect(c Box) (Box, bool) {
	switch {
	case c.Contains(b):
		return b, true
	case b.Contains(c):
		return c, true
	case !b.Overlaps(c):
		return nil, false
	}
	both := make(Box, 0, len(b)+len(c)-b.sharedDims(c))
	for len(b) > 0 && len(c) > 0 {
		switch {
		case b[0].Dim < c[0].Dim:
			both, b = append(both, b[0]), b[1:]
		case b[0].Dim > c[0].Dim:
			both, c = append(both, c[0]), c[1:]
		default:
			both = append(both, Term{b[0].Dim, b[0].Set.Intersect(c[0].Set)})
			b, c = b[1:], c[1:]
		}
	}
	return append(append(both, b...), c...), true
}

func (b Box) sharedDims(c Box) (n int) {
	for _, t := range b {
		for len(c) > 0 && c[0].Dim < t.Dim {
			c = c[1:]
		}
		if len(c) > 0 && c[0].Dim == t.Dim {
			n++
		}
	}
	return n
}

// Subtract is the points of b outside c, as disjoint boxes: one for each
// dimension in which b sticks out. Each lies inside c in all earlier dimensions.
//
//	+---+-------+---+
//	|   |   2   |   |
//	| 1 +-------+ 1 |
//	|   |   c   |   |
//	|   +-------+   |
//	|   |   2   |   |
//	+---+-------+---+
func (b Box) Subtract(c Box) []Box {
	if !b.Overlaps(c) {
		return []Box{b}
	}
	var pieces []Box
	for i, t := range c {
		own := b.Get(t.Dim)
		if t.Set.Contains(own) {
			continue
		}
		pieces = append(pieces, b.With(t.Dim, own.Subtract(t.Set)))
		if i < len(c)-1 {
			b = b.With(t.Dim, own.Intersect(t.Set))
		}
	}
	return pieces
}

// Overhang lists the terms of c that do not hold for all of b, after the given
// ones. If there are none, c contains b. If there is one, b less c is one box.
func (b Box) Overhang(c Box, terms []Term) []Term {
	j := 0
	for _, t := range c {
		for j < len(b) && b[j].Dim < t.Dim {
			j++
		}
		if j == len(b) || b[j].Dim != t.Dim || !t.Set.Contains(b[j].Set) {
			terms = append(terms, t)
		}
	}
	return terms
}

// Share is the part of b's volume that lies in c, from 0 to 1.
func (b Box) Share(c Box) float64 {
	share := 1.0
	for _, t := range c {
		own := b.Get(t.Dim)
		share *= own.sharedSize(t.Set) / own.Size()
	}
	return share
}

// RoughShare is Share with the gaps in all sets filled, in constant time for each term.
func (b Box) RoughShare(c Box) float64 {
	share := 1.0
	for _, t := range c {
		own, other := b.Get(t.Dim).hull(), t.Set.hull()
		share *= Interval{greater(own.Lo, other.Lo), lesser(own.Hi, other.Hi)}.size() / own.size()
	}
	return share
}

// Hull is the smallest box that contains b and c.
func (b Box) Hull(c Box) Box {
	var hull Box
	for _, t := range b {
		if set := t.Set.Union(c.Get(t.Dim)); !set.Equal(t.Dim.All()) {
			hull = append(hull, Term{t.Dim, set})
		}
	}
	return hull
}
