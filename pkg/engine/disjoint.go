package engine

import (
	"context"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// workPerBox is the number of box comparisons that a chain may take for each box that
// it may grow to.
const workPerBox = 20_000

// disjoiner rewrites one chain. Ordered rules divide it into runs of plain rules.
// Each run is first parted from the earlier runs, and then within itself by the
// paper's Algorithm 4.
//
// It works on the ruleset's own fields and takes different masks of a mark for
// independent. That is sound, and keeps each test as the admin wrote it.
type disjoiner struct {
	ctx     context.Context
	program *program
	chain   *chain
	changes []Change
	// frame leaves out the versions, states and fragments that cannot be in the chain.
	frame space.Box

	// decided is the packets that earlier runs have taken, where nothing has changed
	// them since.
	decided space.Region
	run     []runEntry

	maxBoxes, boxes, work int
}

// runEntry is one verdict of a plain rule.
type runEntry struct {
	pos     int
	region  space.Region
	verdict ruleset.Verdict
}

// makeDisjoint turns a pruned plan into a disjoint one, if it can.
func makeDisjoint(ctx context.Context, p *program, c *chain, plan *ChainPlan, findings map[*ruleset.Rule]*Finding, maxBoxes int) {
	if chainOwner(c.ref) != nil || c.ref.Chain.Inline {
		return
	}
	if len(plan.Changes) > 1 && familyVersions(c.ref.Table.Family) == 0 {
		plan.Fallback = "nft cannot say \"any other protocol\" in the " + string(c.ref.Table.Family) + " family"
		return
	}
	d := &disjoiner{
		ctx: ctx, program: p, chain: c, changes: slices.Clone(plan.Changes), maxBoxes: maxBoxes,
		frame: forget(plan.Context, ^fieldsIn(anyPacket)),
	}
	for pos, change := range d.changes {
		switch ref := (Ref{c.ref.Table, c.ref.Chain, change.Rule}); {
		case change.Fate == Deleted:
		case isPlain(ref, findings[change.Rule]) && d.extendRun(pos):
		default:
			d.changes[pos].Fate = Ordered
			d.endRun()
			writes := d.writesOf(pos)
			d.decided = slices.DeleteFunc(d.decided, func(b space.Box) bool { return fieldsIn(b)&writes != 0 })
		}
	}
	if d.endRun(); d.stopped() {
		plan.Fallback = fmt.Sprintf("its disjoint form outgrows the budget of %d boxes", maxBoxes)
		return
	}
	plan.Form, plan.Changes = Disjoint, d.changes
}

// writesOf is the fields that a rule may change, now or once others have filled the
// chains that it leads to.
func (d *disjoiner) writesOf(pos int) fields {
	if isBlank(d.chain.ref.Chain) {
		return 0
	}
	return d.chain.rules[pos].writes
}

// isPlain reports whether a rule does nothing but decide by exact fields, and may be
// touched.
func isPlain(ref Ref, f *Finding) bool {
	r := ref.Rule
	if f != nil && f.Hold != HeldByNeeds || ignoreOf(r) == ignored || OwnerOf(ref) != nil || len(setsOf(r)) > 0 || !r.Exact() {
		return false
	}
	return !slices.ContainsFunc(r.Steps, func(s ruleset.Step) bool { _, exact := s.(ruleset.Match); return !exact }) &&
		!slices.ContainsFunc(r.Verdicts(), func(v ruleset.Verdict) bool { return v.Kind == ruleset.Continue || calls(v.Kind) })
}

// extendRun adds a plain rule to the run. It reports false if the rule is too large.
func (d *disjoiner) extendRun(pos int) bool {
	r := d.changes[pos].Rule
	region := space.Region{d.frame}
	for _, step := range r.Steps {
		test := step.(ruleset.Match).Region
		if len(region)*len(test) > maxRuleBoxes {
			return false
		}
		region = region.Intersect(test)
	}
	cases := []ruleset.Case{{Region: everything, Verdict: r.Verdict}}
	if r.Map != nil {
		cases = r.Map.Cases
	}
	for _, c := range cases {
		d.run = append(d.run, runEntry{pos, d.possible(region.Intersect(c.Region)), c.Verdict})
	}
	return true
}

// possible drops the boxes that hold no packet which can be in the chain.
func (d *disjoiner) possible(region space.Region) space.Region {
	impossible := func(b space.Box) bool {
		return !d.chain.context.Overlaps(b) || fieldsIn(b)&markFields != 0 && len(d.program.dims.lower(space.Region{b}, false)) == 0
	}
	if !slices.ContainsFunc(region, impossible) {
		return region
	}
	return slices.DeleteFunc(slices.Clone(region), impossible)
}

func (d *disjoiner) stopped() bool {
	return d.boxes > d.maxBoxes || d.work/workPerBox > d.maxBoxes || d.ctx.Err() != nil
}

// exclude is Exclusion within the budget, with the pieces merged. It returns b's own
// boxes if a takes nothing from them.
func (d *disjoiner) exclude(b, a Entry) Entry {
	d.work += len(b.Condition) * len(a.Condition)
	takes := slices.ContainsFunc(a.Condition, func(box space.Box) bool {
		return slices.ContainsFunc(b.Condition, func(own space.Box) bool {
			return own.Overlaps(box) && len(d.possible(space.Region{own}.Intersect(space.Region{box}))) > 0
		})
	})
	if !takes || d.stopped() {
		return b
	}
	rest, ok := b.Condition.Subtract(a.Condition, d.maxBoxes)
	if !ok {
		d.boxes = d.maxBoxes + 1
		return b
	}
	// Merging hashes each box once for each dimension.
	d.work += 200 * len(rest)
	return Entry{Condition: d.possible(rest).Merge(), Decision: b.Decision}
}

// endRun settles the fate of the run's rules.
func (d *disjoiner) endRun() {
	if len(d.run) == 0 || d.stopped() {
		return
	}
	earlier := space.NewIndex(d.decided)
	d.work += len(d.decided)
	entries := make([]Entry, len(d.run))
	for i, e := range d.run {
		entries[i] = Entry{Condition: e.region, Decision: e.verdict.Kind.String() + " " + e.verdict.Key}
		earlier.Find(hullOf(e.region), 0, len(d.decided), func(j int) bool {
			entries[i] = d.exclude(entries[i], Entry{Condition: d.decided[j : j+1]})
			return d.stopped()
		})
	}
	l := newEntryList(entries)
	l.exclude, l.stopped = d.exclude, d.stopped
	l.completeDetection()

	for first := 0; first < len(d.run) && !d.stopped(); {
		end := first + 1
		for end < len(d.run) && d.run[end].pos == d.run[first].pos {
			end++
		}
		d.settle(d.run[first:end], l.entries[first:end])
		first = end
	}
	for _, e := range d.run {
		d.decided = append(d.decided, e.region...)
	}
	d.run = d.run[:0]
}

// settle sets the fate of one rule from what is left of its verdicts.
func (d *disjoiner) settle(before []runEntry, after []Entry) {
	change := &d.changes[before[0].pos]
	if slices.EqualFunc(before, after, func(b runEntry, a Entry) bool { return slices.EqualFunc(b.region, a.Condition, space.Box.Equal) }) {
		return
	}
	for i, e := range after {
		for _, box := range d.parted(e.Condition) {
			change.Pieces = append(change.Pieces, Piece{box, before[i].verdict})
		}
	}
	d.boxes += len(change.Pieces)
	change.Fate = Narrowed
	if len(change.Pieces) == 0 {
		change.Fate = Absorbed
	}
}

// parted is a region as disjoint boxes. A rule's own boxes may overlap, as those of
// "source or destination port" do.
func (d *disjoiner) parted(region space.Region) space.Region {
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
