package engine

import (
	"context"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
)

const defaultMaxBoxes = 20_000

// Rewrite plans the corrected ruleset, given the report of an audit of rs. The plan
// holds whatever named sets come to hold, and leaves other programs' rules alone.
func Rewrite(ctx context.Context, rs *ruleset.Ruleset, report *Report, opt RewriteOptions) (Plan, error) {
	if !slices.Contains([]Form{Pruned, Disjoint, Allow, Deny}, opt.Form) {
		return nil, fmt.Errorf("unknown form %q", opt.Form)
	}
	if opt.MaxBoxes <= 0 {
		opt.MaxBoxes = defaultMaxBoxes
	}
	if opt.LongRun <= 0 {
		opt.LongRun = defaultLongRun
	}
	p, err := compile(rs, newDimensions(rs), doubtAll)
	if err != nil {
		return nil, err
	}
	w := &rewriter{ctx: ctx, opt: opt, program: p, findings: make(map[*ruleset.Rule]*Finding, len(report.Findings))}
	for i, f := range report.Findings {
		if f.Severity > Note {
			w.findings[f.Ref.Rule] = &report.Findings[i]
		}
	}
	plan := make(Plan, len(p.chains))
	for _, c := range p.chains {
		plan[c.ref.Chain] = &ChainPlan{}
	}
	planAll := func() {
		inParallel(ctx, Options{}, p.chains, func(_ *search, c *chain) { *plan[c.ref.Chain] = *w.planOf(c) })
		if opt.Form == Allow || opt.Form == Deny {
			w.dropInlined(plan)
		}
	}
	planAll()
	for _, version := range p.needsReassembly().list() {
		// Without any rule that tracks connections, the others would meet fragments.
		if in, lost := lastTracker(p, plan, version); lost != nil {
			w.findings[lost], w.trackers = &Finding{Hold: HeldByConntrack}, append(w.trackers, in)
			planAll()
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return plan, nil
}

// rewriter is what the plans of all chains share.
type rewriter struct {
	ctx     context.Context
	opt     RewriteOptions
	program *program
	// findings holds those above a note.
	findings map[*ruleset.Rule]*Finding
	// trackers is the chains that stay because they keep connection tracking on.
	trackers []*chain
}

func (w *rewriter) reshapes(c *chain) bool {
	return w.opt.Form != Pruned && chainOwner(c.ref) == nil && !c.ref.Chain.Inline && (w.opt.Reshapes == nil || w.opt.Reshapes(c.ref))
}

// planOf gives a chain the form that was asked for or, failing that, the next simpler one.
func (w *rewriter) planOf(c *chain) *ChainPlan {
	plan := prune(c, w.findings)
	if !w.reshapes(c) {
		return plan
	}
	ip := familyVersions(c.ref.Table.Family) != 0
	flat := w.opt.Form != Disjoint && c.policy != nil && baseOf(c).Type != "nat"
	if !ip && (flat || len(plan.Changes) > 1) {
		plan.Fallback = "nft cannot say \"any other protocol\" in the " + string(c.ref.Table.Family) + " family"
		return plan
	}
	if flat {
		plan.Fallback = fmt.Sprintf("its %s form outgrows the budget of %d boxes", w.opt.Form, w.opt.MaxBoxes)
		if baseOf(c).PolicyUnknown {
			plan.Fallback = "its policy is unknown"
		} else if w.newDisjoiner(c, plan).flatten(plan, w.opt.Form); plan.Form == w.opt.Form {
			plan.Fallback = ""
			return plan
		}
	}
	d := w.newDisjoiner(c, plan)
	d.rewriteRules()
	if d.endRun(true); d.stopped() {
		plan.Fallback = "its disjoint form would be too large"
		return plan
	}
	plan.Form, plan.Changes = Disjoint, d.changes
	plan.Porous = d.porous(plan)
	return plan
}

// lastTracker is a rule that turns connection tracking on for an IP version, if the plan
// leaves none that does.
func lastTracker(p *program, plan Plan, version uint64) (in *chain, lost *ruleset.Rule) {
	tracks := func(piece Piece) bool {
		return !piece.Box.Get(ruleset.State).Equal(anyPacket.Get(ruleset.State))
	}
	for _, c := range p.chains {
		stays := !plan[c.ref.Chain].Inlined
		for _, change := range plan[c.ref.Chain].Changes {
			switch {
			case change.Fate == Deleted || !versionsOf(c.ref.Table).has(version):
			case stays && (change.Rule.Conntrack && (change.Fate == Kept || change.Fate == Ordered) || slices.ContainsFunc(change.Pieces, tracks)),
				change.Lookup != nil && change.Lookup.reads&conntrackFields != 0:
				return nil, nil
			case change.Rule.Conntrack:
				in, lost = c, change.Rule
			}
		}
	}
	return in, lost
}

func prune(c *chain, findings map[*ruleset.Rule]*Finding) *ChainPlan {
	plan := &ChainPlan{Form: Pruned, Context: hullOf(c.context), Changes: make([]Change, len(c.ref.Chain.Rules))}
	if c.policy != nil {
		plan.Policy = c.policy.kind
	}
	for i, r := range c.ref.Chain.Rules {
		plan.Changes[i] = Change{Rule: r, Fate: Kept}
		if f := findings[r]; f != nil && f.Removable {
			plan.Changes[i] = Change{Rule: r, Fate: Deleted, Finding: f}
		}
	}
	return plan
}
