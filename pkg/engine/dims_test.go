package engine

import (
	"math/rand/v2"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

func TestMaskedMarksLowerExactly(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	for range 500 {
		shift := []int{0, 13, 26}[rng.IntN(3)]
		random := func() uint64 { return rng.Uint64N(64) << shift }
		mask := []uint32{uint32(random()), ^uint32(0)}[rng.IntN(2)]
		test := space.Term{Dim: ruleset.Masked(ruleset.Mark, mask), Set: space.Range(random(), random()).Union(space.Of(random()))}
		if rng.IntN(2) == 0 {
			test.Set = test.Dim.All().Subtract(test.Set)
		}
		d := newDimensions()
		d.note(test.Dim)
		d.note(ruleset.Masked(ruleset.Mark, uint32(random())))
		lowered := d.lower(space.Where(test), false)

		for n := range uint64(64) {
			for _, mark := range []uint32{uint32(n << shift), uint32(n<<shift - 1), rng.Uint32()} {
				var point space.Box
				for _, run := range d.runs(ruleset.Mark) {
					point = point.With(run.dim, space.Of(uint64(mark)>>run.shift&run.ones()))
				}
				if got := markIn(point, ruleset.Mark); got != mark {
					t.Fatalf("the runs of %#x make %#x", mark, got)
				}
				if want := test.Set.Has(space.V(uint64(mark & mask))); lowered.Overlaps(point) != want {
					t.Fatalf("%#x & %#x in %v: want %v", mark, mask, test.Set, want)
				}
			}
		}
	}
}
