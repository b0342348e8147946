package engine

import (
	"cmp"
	"math"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// sortOfChange is what the packets of one Divergence have in common.
type sortOfChange struct {
	place
	shift     Shift
	uncertain bool
	verdicts  [2]ruleset.Verdict
}

// change adds, for each side, the rule that makes it and the last edited rule on the way.
type change struct {
	sortOfChange
	refs, edits [2]Ref
}

// causes is the rules that are to blame, as far as that can be told.
func (ch change) causes() [2]Ref { return cmp.Or(ch.edits, ch.refs) }

// sighting is some of the packets of a pair of ends, with their change.
type sighting struct {
	change
	context space.Box
	pair    pairOfEnds
	region  space.Region
}

// group is the packets with one change.
type group struct {
	change
	region  space.Region
	context space.Box
	example pairOfEnds
	merit   int
}

func groupsOf(sightings []sighting) (groups []*group) {
	byChange := map[change]*group{}
	for _, s := range sightings {
		for _, box := range s.region {
			g := byChange[s.change]
			if g == nil {
				g = &group{change: s.change, context: s.context, merit: math.MinInt}
				byChange[s.change], groups = g, append(groups, g)
			}
			g.region, g.context = append(g.region, forget(box, unknownFields)), g.context.Hull(s.context)
			example := s.pair
			example[1].box, _ = box.Intersect(s.pair[1].box)
			example[0].box = example[1].box
			if merit := example[0].merit() + example[1].merit(); merit > g.merit {
				g.merit, g.example = merit, example
			}
		}
	}
	return groups
}

// divergences joins the groups whose packets are best described together, the gravest first.
func (q *search) divergences(all []*group) (list []Divergence) {
	var sorts []sortOfChange
	bySort := map[sortOfChange][]*group{}
	for _, g := range all {
		if bySort[g.sortOfChange] == nil {
			sorts = append(sorts, g.sortOfChange)
		}
		bySort[g.sortOfChange] = append(bySort[g.sortOfChange], g)
	}
	for _, sort := range sorts {
		for _, together := range q.cluster(bySort[sort]) {
			list = append(list, q.divergence(together))
		}
	}
	slices.SortStableFunc(list, func(x, y Divergence) int { return cmp.Compare(x.Shift, y.Shift) })
	return list
}

// cluster puts the groups together that have a cause in common, or a box once all boxes
// are merged. So fifty addresses that leave a block list are one region.
func (q *search) cluster(all []*group) (clusters [][]*group) {
	leaders := indexes(len(all))
	leader := func(i int) int {
		for leaders[i] != i {
			i, leaders[i] = leaders[i], leaders[leaders[i]]
		}
		return i
	}
	join := func(i, j int) {
		i, j = leader(i), leader(j)
		leaders[max(i, j)] = min(i, j)
	}
	var boxes space.Region
	var owners []int
	byCause := map[Ref]int{}
	for i, g := range all {
		for _, cause := range g.causes() {
			if earlier, ok := byCause[cause]; ok && cause.Chain != nil {
				join(earlier, i)
			}
			byCause[cause] = i
		}
		g.region = g.region.Merge()
		boxes, owners = append(boxes, g.region...), append(owners, slices.Repeat([]int{i}, len(g.region))...)
	}
	q.begin(nil)
	index := space.NewIndex(boxes)
	for _, merged := range boxes.Merge() {
		first := -1
		index.Find(merged, 0, len(boxes), func(i int) bool {
			if first < 0 {
				first = owners[i]
			}
			join(first, owners[i])
			return !q.spend(1)
		})
	}
	places := map[int]int{}
	for i, g := range all {
		if leader(i) == i {
			places[i], clusters = len(clusters), append(clusters, nil)
		}
		clusters[places[leader(i)]] = append(clusters[places[leader(i)]], g)
	}
	return clusters
}

func (q *search) divergence(together []*group) Divergence {
	best := slices.MaxFunc(together, func(a, b *group) int { return cmp.Compare(a.merit, b.merit) })
	d := Divergence{
		Shift: best.shift, Uncertain: best.uncertain, Family: best.family, Hook: best.hook, Device: best.device,
		Context: best.context, Old: best.example[0].way(best.hook), New: best.example[1].way(best.hook),
		OldEdit: refOrNil(best.edits[0]), NewEdit: refOrNil(best.edits[1]),
	}
	if d.Shift == OtherEffects {
		d.OldEffect, d.NewEffect = refOrNil(best.refs[0]), refOrNil(best.refs[1])
	}
	listed := []map[Ref]bool{{{}: true}, {{}: true}}
	for _, g := range together {
		d.Region, d.Context = append(d.Region, g.region...), d.Context.Hull(g.context)
		for side, rules := range []*[]Ref{&d.OldRules, &d.NewRules} {
			if ref := g.refs[side]; !listed[side][ref] {
				listed[side][ref], *rules = true, append(*rules, ref)
			}
		}
	}
	d.Region = q.plain(d.Region, d.Context)
	return d
}
