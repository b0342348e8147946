package space

import (
	"encoding/binary"
	"slices"
)

// Region is a union of boxes, which may overlap. The nil Region is empty.
type Region []Box

// Where is the region that satisfies all the terms: one box, or none.
func Where(terms ...Term) Region {
	if box, ok := NewBox(terms...); ok {
		return Region{box}
	}
	return nil
}

// Intersect is the points in both r and s.
func (r Region) Intersect(s Region) Region {
	var both Region
	for _, b := range r {
		for _, c := range s {
			if box, ok := b.Intersect(c); ok {
				both = append(both, box)
			}
		}
	}
	return both
}

// Overlaps reports whether r and b share a point.
func (r Region) Overlaps(b Box) bool { return slices.ContainsFunc(r, b.Overlaps) }

// Subtract is the points of r outside s. It takes away one box of s after
// another, and gives up, reporting false, once it holds more than limit boxes.
func (r Region) Subtract(s Region, limit int) (Region, bool) {
	for _, c := range s {
		first := slices.IndexFunc(r, c.Overlaps)
		if first < 0 {
			continue
		}
		rest := append(make(Region, 0, len(r)+len(c)), r[:first]...)
		for _, b := range r[first:] {
			if b.Overlaps(c) {
				rest = append(rest, b.Subtract(c)...)
			} else {
				rest = append(rest, b)
			}
		}
		if r = rest; len(r) > limit {
			return nil, false
		}
	}
	return r, true
}

// Complement is the points outside r, with the limit of Subtract.
func (r Region) Complement(limit int) (Region, bool) { return Region{nil}.Subtract(r, limit) }

// Merge is r with boxes that differ in one dimension alone joined, until no two
// do. Disjoint boxes stay disjoint.
func (r Region) Merge() Region {
	if len(r) < 2 {
		return r
	}
	var dims []Dim
	for _, b := range r {
		for _, t := range b {
			if !slices.Contains(dims, t.Dim) {
				dims = append(dims, t.Dim)
			}
		}
	}
	slices.Sort(dims)
	for {
		before := len(r)
		for _, d := range slices.Backward(dims) {
			r = r.mergeAlong(d)
		}
		if len(r) == before {
			return r
		}
	}
}

func (r Region) mergeAlong(d Dim) Region {
	var (
		merged Region
		joined [][]Interval
		key    []byte
	)
	groups := make(map[string]int, len(r))
	for _, b := range r {
		key = key[:0]
		for _, t := range b {
			if t.Dim != d {
				key = t.appendKey(key)
			}
		}
		if at, ok := groups[string(key)]; ok {
			joined[at] = append(joined[at], b.Get(d)...)
			continue
		}
		groups[string(key)] = len(merged)
		merged, joined = append(merged, b), append(joined, nil)
	}
	for at, more := range joined {
		if more != nil {
			merged[at] = merged[at].With(d, merged[at].Get(d).Union(more))
		}
	}
	return merged
}

// AppendKey appends bytes that are equal exactly for equal boxes.
func (b Box) AppendKey(key []byte) []byte {
	key = binary.AppendUvarint(key, uint64(len(b)))
	for _, t := range b {
		key = t.appendKey(key)
	}
	return key
}

func (t Term) appendKey(key []byte) []byte {
	key = binary.AppendUvarint(key, uint64(t.Dim))
	key = binary.AppendUvarint(key, uint64(len(t.Set)))
	for _, i := range t.Set {
		for _, word := range [...]uint64{i.Lo.High, i.Lo.Low, i.Hi.High, i.Hi.Low} {
			key = binary.AppendUvarint(key, word)
		}
	}
	return key
}
