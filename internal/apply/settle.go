package apply

import (
	"cmp"
	"context"
	"slices"

	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const maxRounds = 5

// settledEdits plans until nothing is left for a second apply: a rewrite can bring
// findings to light. Each round is proved equal to the one before.
func settledEdits(ctx context.Context, rs *ruleset.Ruleset, opt emit.Options) (*emit.EditPlan, error) {
	edits, err := realEdits(ctx, rs, opt)
	if err != nil {
		return nil, err
	}
	for round, more := 1, edits; round < maxRounds && len(more.Tables) > 0; round++ {
		if more, err = realEdits(ctx, edits.After, opt); err != nil {
			return nil, err
		}
		for _, next := range more.Tables {
			table := rs.Tables[slices.Index(edits.After.Tables, next.Table)]
			at := slices.IndexFunc(edits.Tables, func(e emit.TableEdit) bool { return e.Table == table })
			if at < 0 {
				at, edits.Tables = len(edits.Tables), append(edits.Tables, emit.TableEdit{Table: table})
			}
			edits.Tables[at] = compose(edits.Tables[at], next)
		}
		edits.After = more.After
	}
	for i := range edits.Tables {
		keepChainOrder(&edits.Tables[i])
	}
	edits.Tables = slices.DeleteFunc(edits.Tables, idle)
	return edits, nil
}

func idle(e emit.TableEdit) bool { return len(e.Chains)+len(e.DeletedChains) == 0 }

// realEdits leaves a table alone if its rules would only be spelled anew.
func realEdits(ctx context.Context, rs *ruleset.Ruleset, opt emit.Options) (*emit.EditPlan, error) {
	edits, err := emit.Edits(ctx, rs, opt)
	if err != nil {
		return nil, err
	}
	edits.Tables = slices.DeleteFunc(edits.Tables, func(e emit.TableEdit) bool {
		at := slices.Index(rs.Tables, e.Table)
		if len(e.NewChains)+len(e.DeletedChains) > 0 || slices.ContainsFunc(e.Chains, func(c emit.ChainEdit) bool {
			return c.Policy != ruleset.Continue || !slices.EqualFunc(c.Chain.Rules, edits.After.Tables[at].Chain(c.Chain.Name).Rules, sameRule)
		}) {
			return false
		}
		edits.After.Tables[at] = e.Table
		return true
	})
	return edits, nil
}

func sameRule(a, b *ruleset.Rule) bool { return a.Text == b.Text || sameMatch(a, b) }

// sameMatch reports whether two rules do nothing but give the same packets the same verdict.
func sameMatch(a, b *ruleset.Rule) bool {
	if a.Verdict != b.Verdict || a.Map != nil || b.Map != nil || a.Conntrack != b.Conntrack {
		return false
	}
	x, plainX := regionOf(a)
	y, plainY := regionOf(b)
	const maxBoxes = 1000
	onlyX, knownX := x.Subtract(y, maxBoxes)
	onlyY, knownY := y.Subtract(x, maxBoxes)
	return plainX && plainY && knownX && knownY && len(onlyX)+len(onlyY) == 0
}

func regionOf(rule *ruleset.Rule) (region space.Region, plain bool) {
	region = space.Where()
	for _, step := range rule.Steps {
		match, ok := step.(ruleset.Match)
		if !ok {
			return nil, false
		}
		region = region.Intersect(match.Region)
	}
	return region, true
}

// compose is one edit for two, of which next was planned on the result of first.
func compose(first, next emit.TableEdit) emit.TableEdit {
	both := emit.TableEdit{Table: first.Table}
	firstEdits, nextEdits, gone := chainEdits(first), chainEdits(next), map[string]bool{}
	for _, c := range slices.Concat(first.DeletedChains, next.DeletedChains) {
		gone[c.Name] = true
	}
	follow := func(name string, lines []emit.Line) []emit.Line {
		e, edited := nextEdits[name]
		if !edited {
			return lines
		}
		followed := slices.Clone(e.Lines)
		for i, line := range e.Lines {
			if line.Kept != nil {
				followed[i] = lines[line.Kept.Position-1]
			} else if at := slices.Index(e.Chain.Rules, line.Origin); at >= 0 && lines[at].Kept == nil {
				followed[i].Reason = lines[at].Reason
			}
		}
		return followed
	}
	for _, c := range first.NewChains {
		if !gone[c.Name] {
			both.NewChains = append(both.NewChains, emit.NewChain{Name: c.Name, Lines: follow(c.Name, c.Lines)})
		}
	}
	both.NewChains = append(both.NewChains, next.NewChains...)
	for _, c := range first.Table.Chains {
		e, editedFirst := firstEdits[c.Name]
		later, editedNext := nextEdits[c.Name]
		switch {
		case gone[c.Name]:
			both.DeletedChains = append(both.DeletedChains, c)
			continue
		case !editedFirst && !editedNext:
			continue
		case !editedFirst:
			e.Chain = c
			for _, rule := range c.Rules {
				e.Lines = append(e.Lines, emit.Line{Kept: rule})
			}
		}
		for _, removal := range later.Removed {
			if removal.Rule = e.Lines[removal.Rule.Position-1].Kept; removal.Rule != nil {
				e.Removed = append(e.Removed, removal)
			}
		}
		slices.SortFunc(e.Removed, func(a, b emit.Removal) int { return a.Rule.Position - b.Rule.Position })
		e.Lines, e.Policy = follow(c.Name, e.Lines), cmp.Or(later.Policy, e.Policy)
		both.Chains = append(both.Chains, e)
	}
	return both
}

func chainEdits(e emit.TableEdit) map[string]emit.ChainEdit {
	edits := make(map[string]emit.ChainEdit, len(e.Chains))
	for _, c := range e.Chains {
		edits[c.Chain.Name] = c
	}
	return edits
}

// keepChainOrder empties the chains to delete instead, but for those that end their table.
// The kernel adds a chain at the end, so a rollback could not put the others in their place.
func keepChainOrder(e *emit.TableEdit) {
	doomed, last := e.DeletedChains, true
	e.DeletedChains = nil
	for _, c := range slices.Backward(e.Table.Chains) {
		edit := emit.ChainEdit{Chain: c}
		switch {
		case c.Inline: // it goes with the rule that holds it
			continue
		case !slices.Contains(doomed, c):
			last = false
			continue
		}
		// A later round may have given the name to a new chain.
		if at := slices.IndexFunc(e.NewChains, func(n emit.NewChain) bool { return n.Name == c.Name }); at >= 0 {
			edit.Lines, e.NewChains, last = e.NewChains[at].Lines, slices.Delete(e.NewChains, at, at+1), false
		}
		if last {
			e.DeletedChains = append(e.DeletedChains, c)
			continue
		}
		for _, rule := range c.Rules {
			edit.Removed = append(edit.Removed, emit.Removal{Rule: rule, Reason: "nothing leads to its chain any more"})
		}
		if len(edit.Removed)+len(edit.Lines) > 0 {
			e.Chains = append(e.Chains, edit)
		}
	}
}
