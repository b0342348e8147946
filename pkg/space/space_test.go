package space

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// The tests work in three dimensions of three bits, small enough to try every point.
var testDims = []Dim{NewDim(1, 3), NewDim(2, 3), NewDim(3, 3)}

type point [3]uint64

func eachPoint(visit func(point)) {
	for n := range uint64(512) {
		visit(point{n & 7, n >> 3 & 7, n >> 6})
	}
}

func (b Box) holds(p point) bool {
	for i, d := range testDims {
		if !b.Get(d).Has(V(p[i])) {
			return false
		}
	}
	return true
}

func (r Region) count(p point) (n int) {
	for _, b := range r {
		if b.holds(p) {
			n++
		}
	}
	return n
}

// setOf is the set whose members are base plus the positions of the bits in members.
func setOf(base Value, members uint8) Set {
	var intervals []Interval
	for v := base; members != 0; members, v = members>>1, v.Next() {
		if members&1 != 0 {
			intervals = append(intervals, Interval{v, v})
		}
	}
	return Normalize(intervals)
}

func randomBox(rng *rand.Rand) Box {
	var terms []Term
	for _, d := range testDims {
		switch lo := rng.Uint64N(8); rng.IntN(3) {
		case 0:
			terms = append(terms, Term{d, setOf(Value{}, uint8(1+rng.IntN(255)))})
		case 1:
			terms = append(terms, Term{d, Range(lo, lo+rng.Uint64N(8-lo))})
		}
	}
	rng.Shuffle(len(terms), func(i, j int) { terms[i], terms[j] = terms[j], terms[i] })
	box, _ := NewBox(terms...)
	return box
}

func randomRegion(rng *rand.Rand, most int) (r Region) {
	for range rng.IntN(most + 1) {
		r = append(r, randomBox(rng))
	}
	return r
}

func TestSetOperationsAgreeWithBits(t *testing.T) {
	// At zero, across the carry between the words, and at the very top.
	for _, base := range []Value{{}, {Low: 1<<64 - 4}, {1<<64 - 1, 1<<64 - 8}} {
		for pair := range 1 << 16 {
			x, y := uint8(pair), uint8(pair>>8)
			s, u := setOf(base, x), setOf(base, y)
			if !s.Intersect(u).Equal(setOf(base, x&y)) || !s.Union(u).Equal(setOf(base, x|y)) ||
				!s.Subtract(u).Equal(setOf(base, x&^y)) || s.Overlaps(u) != (x&y != 0) || s.Contains(u) != (y&^x == 0) ||
				s.sharedSize(u) != setOf(base, x&y).Size() {
				t.Fatalf("wrong result for %v and %v", s, u)
			}
		}
	}
}

func TestBoxOperationsAgreeWithPoints(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		b, c := randomBox(rng), randomBox(rng)
		both, meet := b.Intersect(c)
		rest, hull := Region(b.Subtract(c)), b.Hull(c)
		var inB, inBoth int
		eachPoint(func(p point) {
			if b.holds(p) {
				inB++
			}
			if b.holds(p) && c.holds(p) {
				inBoth++
			}
			if (meet && both.holds(p)) != (b.holds(p) && c.holds(p)) ||
				rest.count(p) > 1 || (rest.count(p) == 1) != (b.holds(p) && !c.holds(p)) ||
				!hull.holds(p) && (b.holds(p) || c.holds(p)) {
				t.Fatalf("wrong at %v for %v and %v", p, b, c)
			}
		})
		share := b.Share(c) * float64(inB)
		if b.Overlaps(c) != (inBoth > 0) || c.Contains(b) != (inBoth == inB) || share < float64(inBoth)-0.01 || share > float64(inBoth)+0.01 ||
			meet && len(b.Overhang(c, nil)) != len(rest) || b.Equal(c) != slices.Equal(b.AppendKey(nil), c.AppendKey(nil)) {
			t.Fatalf("wrong relation of %v and %v", b, c)
		}
	}
}

func TestRegionOperationsAgreeWithPoints(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for range 500 {
		r, s := randomRegion(rng, 4), randomRegion(rng, 4)
		rest, _ := r.Subtract(s, 1000)
		outside, _ := r.Complement(1000)
		merged, both := outside.Merge(), r.Intersect(s)
		eachPoint(func(p point) {
			inR, inS := r.count(p) > 0, s.count(p) > 0
			if (rest.count(p) > 0) != (inR && !inS) || (both.count(p) > 0) != (inR && inS) ||
				outside.count(p) > 1 || (outside.count(p) == 1) == inR || merged.count(p) != outside.count(p) {
				t.Fatalf("wrong at %v for %v and %v", p, r, s)
			}
		})
	}
}

func TestSubtractGivesUpAtItsLimit(t *testing.T) {
	corner := Where(Term{testDims[0], Of(1)}, Term{testDims[1], Of(1)}, Term{testDims[2], Of(1)})
	if _, ok := corner.Complement(2); ok {
		t.Error("three boxes passed a limit of two")
	}
	if rest, ok := corner.Complement(3); !ok || len(rest) != 3 {
		t.Errorf("got %v, %v, want three boxes", rest, ok)
	}
}

func TestIndexFindsExactlyTheOverlaps(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	wide := NewDim(9, 128)
	random := func() Box {
		lo := Value{rng.Uint64N(500), rng.Uint64()}
		hi := Value{lo.High + rng.Uint64N(9) + 1, rng.Uint64()}
		return randomBox(rng).With(wide, []Set{{{lo, hi}}, {{lo, Ones(128)}}, wide.All()}[rng.IntN(3)])
	}
	for _, n := range []int{0, 5, 64, 65, 3000} {
		boxes := make([]Box, n)
		for i := range boxes {
			boxes[i] = random()
		}
		index := NewIndex(boxes)
		for range 200 {
			query, from := random(), rng.IntN(n+1)
			to := from + rng.IntN(n-from+1)
			var got, want, odd []int
			index.Find(query, from, to, func(i int) bool { got = append(got, i); return false })
			for i := from; i < to; i++ {
				if boxes[i].Overlaps(query) {
					want = append(want, i)
				}
			}
			index.Except(func(i int) bool { return i%2 == 0 }).Find(query, from, to, func(i int) bool { odd = append(odd, i); return false })
			var near Near
			var remembered []int
			near.Focus(index, query.Hull(random()))
			near.Find(index, query, from, to, func(i int) bool { remembered = append(remembered, i); return false })
			if !slices.Equal(got, want) || !slices.Equal(remembered, want) || !slices.Equal(odd, slices.DeleteFunc(slices.Clone(want), func(i int) bool { return i%2 == 0 })) {
				t.Fatalf("%d boxes, %d..%d: got %v, want %v", n, from, to, got, want)
			}
		}
	}
}

func TestBlocks(t *testing.T) {
	block := Block(Value{0xff, 0x1234}, 68)
	if want := (Interval{Value{0xf0, 0}, Value{0xff, 1<<64 - 1}}); block != want {
		t.Errorf("got %v, want %v", block, want)
	}
	if free, ok := block.FreeBits(); !ok || free != 68 {
		t.Errorf("got %d free bits, %v", free, ok)
	}
	if _, ok := (Interval{V(1), V(2)}).FreeBits(); ok {
		t.Error("1-2 is no block")
	}
}
