package emit

import (
	"cmp"
	"context"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// EditPlan is the changes that correct a firewall in place.
type EditPlan struct {
	// Tables holds the tables that change, in the order of the input.
	Tables []TableEdit
	// After is what the kernel should hold afterwards. It is proved equal to the input.
	After    *ruleset.Ruleset
	Warnings []ruleset.Warning
	// Report is the audit of the input.
	Report *engine.Report
}

// TableEdit is the changes to one table. In a table of iptables, rules are only removed.
//
// One transaction can make them in this order: declare NewChains, add their rules, edit
// Chains, flush all DeletedChains, delete them. New rules use anonymous sets alone.
type TableEdit struct {
	Table     *ruleset.Table
	NewChains []NewChain
	Chains    []ChainEdit
	// DeletedChains go with all their rules, since nothing leads to them any more.
	DeletedChains []*ruleset.Chain
}

// NewChain is a regular chain to add. Its name is free, and needs no quotes.
type NewChain struct {
	Name  string
	Lines []Line
}

// ChainEdit is the changes to one chain.
type ChainEdit struct {
	Chain *ruleset.Chain
	// Lines is all the chain's rules afterwards. Those that are kept keep their order.
	Lines []Line
	// Removed is the rules that Lines does not keep, in order.
	Removed []Removal
	// Policy is the new policy, or Continue if it stays.
	Policy ruleset.VerdictKind
}

// Line is a rule of the input that is Kept, or else a new one.
type Line struct {
	Kept *ruleset.Rule
	// Nft is the new rule on one line, with its comment.
	Nft string
	// Origin is the rule that it came from. It is nil for the policy, and for many rules at once.
	Origin *ruleset.Rule
	// Reason says on one line where it came from.
	Reason string

	slot slot
	// targets is the new chains that it leads to.
	targets []string
}

// Removal is a rule that goes.
type Removal struct {
	Rule *ruleset.Rule
	// Finding is set if the rule goes as a finding, and not for the sake of the form.
	Finding *engine.Finding
	// Reason says on one line why it goes.
	Reason string
}

// Edits is Corrected for a firewall that is changed in place. Native nft tables get
// opt.Form, and those of iptables are pruned. Unused chains stay as they are.
// opt.Engine.Editable picks the chains that
// may change, and opt.Syntax is not used.
func Edits(ctx context.Context, rs *ruleset.Ruleset, opt Options) (*EditPlan, error) {
	opt.Form = cmp.Or(opt.Form, engine.Disjoint)
	chosen := opt.Engine.Editable
	// The kernel lets nobody change an anonymous chain.
	editable := func(ref engine.Ref) bool { return !ref.Chain.Inline && (chosen == nil || chosen(ref)) }
	opt.Engine.Editable = editable
	j, err := begin(ctx, rs, opt)
	if err != nil {
		return nil, err
	}
	unused := map[*ruleset.Chain]bool{}
	for _, f := range j.Report.Findings {
		unused[f.Ref.Chain] = unused[f.Ref.Chain] || f.Kind == engine.UnusedChain
	}
	j.reshapes = func(ref engine.Ref) bool { return native(ref.Table) && editable(ref) && !unused[ref.Chain] }
	if err := j.replan(ctx); err != nil {
		return nil, err
	}
	var edits *EditPlan
	err = j.settle(ctx, func(r *rendering) (_ *candidate, err error) {
		c := &candidate{slots: map[*ruleset.Rule]slot{}}
		if edits, err = j.editsOf(r, c.slots); err != nil {
			return nil, err
		}
		c.output, c.accept = edits.After, func(ctx context.Context) error {
			if len(edits.Tables) == 0 {
				return nil
			}
			return j.prove(ctx, rs, edits.After)
		}
		return c, nil
	})
	if err != nil {
		return nil, err
	}
	edits.Warnings = j.Warnings
	return edits, nil
}

func (j *job) editsOf(r *rendering, slots map[*ruleset.Rule]slot) (*EditPlan, error) {
	edits := &EditPlan{After: &ruleset.Ruleset{}, Report: j.Report}
	for _, t := range j.input.Tables {
		if edit := r.tables[t].edit(r.plan); len(edit.Chains)+len(edit.DeletedChains) > 0 {
			edits.Tables = append(edits.Tables, edit)
			var err error
			if t, err = j.edited(edit, slots); err != nil {
				return nil, err
			}
		}
		edits.After.Tables = append(edits.After.Tables, t)
	}
	return edits, nil
}

func (t *renderedTable) edit(plan engine.Plan) TableEdit {
	table := TableEdit{Table: t.Table, NewChains: t.newChains}
	for _, c := range t.Chains {
		if plan[c].Inlined {
			table.DeletedChains = append(table.DeletedChains, c)
			continue
		}
		edit := ChainEdit{Chain: c}
		if changesPolicy(c, plan[c]) {
			edit.Policy = plan[c].Policy
		}
		for _, p := range t.passages[c] {
			switch own := (slot{chain: c, source: p.Rule}); {
			case !p.stays():
				if edit.Lines = append(edit.Lines, p.lines...); p.Rule != nil {
					edit.Removed = append(edit.Removed, Removal{p.Rule, p.Finding, p.why})
				}
			case t.needless[own]:
				edit.Removed = append(edit.Removed, Removal{Rule: p.Rule, Reason: leftOut})
			default:
				edit.Lines = append(edit.Lines, Line{Kept: p.Rule, slot: own})
			}
		}
		if len(edit.Removed) > 0 || len(edit.Lines) != len(c.Rules) || edit.Policy != ruleset.Continue {
			table.Chains = append(table.Chains, edit)
		}
	}
	return table
}
