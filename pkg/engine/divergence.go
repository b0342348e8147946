package engine

import (
	"cmp"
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

// change adds the rule on each side that makes it.
type change struct {
	sortOfChange
	refs [2]Ref
}

// group is the packets with one change.
type group struct {
	change
	region  space.Region
	context space.Box
	example pairOfEnds
	merit   int
}

type groups struct {
	list     []*group
	byChange map[change]*group
}

func (gs *groups) file(ch change, arriving space.Box, pair pairOfEnds, region space.Region) {
	if len(region) == 0 {
		return
	}
	if familyVersions(ch.family) != 0 {
		ch.family = ruleset.Inet
	}
	if gs.byChange == nil {
		gs.byChange = map[change]*group{}
	}
	g := gs.byChange[ch]
	if g == nil {
		g = &group{change: ch, context: arriving, merit: -1 << 30}
		gs.byChange[ch], gs.list = g, append(gs.list, g)
	}
	g.context = g.context.Hull(arriving)
	for _, box := range region {
		g.region = append(g.region, forget(box, unknownFields))
		example := pair
		example[1].box, _ = box.Intersect(pair[1].box)
		example[0].box = example[1].box
		if merit := example[0].merit() + example[1].merit(); merit > g.merit {
			g.merit, g.example = merit, example
		}
	}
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

// cluster merges the boxes of all groups, and puts those groups together that then share
// a box. So fifty addresses that leave a block list are one region.
func (q *search) cluster(all []*group) (clusters [][]*group) {
	var boxes space.Region
	var owners []int
	for i, g := range all {
		g.region = g.region.Merge()
		boxes, owners = append(boxes, g.region...), append(owners, slices.Repeat([]int{i}, len(g.region))...)
	}
	leaders := indexes(len(all))
	leader := func(i int) int {
		for leaders[i] != i {
			i, leaders[i] = leaders[i], leaders[leaders[i]]
		}
		return i
	}
	q.begin(nil)
	index := space.NewIndex(boxes)
	for _, merged := range boxes.Merge() {
		first := -1
		index.Find(merged, 0, len(boxes), func(i int) bool {

			own := leader(owners[i])
			if first < 0 {
				first = own
			} else if all[own].shift != OtherEffects || sameEffects(all[own], all[first]) {
				leaders[max(first, own)], first = min(first, own), min(first, own)
			}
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

// sameEffects keeps apart the effects of different chains, even on the same packets.
func sameEffects(a, b *group) bool {
	return slices.EqualFunc(a.refs[:], b.refs[:], func(x, y Ref) bool { return x.Chain == y.Chain })
}

func (q *search) divergence(together []*group) Divergence {
	best := slices.MaxFunc(together, func(a, b *group) int { return a.merit - b.merit })
	d := Divergence{
		Shift: best.shift, Uncertain: best.uncertain, Family: best.family, Hook: best.hook, Device: best.device,
		Context: best.context, Old: best.example[0].way(best.hook), New: best.example[1].way(best.hook),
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
