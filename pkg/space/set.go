package space

import "slices"

// Set is a sorted list of intervals that neither overlap nor touch, so equal
// sets have equal lists. The nil Set is empty.
type Set []Interval

// Of is the set of the given numbers.
func Of(numbers ...uint64) Set {
	intervals := make([]Interval, len(numbers))
	for i, n := range numbers {
		intervals[i] = Interval{V(n), V(n)}
	}
	return Normalize(intervals)
}

// Range is the set of the numbers from lo to hi, empty if hi < lo.
func Range(lo, hi uint64) Set {
	if hi < lo {
		return nil
	}
	return Set{{V(lo), V(hi)}}
}

// Normalize makes a set of intervals in any order, and drops reversed ones.
// It takes over the slice.
func Normalize(intervals []Interval) Set {
	slices.SortFunc(intervals, func(a, b Interval) int { return a.Lo.Compare(b.Lo) })
	set := intervals[:0]
	for _, next := range intervals {
		last := len(set) - 1
		switch {
		case next.Hi.Less(next.Lo):
		case last >= 0 && (!set[last].Hi.Less(next.Lo) || set[last].Hi.Next() == next.Lo):
			set[last].Hi = greater(set[last].Hi, next.Hi)
		default:
			set = append(set, next)
		}
	}
	return set
}

// from drops the intervals that end below v. Bisection keeps an operation
// between a small set and a huge one cheap.
func (s Set) from(v Value) Set {
	if len(s) == 0 || !s[0].Hi.Less(v) {
		return s
	}
	lo, hi := 1, len(s)
	for lo < hi {
		if mid := (lo + hi) / 2; s[mid].Hi.Less(v) {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return s[lo:]
}

// Has reports whether v is in s.
func (s Set) Has(v Value) bool {
	s = s.from(v)
	return len(s) > 0 && !v.Less(s[0].Lo)
}

// Equal reports whether s and t hold the same values.
func (s Set) Equal(t Set) bool { return slices.Equal(s, t) }

// Overlaps reports whether s and t share a value.
func (s Set) Overlaps(t Set) bool {
	for len(s) > 0 && len(t) > 0 {
		switch {
		case s[0].Hi.Less(t[0].Lo):
			s = s.from(t[0].Lo)
		case t[0].Hi.Less(s[0].Lo):
			t = t.from(s[0].Lo)
		default:
			return true
		}
	}
	return false
}

// Contains reports whether every value of t is in s.
func (s Set) Contains(t Set) bool {
	for len(t) > 0 {
		s = s.from(t[0].Lo)
		if len(s) == 0 || t[0].Lo.Less(s[0].Lo) || s[0].Hi.Less(t[0].Hi) {
			return false
		}
		if !s[0].Hi.Less(t[len(t)-1].Hi) {
			return true
		}
		t = t[1:]
	}
	return true
}

// Intersect is the values in both s and t.
func (s Set) Intersect(t Set) Set {
	if t.Contains(s) {
		return s
	}
	if s.Contains(t) {
		return t
	}
	var both Set
	for len(s) > 0 && len(t) > 0 {
		switch {
		case s[0].Hi.Less(t[0].Lo):
			s = s.from(t[0].Lo)
		case t[0].Hi.Less(s[0].Lo):
			t = t.from(s[0].Lo)
		default:
			both = append(both, Interval{greater(s[0].Lo, t[0].Lo), lesser(s[0].Hi, t[0].Hi)})
			if s[0].Hi.Less(t[0].Hi) {
				s = s[1:]
			} else {
				t = t[1:]
			}
		}
	}
	return both
}

// Subtract is the values in s that are not in t.
func (s Set) Subtract(t Set) Set {
	var rest Set
intervals:
	for _, open := range s {
		for t = t.from(open.Lo); len(t) > 0 && !open.Hi.Less(t[0].Lo); t = t[1:] {
			if open.Lo.Less(t[0].Lo) {
				rest = append(rest, Interval{open.Lo, t[0].Lo.Prev()})
			}
			if !t[0].Hi.Less(open.Hi) {
				continue intervals
			}
			open.Lo = t[0].Hi.Next()
		}
		rest = append(rest, open)
	}
	return rest
}

// Union is the values in s or t.
func (s Set) Union(t Set) Set { return Normalize(slices.Concat(s, t)) }

// Pick is a value of s, which must not be empty. Random seeds give scattered values.
func (s Set) Pick(seed uint64) Value {
	i := s[(seed>>40)%uint64(len(s))]
	span := i.Hi.minus(i.Lo)
	if span.High == 0 && span.Low < 1<<64-1 {
		return i.Hi.minus(V(seed % (span.Low + 1)))
	}
	return i.Hi.minus(Value{seed % max(span.High, 1), seed})
}

// Size is the number of values in s, rounded.
func (s Set) Size() float64 {
	var size float64
	for _, i := range s {
		size += i.size()
	}
	return size
}

// sharedSize is the size of the intersection of s and t.
func (s Set) sharedSize(t Set) float64 {
	if len(t) < len(s) {
		s, t = t, s
	}
	var size float64
	for _, i := range s {
		t = t.from(i.Lo)
		for _, j := range t {
			if i.Hi.Less(j.Lo) {
				break
			}
			size += Interval{greater(i.Lo, j.Lo), lesser(i.Hi, j.Hi)}.size()
		}
	}
	return size
}
