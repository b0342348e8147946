package engine

import (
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
	*rewriter
	chain   *chain
	changes []Change
	// pieces is, by position, what is left of each plain rule, even if that is all of it.
	pieces map[int][]Piece
	// frame leaves out the versions, states and fragments that cannot be in the chain.
	frame space.Box

	// decided is the packets that earlier runs have taken, where nothing has changed
	// them since.
	decided space.Region
	run     []runEntry
	// lifted, if not nil, turns on inlining and remembers each chain's entries.
	lifted map[*chain][]runEntry

	// boxes counts the pieces, and folded the size of the lookups.
	boxes, work, folded int
	// foldsTransport says that a lookup reads the transport header.
	foldsTransport bool
}

// runEntry is one verdict of a plain rule.
type runEntry struct {
	pos     int
	origin  *ruleset.Rule
	region  space.Region
	verdict ruleset.Verdict
	// inlined says that the rule at pos does not itself give the verdict.
	inlined bool
}

func (e runEntry) calls() bool { return calls(e.verdict.Kind) }

func (w *rewriter) newDisjoiner(c *chain, plan *ChainPlan) *disjoiner {
	return &disjoiner{
		rewriter: w, chain: c, changes: slices.Clone(plan.Changes), pieces: map[int][]Piece{},
		frame: forget(plan.Context, ^fieldsIn(anyPacket)),
	}
}

// rewriteRules goes through the chain, and leaves its last run open.
func (d *disjoiner) rewriteRules() {
	for pos, change := range d.changes {
		if change.Fate == Deleted {
			continue
		}
		entries, ok := d.entriesOf(d.chain, pos)
		if ok && !d.isBackstop(pos, entries) {
			if d.run = append(d.run, entries...); !slices.ContainsFunc(entries, runEntry.calls) {
				continue
			}
		} else {
			d.changes[pos].Fate = Ordered
		}
		d.endRun(false)
		writes := d.writesOf(pos)
		d.decided = slices.DeleteFunc(d.decided, func(b space.Box) bool { return fieldsIn(b)&writes != 0 })
		if d.changes[pos].Fate == Ordered {
			d.decided = append(d.decided, d.takenBy(pos)...)
		}
	}
}

// takenBy is the packets that an ordered rule decides, if it is plain but for its finding or
// its being a backstop. Those may be gone the next time, and later rules must not change then.
func (d *disjoiner) takenBy(pos int) space.Region {
	r := d.changes[pos].Rule
	if r.Map != nil || calls(r.Verdict.Kind) || whyFixed(Ref{d.chain.ref.Table, d.chain.ref.Chain, r}, nil) != "" {
		return nil
	}
	region, _ := d.matchOf(r)
	return d.possible(region)
}

// matchOf is the packets of the chain that pass the steps of a plain rule. It reports false
// if they take too many boxes.
func (d *disjoiner) matchOf(r *ruleset.Rule) (space.Region, bool) {
	region := space.Region{d.frame}
	for _, step := range r.Steps {
		test := step.(ruleset.Match).Region
		if len(region)*len(test) > maxRuleBoxes {
			return nil, false
		}
		region = region.Intersect(test)
	}
	return region, true
}

// writesOf is the fields that a rule may change, now or once others have filled the
// chains that it leads to.
func (d *disjoiner) writesOf(pos int) fields {
	if isBlank(d.chain.ref.Chain) {
		return 0
	}
	return d.chain.rules[pos].writes
}

// entriesOf lists the verdicts of a rule. It reports false if the rule must keep its place.
func (d *disjoiner) entriesOf(c *chain, pos int) ([]runEntry, bool) {
	r := c.ref.Chain.Rules[pos]
	jumps := slices.ContainsFunc(r.Verdicts(), func(v ruleset.Verdict) bool { return calls(v.Kind) })
	if whyFixed(Ref{c.ref.Table, c.ref.Chain, r}, d.findings[r]) != "" || jumps && d.lifted == nil {
		return nil, false
	}
	region, ok := d.matchOf(r)
	if !ok {
		return nil, false
	}
	cases := []ruleset.Case{{Region: everything, Verdict: r.Verdict}}
	if r.Map != nil {
		cases = r.Map.Cases
	}
	entries := make([]runEntry, len(cases))
	for i, c := range cases {
		entries[i] = runEntry{pos: pos, origin: r, region: d.possible(region.Intersect(c.Region)), verdict: c.Verdict}
	}
	if d.lifted != nil {
		return d.inline(c, pos, entries)
	}
	return entries, true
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
	return d.boxes > d.opt.MaxBoxes || d.work/workPerBox > d.opt.MaxBoxes || d.ctx.Err() != nil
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
	rest, ok := b.Condition.Subtract(a.Condition, d.opt.MaxBoxes)
	if !ok {
		d.boxes = d.opt.MaxBoxes + 1
		return b
	}
	// Merging hashes each box once for each dimension.
	d.work += 200 * len(rest)
	return Entry{Condition: d.possible(rest).Merge(), Decision: b.Decision}
}

// listOf puts entries into the paper's terms.
func (d *disjoiner) listOf(run []runEntry) *entryList {
	entries := make([]Entry, len(run))
	for i, e := range run {
		entries[i] = Entry{Condition: e.region, Decision: e.verdict.Kind.String() + " " + e.verdict.Key}
	}
	l := newEntryList(entries)
	l.exclude, l.stopped = d.exclude, d.stopped
	return l
}

// part makes a list disjoint. nft cannot test for a later fragment that port tests do not
// misread, so the pieces for later fragments must stay below the rules with ports. Algorithm 4
// hands packets down the list; Algorithm 1 does not.
func (d *disjoiner) part(l *entryList) {
	if slices.ContainsFunc(l.hulls, d.tellsFragments) {
		l.detection()
	} else {
		l.completeDetection()
	}
}

func (d *disjoiner) tellsFragments(b space.Box) bool {
	return !b.Get(ruleset.Fragment).Contains(d.frame.Get(ruleset.Fragment))
}
