package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// flatten rewrites a base chain in the paper's positive or negative way. It makes the
// chain disjoint with its jumps inlined and its policy spelled out, and then leaves to
// the new policy all that the new policy decides the same.
func (d *disjoiner) flatten(plan *ChainPlan, form Form) {
	policy := ruleset.Drop
	if form == Deny {
		policy = ruleset.Accept
	}
	base := baseOf(d.chain)
	d.lifted = map[*chain][]runEntry{}
	d.rewriteRules()
	if base.Policy != policy {
		d.changes = append(d.changes, Change{})
		d.run = append(d.run, runEntry{pos: len(d.changes) - 1, region: space.Region{d.frame}, verdict: ruleset.Verdict{Kind: base.Policy}, inlined: true})
	}
	if d.endRun(); d.stopped() {
		return
	}
	for pos, change := range d.changes {
		if base.Policy != policy && change.Fate == Ordered && d.chain.rules[pos].reachesPolicy() {
			plan.Fallback = "a rule that must keep its place hands packets to the policy, which therefore cannot change"
			return
		}
	}
	plan.Exceptions = d.leaveTo(policy)
	plan.Form, plan.Policy, plan.Changes = form, policy, d.changes[:len(plan.Changes)]
	if base.Policy != policy {
		plan.Tail = d.changes[len(plan.Changes)].Pieces
	}
}

func (r *rule) reachesPolicy() bool {
	return slices.ContainsFunc(r.arms, func(a *arm) bool { return a.kind == ruleset.Return || a.kind == ruleset.Goto })
}

// inline turns the verdicts of a rule in the given chain into ones that need no other
// chain. What comes back from a goto is a return, and a return from the base chain is its
// policy. It reports false if a chain below holds more than plain rules.
func (d *disjoiner) inline(in *chain, pos int, entries []runEntry) ([]runEntry, bool) {
	var flat []runEntry
	for _, e := range entries {
		if calls(e.verdict.Kind) {
			at := slices.IndexFunc(in.rules[pos].arms, func(a *arm) bool { return a.target != nil && a.key == e.verdict.Target })
			below, ok := d.lift(in.rules[pos].arms[at].target)
			if !ok {
				return nil, false
			}
			for _, b := range below {
				d.work += len(e.region) * len(b.region)
				b.pos, b.inlined, b.region = pos, true, d.possible(e.region.Intersect(b.region))
				flat = append(flat, b)
			}
			if e.verdict.Kind == ruleset.Jump {
				continue
			}
			e.verdict, e.inlined = ruleset.Verdict{Kind: ruleset.Return}, true
		}
		if e.verdict.Kind == ruleset.Return && in == d.chain {
			e.verdict, e.inlined = ruleset.Verdict{Kind: baseOf(in).Policy}, true
		}
		flat = append(flat, e)
	}
	if len(flat) == 0 {
		flat = []runEntry{{pos: pos, inlined: true}}
	}
	return flat, true
}

// lift is the packets that a chain decides, as disjoint entries.
func (d *disjoiner) lift(c *chain) ([]runEntry, bool) {
	if entries, ok := d.lifted[c]; ok {
		return entries, entries != nil
	}
	d.lifted[c] = nil
	if chainOwner(c.ref) != nil || isBlank(c.ref.Chain) {
		return nil, false
	}
	var all []runEntry
	for pos, r := range c.ref.Chain.Rules {
		if f := d.findings[r]; f != nil && f.Removable {
			continue
		}
		entries, ok := d.entriesOf(c, pos)
		if !ok {
			return nil, false
		}
		all = append(all, entries...)
	}
	l := d.listOf(all)
	d.part(l)
	decided := []runEntry{}
	for i, e := range all {
		if e.region = l.entries[i].Condition; len(e.region) > 0 && e.verdict.Kind != ruleset.Return {
			decided = append(decided, e)
		}
	}
	d.lifted[c] = decided
	return decided, true
}

// leaveTo drops the pieces whose verdict is the policy, unless their packets would then
// meet a later rule. It returns the rules that keep the form from being pure.
func (d *disjoiner) leaveTo(policy ruleset.VerdictKind) (exceptions []*ruleset.Rule) {
	// Plain rules after a piece are disjoint from it, up to the first rule that writes.
	// A piece for later fragments also takes those that port tests misread.
	var inTheWay, plainAhead, misreadAhead space.Region
	misread := space.Of(ruleset.LaterMisread)
	lowered := func(b space.Box) space.Region { return d.program.dims.lower(space.Region{b}, false) }
	for pos := range slices.Backward(d.changes) {
		change := &d.changes[pos]
		if change.Fate == Ordered {
			r := d.chain.rules[pos]
			if r.writes != 0 {
				inTheWay, plainAhead = append(inTheWay, plainAhead...), nil
			}
			inTheWay = append(inTheWay, regionOf(r.entry())...)
			if !r.idle() {
				exceptions = append(exceptions, change.Rule)
			}
			continue
		}
		var pieces []Piece
		changed := false
		for _, p := range slices.Backward(d.pieces[pos]) {
			if p.Verdict.Kind == policy && !slices.ContainsFunc(lowered(p.Box), inTheWay.Overlaps) {
				if changed = true; !misreadAhead.Overlaps(p.Box) {
					continue
				}
				p.Box = p.Box.With(ruleset.Fragment, misread)
			}
			pieces = append(pieces, p)
			if p.Box.Get(ruleset.Fragment).Equal(space.Of(ruleset.Later)) {
				misreadAhead = append(misreadAhead, p.Box.With(ruleset.Fragment, misread))
			}
			plainAhead = append(plainAhead, lowered(p.Box)...)
			if p.Origin != nil && (p.Verdict.Kind == policy || p.Verdict.Kind != ruleset.Accept && (policy == ruleset.Drop || !refuses(p.Verdict.Kind))) {
				exceptions = append(exceptions, p.Origin)
			}
		}
		slices.Reverse(pieces)
		switch {
		case !changed:
		case len(pieces) == 0:
			change.Fate, change.Pieces = Absorbed, nil
		default:
			change.Fate, change.Pieces = Narrowed, pieces
		}
	}
	slices.Reverse(exceptions)
	return slices.Compact(exceptions)
}

// dropInlined marks the chains that only inlined jumps led to.
func (w *rewriter) dropInlined(plan Plan) {
	p := w.program
	needed := map[*chain]bool{}
	var need func(*chain)
	need = func(c *chain) {
		if c == nil || needed[c] {
			return
		}
		needed[c] = true
		changes := plan[c.ref.Chain].Changes
		for _, r := range c.rules {
			if r.id < 0 || changes[r.pos].Fate == Kept || changes[r.pos].Fate == Ordered {
				for _, a := range r.arms {
					need(a.target)
				}
			}
		}
	}
	for _, c := range p.chains {
		declaresMap := slices.ContainsFunc(c.ref.Table.Declarations, func(d ruleset.Declaration) bool { return d.Kind == "map" })
		if c.policy != nil || c.open || len(c.bases) == 0 || declaresMap || !w.reshapes(c) || isBlank(c.ref.Chain) {
			need(c)
		}
	}
	for _, c := range p.chains {
		plan[c.ref.Chain].Inlined = !needed[c]
	}
}
