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
	if d.endRun(true); d.stopped() {
		return
	}
	for pos, change := range d.changes {
		if base.Policy != policy && change.callsOrStays() && d.chain.rules[pos].reachesPolicy() {
			plan.Fallback = "a rule that must keep its place hands packets to the policy, which therefore cannot change"
			return
		}
	}
	plan.Exceptions = d.leaveTo(policy)
	plan.Form, plan.Policy, plan.Changes = form, policy, d.changes[:len(plan.Changes)]
	if base.Policy != policy {
		plan.Tail = d.changes[len(plan.Changes)].Pieces
	}
	plan.Porous = d.porous(plan)
}

// callsOrStays reports whether packets still meet the rule itself, or the chains that it leads to.
func (c Change) callsOrStays() bool {
	return c.Fate == Ordered || slices.ContainsFunc(c.Pieces, func(p Piece) bool { return calls(p.Verdict.Kind) })
}

func (r *rule) reachesPolicy() bool {
	return slices.ContainsFunc(r.arms, func(a *arm) bool { return a.kind == ruleset.Return || a.kind == ruleset.Goto })
}

// leaveTo drops the pieces whose verdict is the policy, unless their packets would then
// meet a later rule. It returns the rules that keep the form from being pure.
func (d *disjoiner) leaveTo(policy ruleset.VerdictKind) (exceptions []Exception) {
	// Plain rules after a piece are disjoint from it, up to the first rule that writes.
	// A piece for later fragments also takes those that port tests misread.
	var inTheWay, plainAhead, misreadAhead space.Region
	misread := space.Of(ruleset.LaterMisread)
	lowered := func(b space.Box) space.Region { return d.program.dims.lower(space.Region{b}, false) }
	for pos := range slices.Backward(d.changes) {
		change := &d.changes[pos]
		if change.callsOrStays() && d.chain.rules[pos].writes != 0 {
			inTheWay, plainAhead = append(inTheWay, plainAhead...), nil
		}
		if change.Fate == Ordered {
			r := d.chain.rules[pos]
			inTheWay = append(inTheWay, regionOf(r.entry())...)
			if !r.idle() {
				exceptions = append(exceptions, Exception{change.Rule, d.whyStays(change.Rule)})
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
			if why := d.whyImpure(p, policy); why != "" {
				exceptions = append(exceptions, Exception{p.Origin, why})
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
	seen := map[*ruleset.Rule]bool{}
	return slices.DeleteFunc(exceptions, func(e Exception) bool {
		again := seen[e.Rule]
		seen[e.Rule] = true
		return again
	})
}

// whyImpure says why a piece stands under a policy although it is not of the form's kind.
func (d *disjoiner) whyImpure(p Piece, policy ruleset.VerdictKind) string {
	switch kind := p.Verdict.Kind; {
	case p.Origin == nil:
	case calls(kind):
		return d.whyStays(p.Origin)
	case kind == policy:
		return "its packets would otherwise meet a later rule"
	case kind != ruleset.Accept && (policy == ruleset.Drop || !refuses(kind)):
		return "a policy cannot " + kind.String()
	}
	return ""
}

// whyStays says why a rule of this chain, or of one that it leads to, cannot be inlined.
func (d *disjoiner) whyStays(r *ruleset.Rule) string {
	table := d.chain.ref.Table
	in := slices.IndexFunc(table.Chains, func(c *ruleset.Chain) bool { return slices.Contains(c.Rules, r) })
	if why := whyFixed(Ref{table, table.Chains[in], r}, d.findings[r]); why != "" {
		return why
	}
	if !slices.ContainsFunc(r.Verdicts(), func(v ruleset.Verdict) bool { return calls(v.Kind) }) {
		return "its match is too large to take apart"
	}
	return "it leads to a chain that is empty, or whose rules cannot move"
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
			if r.id < 0 || changes[r.pos].Fate == Kept || changes[r.pos].callsOrStays() {
				for _, a := range r.arms {
					need(a.target)
				}
			}
		}
	}
	for _, c := range p.chains {
		declaresMap := slices.ContainsFunc(c.ref.Table.Declarations, func(d ruleset.Declaration) bool { return d.Kind == "map" })
		if c.policy != nil || c.open || len(c.bases) == 0 || declaresMap || !w.reshapes(c) || isBlank(c.ref.Chain) || slices.Contains(w.trackers, c) {
			need(c)
		}
	}
	for _, c := range p.chains {
		plan[c.ref.Chain].Inlined = !needed[c]
	}
}
