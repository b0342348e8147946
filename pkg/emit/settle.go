package emit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// maxProofs bounds the proofs spent on finding the chains that must stay pruned.
const maxProofs = 8

// reader writes a rendering out and parses it.
type reader func(*rendering) (*candidate, error)

// reshapedScript goes on from the pruned plan.
func (j *job) reshapedScript(ctx context.Context) error {
	// A rule of iptables that cannot be written is found before the costly part.
	if slices.ContainsFunc(j.input.Tables, func(t *ruleset.Table) bool { return !native(t) }) {
		if _, err := writeScript(j.input, render(j.input, j.Plan, nil), engine.Pruned); err != nil {
			return err
		}
	}
	if err := j.replan(ctx); err != nil {
		return err
	}
	return j.settle(ctx, j.readScript)
}

// replan plans the form that was asked for, in the chains that have had no setback.
func (j *job) replan(ctx context.Context) (err error) {
	j.Plan, err = engine.Rewrite(ctx, j.input, j.Report, engine.RewriteOptions{Form: j.opt.Form, Reshapes: func(ref engine.Ref) bool {
		return j.setbacks[ref.Chain] == "" && (j.reshapes == nil || j.reshapes(ref))
	}})
	if err != nil {
		return err
	}
	for chain, why := range j.setbacks {
		j.Plan[chain].Fallback = why
	}
	return nil
}

// settle makes the plan the result. A chain that cannot be spelled or proved is
// written pruned instead; where no one chain is to blame, all are.
func (j *job) settle(ctx context.Context, read reader) error {
	j.setbacks = map[*ruleset.Chain]string{}
	for proofs := 1; ; proofs++ {
		if err := j.checkStrict(); err != nil {
			return err
		}
		setbacks, err := j.attempt(ctx, read, proofs < maxProofs)
		if len(setbacks) == 0 {
			j.warnOfFallbacks()
			j.warnOfExceptions()
			return err
		}
		if j.opt.Strict && errors.Is(err, engine.ErrUndecided) {
			return err
		}
		maps.Copy(j.setbacks, setbacks)
		if err := j.replan(ctx); err != nil {
			return err
		}
	}
}

// attempt renders and proves the plan. If that fails it names the rewritten chains
// that may be to blame, with the reason.
func (j *job) attempt(ctx context.Context, read reader, narrowly bool) (map[*ruleset.Chain]string, error) {
	r := render(j.input, j.Plan, map[slot]bool{})
	if len(r.unspelled) > 0 {
		return r.unspelled, nil
	}
	c, err := j.polish(ctx, r, read)
	if err == nil {
		err = c.accept(ctx)
	}
	if err == nil || ctx.Err() != nil {
		return nil, err
	}
	var differs *differenceError
	if errors.As(err, &differs) && narrowly && rewritten(differs.Chain.Chain, j.Plan) {
		return map[*ruleset.Chain]string{differs.Chain.Chain: "its new rules could not be proved equal"}, err
	}
	setbacks := map[*ruleset.Chain]string{}
	for _, chain := range j.rewrittenChains() {
		setbacks[chain] = "the new rules could not be proved equal"
	}
	return setbacks, err
}

func (j *job) rewrittenChains() []*ruleset.Chain {
	return slices.DeleteFunc(slices.Collect(maps.Keys(j.Plan)), func(c *ruleset.Chain) bool { return !rewritten(c, j.Plan) })
}

// rewritten reports whether a chain's plan goes beyond pruning.
func rewritten(c *ruleset.Chain, plan engine.Plan) bool {
	return plan[c] != nil && (changesPolicy(c, plan[c]) || slices.ContainsFunc(plan[c].Changes, func(c engine.Change) bool {
		return c.Fate != engine.Kept && c.Fate != engine.Ordered && c.Fate != engine.Deleted
	}))
}

func changesPolicy(c *ruleset.Chain, plan *engine.ChainPlan) bool {
	return c.Base != nil && c.Base.Policy != plan.Policy
}

// fallbacks lists the chains that did not get their form, in the order of the input.
func (j *job) fallbacks() []*ruleset.Chain {
	var chains []*ruleset.Chain
	for _, table := range j.input.Tables {
		for _, chain := range table.Chains {
			if j.Plan[chain].Fallback != "" && !table.Held {
				chains = append(chains, chain)
			}
		}
	}
	return chains
}

func (j *job) checkStrict() error {
	chains := j.fallbacks()
	if !j.opt.Strict || len(chains) == 0 {
		return nil
	}
	return &ruleset.Error{Pos: chains[0].Pos, Cause: fmt.Sprintf(
		"chain %q cannot be given the %s form: %s; without --strict it is written %s",
		chains[0].Name, j.opt.Form, j.Plan[chains[0]].Fallback, j.Plan[chains[0]].Form)}
}

func (j *job) warnOfFallbacks() {
	for _, chain := range j.fallbacks() {
		j.warn(chain.Pos, "chain %q is written %s, not %s: %s", chain.Name, j.Plan[chain].Form, j.opt.Form, j.Plan[chain].Fallback)
	}
}

// maxExceptions bounds the warnings about the rules of one chain. A script names them all.
const maxExceptions = 10

func (j *job) warnOfExceptions() {
	for _, table := range j.input.Tables {
		for _, chain := range table.Chains {
			plan := j.Plan[chain]
			exceptions := j.rendering.tables[table].exceptions(chain, plan)
			for _, e := range exceptions[:min(len(exceptions), maxExceptions)] {
				j.warn(e.Rule.Pos, "the %s form of chain %q keeps `%s`: %s", plan.Form, chain.Name, summary(e.Rule), e.Why)
			}
			if more := len(exceptions) - maxExceptions; more > 0 {
				j.warn(chain.Pos, "%d more rules stay in the %s form of chain %q", more, plan.Form, chain.Name)
			}
			if plan.Porous && changesPolicy(chain, plan) {
				j.warn(chain.Pos, "chain %q now accepts by default, so a packet whose transport header cannot be read may pass", chain.Name)
			}
		}
	}
}
