package emit

import (
	"context"
	"slices"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// slot names one nft rule in every rendering of a plan.
type slot struct {
	// One of chain and lookup holds the rule. In a chain, it stands for source.
	chain  *ruleset.Chain
	lookup *engine.Lookup
	source *ruleset.Rule
	// part counts the pieces of source or the rules of lookup, and body the nft rules of that.
	part, body int
}

// candidate is a rendering, read back.
type candidate struct {
	output *ruleset.Ruleset
	// slots names the rules of output that were rendered.
	slots map[*ruleset.Rule]slot
	// accept makes it the result if it is proved equal to the input.
	accept func(context.Context) error
}

// maxPolishes bounds the audits of one plan's output.
const maxPolishes = 6

// polish leaves out the rules that the rewrite has made needless, such as a return that
// nothing follows any more, or a piece whose packets a rule above has taken. Otherwise the
// result would have findings, and correcting it would change it again.
func (j *job) polish(ctx context.Context, r *rendering, read reader) (*candidate, error) {
	for round := 0; ; round++ {
		j.rendering = r
		c, err := read(r)
		if err != nil || round == maxPolishes || !changesForm(j.Plan) {
			return c, err
		}
		needless, err := j.needless(ctx, c)
		if err != nil || len(needless) == 0 {
			return c, err
		}
		for _, rule := range needless {
			r.needless[c.slots[rule]] = true
		}
		r = render(j.input, r.plan, r.needless)
	}
}

// changesForm reports whether a chain that has been given a form changes at all.
func changesForm(plan engine.Plan) bool {
	for c, own := range plan {
		if own.Form != engine.Pruned && (rewritten(c, plan) || len(keptRules(own)) < len(c.Rules)) {
			return true
		}
	}
	return false
}

// needless is rules of a candidate that can go together, whatever sets come to hold.
func (j *job) needless(ctx context.Context, c *candidate) (rules []*ruleset.Rule, _ error) {
	opt := j.opt.Engine
	opt.Editable = func(ref engine.Ref) bool {
		return len(ref.Chain.Rules) > 0 && c.slots[ref.Chain.Rules[0]].reshaped(j.Plan)
	}
	report, err := engine.Audit(ctx, c.output, opt)
	if err != nil {
		return nil, err
	}
	for _, f := range report.Findings {
		if f.Removable {
			rules = append(rules, f.Ref.Rule)
		}
	}
	if len(rules) > 0 || j.opt.Form == engine.Disjoint {
		return rules, nil
	}
	// With a rule gone that stood in their way, the policy may take over from others.
	again, err := engine.Rewrite(ctx, c.output, report, engine.RewriteOptions{Form: j.opt.Form, Reshapes: opt.Editable})
	for chain, plan := range again {
		if plan.Form != j.opt.Form || changesPolicy(chain, plan) ||
			slices.ContainsFunc(plan.Changes, func(c engine.Change) bool { return c.Fate == engine.Narrowed }) {
			continue
		}
		for _, change := range plan.Changes {
			if change.Fate == engine.Absorbed {
				rules = append(rules, change.Rule)
			}
		}
	}
	return rules, err
}

// reshaped reports whether the slot's rule may be left out for the sake of the form.
func (s slot) reshaped(plan engine.Plan) bool {
	return s.lookup != nil || s.chain != nil && plan[s.chain].Form != engine.Pruned
}
