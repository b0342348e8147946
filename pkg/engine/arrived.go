package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

type scopeKey struct {
	base int
	dim  space.Dim
}

// scopeOf parts an unknown from its namesakes in other tables, whose sets and devices
// are their own: it counts the earlier tables in the passage that test it.
func (f *flow) scopeOf(base int, d space.Dim) int {
	switch {
	case fieldOf(d)&(conntrackFields|unknownFields) != 0 && f.beforeConntrack(f.chains[base]):
		return beforeTracking
	case d < firstUnknown || base == 0:
		return 0
	}
	key := scopeKey{base, d}
	if _, ok := f.scopes[key]; !ok {
		f.scopes[key] = 0
		for _, earlier := range f.chains[:base] {
			if earlier.ref.Table != f.chains[base].ref.Table && earlier.tests(d) {
				f.scopes[key]++
			}
		}
	}
	return f.scopes[key]
}

// tests reports whether a rule in c or below tests a dimension.
func (c *chain) tests(d space.Dim) bool {
	for below := range c.reachable() {
		for _, r := range below.rules {
			if slices.ContainsFunc(slices.Concat(r.entry(), r.matches()), func(test *clause) bool { return test.box.Confines(d) }) {
				return true
			}
		}
	}
	return false
}

// asArrived turns a test of t's present state into one of its box. It reports false
// if a known value fails the test.
func (f *flow) asArrived(t traveller, test space.Box) (space.Box, bool) {
	moved := test
	for _, term := range test {
		from, known := f.valueOf(t.writes, term.Dim, f.scopeOf(t.base, term.Dim))
		if from == term.Dim {
			continue
		}
		moved = moved.With(term.Dim, term.Dim.All())
		if known == nil {
			moved = moved.With(from, term.Set)
		} else if !known.Overlaps(term.Set) {
			return nil, false
		}
	}
	return moved, true
}

// presently is a box that holds t's present state.
func (f *flow) presently(t traveller) space.Box {
	changed := unknownFields
	for h := t.writes; h != nil; h = h.earlier {
		changed |= h.effect.writes
	}
	if f.beforeConntrack(f.chains[t.base]) {
		changed |= conntrackFields
	}
	return forget(t.box, changed)
}
