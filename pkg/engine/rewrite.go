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
	if opt.Form != Pruned && opt.Form != Disjoint {
		return nil, fmt.Errorf("unknown form %q", opt.Form)
	}
	if opt.MaxBoxes <= 0 {
		opt.MaxBoxes = defaultMaxBoxes
	}
	p, err := compile(rs, newDimensions(rs), doubtAll)
	if err != nil {
		return nil, err
	}
	findings := make(map[*ruleset.Rule]*Finding, len(report.Findings))
	for i, f := range report.Findings {
		if f.Severity > Note {
			findings[f.Ref.Rule] = &report.Findings[i]
		}
	}
	plan := make(Plan, len(p.chains))
	for _, c := range p.chains {
		plan[c.ref.Chain] = prune(c, findings)
	}
	if opt.Form == Disjoint {
		inParallel(ctx, Options{}, p.chains, func(_ *search, c *chain) {
			makeDisjoint(ctx, p, c, plan[c.ref.Chain], findings, opt.MaxBoxes)
		})
		for _, version := range p.needsReassembly().list() {
			// Without any rule that tracks connections, the others would meet fragments.
			if c, lost := lastTracker(p, plan, version); lost != nil {
				findings[lost] = &Finding{Hold: HeldByConntrack}
				plan[c.ref.Chain] = prune(c, findings)
				makeDisjoint(ctx, p, c, plan[c.ref.Chain], findings, opt.MaxBoxes)
			}
		}
	}
	return plan, ctx.Err()
}

// lastTracker is a rule that turns connection tracking on for an IP version, if the plan
// leaves none that does.
func lastTracker(p *program, plan Plan, version uint64) (in *chain, lost *ruleset.Rule) {
	tracks := func(piece Piece) bool {
		return !piece.Box.Get(ruleset.State).Equal(anyPacket.Get(ruleset.State))
	}
	for _, c := range p.chains {
		for _, change := range plan[c.ref.Chain].Changes {
			switch {
			case !change.Rule.Conntrack || change.Fate == Deleted || !versionsOf(c.ref.Table).has(version):
			case change.Fate == Kept || change.Fate == Ordered || slices.ContainsFunc(change.Pieces, tracks):
				return nil, nil
			default:
				in, lost = c, change.Rule
			}
		}
	}
	return in, lost
}

func prune(c *chain, findings map[*ruleset.Rule]*Finding) *ChainPlan {
	plan := &ChainPlan{Form: Pruned, Context: hullOf(c.context), Changes: make([]Change, len(c.ref.Chain.Rules))}
	for i, r := range c.ref.Chain.Rules {
		plan.Changes[i] = Change{Rule: r, Fate: Kept}
		if f := findings[r]; f != nil && f.Removable {
			plan.Changes[i] = Change{Rule: r, Fate: Deleted, Finding: f}
		}
	}
	return plan
}
