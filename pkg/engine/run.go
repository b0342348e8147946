package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// endRun settles the fate of the run's rules. The last run ends the chain.
func (d *disjoiner) endRun(last bool) {
	defer func() { d.run = d.run[:0] }()
	if len(d.run) == 0 || d.stopped() {
		return
	}
	rules := len(slices.CompactFunc(slices.Clone(d.run), func(a, b runEntry) bool { return a.pos == b.pos }))
	mayFold := d.mayFold(last)
	if rules >= d.opt.LongRun && mayFold && d.fold(rules) {
		return
	}
	boxes, work := d.boxes, d.work
	pieces := d.partRun()
	if rules < d.opt.LongRun && mayFold && (d.stopped() || pieces >= min(d.opt.LongRun, rules+maxGrowth)) {
		parted := d.boxes
		if d.boxes, d.work = boxes, work; d.fold(pieces) {
			return
		}
		d.boxes = parted
	}
	for _, e := range d.run {
		if !e.calls() {
			d.decided = append(d.decided, e.region...)
		}
	}
}

// partRun makes the run disjoint in the paper's way, and counts the rules that it then has.
func (d *disjoiner) partRun() (rules int) {
	l, earlier := d.listOf(d.run), space.NewIndex(d.decided)
	d.work += len(d.decided)
	for i := range l.entries {
		earlier.Find(l.hulls[i], 0, len(d.decided), func(j int) bool {
			l.entries[i] = d.exclude(l.entries[i], Entry{Condition: d.decided[j : j+1]})
			return d.stopped()
		})
	}
	d.part(l)

	for first := 0; first < len(d.run) && !d.stopped(); {
		end := first + 1
		for end < len(d.run) && d.run[end].pos == d.run[first].pos {
			end++
		}
		d.settle(d.run[first:end], l.entries[first:end])
		if change := d.changes[d.run[first].pos]; change.Fate == Kept {
			rules++
		} else {
			rules += len(change.Pieces)
		}
		first = end
	}
	if d.stopped() {
		d.boxes = d.opt.MaxBoxes + 1
	}
	return rules
}

// settle sets the fate of one rule from what is left of its verdicts.
func (d *disjoiner) settle(before []runEntry, after []Entry) {
	pos, unchanged := before[0].pos, true
	for i, e := range before {
		unchanged = unchanged && !e.inlined && (slices.EqualFunc(e.region, after[i].Condition, space.Box.Equal) || spelledAlike(e.region, after[i].Condition))
		for _, box := range d.parted(after[i].Condition) {
			d.pieces[pos] = append(d.pieces[pos], Piece{box, e.verdict, e.origin})
		}
	}
	slices.SortStableFunc(d.pieces[pos], func(a, b Piece) int { return laterLast(a.Box.Get(ruleset.Fragment), b.Box.Get(ruleset.Fragment)) })
	switch change := &d.changes[pos]; {
	case unchanged:
	case len(d.pieces[pos]) == 0:
		change.Fate = Absorbed
	default:
		change.Fate, change.Pieces = Narrowed, slices.Clone(d.pieces[pos])
		d.boxes += len(change.Pieces)
	}
}

// forLater reports whether a rule for these fragments is spelled with nft's test for later
// ones. That also takes those which port tests misread, so it must stand below such tests.
func forLater(fragments space.Set) bool {
	return fragments.Has(space.V(ruleset.Later)) && !fragments.Has(space.V(ruleset.Whole))
}

func laterLast(a, b space.Set) int {
	switch {
	case forLater(a) == forLater(b):
		return 0
	case forLater(a):
		return 1
	}
	return -1
}

// spelledAlike reports whether narrowing took only misread fragments, which nft's test for
// later fragments takes again.
func spelledAlike(before, after space.Region) bool {
	later := func(b space.Box) bool { return forLater(b.Get(ruleset.Fragment)) }
	if !slices.ContainsFunc(after, later) {
		return false
	}
	spelled := slices.Clone(after)
	for i, b := range spelled {
		if later(b) {
			spelled[i] = b.With(ruleset.Fragment, laterFragments[0].Set)
		}
	}
	lost, ok := before.Subtract(spelled, maxComplement)
	return ok && len(lost) == 0
}

// parted is a region as disjoint boxes. A rule's own boxes may overlap, as those of
// "source or destination port" do.
func (d *disjoiner) parted(region space.Region) space.Region {
	if len(region) < 2 {
		return region
	}
	var parted space.Region
	index := space.NewIndex(region)
	for i, box := range region {
		own := Entry{Condition: space.Region{box}}
		index.Find(box, 0, i, func(j int) bool {
			own = d.exclude(own, Entry{Condition: region[j : j+1]})
			return false
		})
		parted = append(parted, own.Condition...)
	}
	return parted
}
