package emit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// maxProofs bounds the proofs spent on finding the chains that must stay pruned.
const maxProofs = 8

// disjoint goes on from the pruned plan.
func (j *job) disjoint(ctx context.Context) (err error) {
	pruned := j.Plan
	// A rule that cannot be written is found before the costly part.
	if _, err := writeScript(j.input, pruned, engine.Pruned); err != nil {
		return err
	}
	if j.Plan, err = engine.Rewrite(ctx, j.input, j.Report, engine.RewriteOptions{Form: engine.Disjoint}); err != nil {
		return err
	}
	return j.settle(ctx, pruned)
}

// settle writes the plan's script. A chain that cannot be spelled or proved is
// written pruned instead; where no one chain is to blame, all are.
func (j *job) settle(ctx context.Context, pruned engine.Plan) error {
	for proofs := 1; ; proofs++ {
		if err := j.checkStrict(); err != nil {
			return err
		}
		setbacks, err := j.attempt(ctx, proofs < maxProofs)
		if len(setbacks) == 0 {
			j.warnOfFallbacks()
			return err
		}
		if j.opt.Strict && errors.Is(err, engine.ErrUndecided) {
			return err
		}
		for chain, why := range setbacks {
			plan := *pruned[chain]
			plan.Fallback = why
			j.Plan[chain] = &plan
		}
	}
}

// attempt writes and proves the plan. If that fails it names the rewritten chains
// that may be to blame, with the reason.
func (j *job) attempt(ctx context.Context, narrowly bool) (map[*ruleset.Chain]string, error) {
	s, err := writeScript(j.input, j.Plan, j.opt.Form)
	if err != nil {
		return nil, err
	}
	if len(s.unspelled) > 0 {
		return s.unspelled, nil
	}
	if err = j.acceptScript(ctx, s); err == nil || ctx.Err() != nil {
		return nil, err
	}
	var differs *differenceError
	if errors.As(err, &differs) && narrowly && rewritten(j.Plan[differs.Chain.Chain]) {
		return map[*ruleset.Chain]string{differs.Chain.Chain: "its disjoint rules could not be proved equal"}, err
	}
	setbacks := map[*ruleset.Chain]string{}
	for chain, plan := range j.Plan {
		if rewritten(plan) {
			setbacks[chain] = "the disjoint script could not be proved equal"
		}
	}
	return setbacks, err
}

// rewritten reports whether a plan goes beyond pruning.
func rewritten(plan *engine.ChainPlan) bool {
	return plan != nil && slices.ContainsFunc(plan.Changes, func(c engine.Change) bool {
		return c.Fate == engine.Narrowed || c.Fate == engine.Absorbed
	})
}

// fallbacks lists the chains that are not disjoint, in the order of the input.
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
		"chain %q cannot be made disjoint: %s; without --strict it is written pruned",
		chains[0].Name, j.Plan[chains[0]].Fallback)}
}

func (j *job) warnOfFallbacks() {
	for _, chain := range j.fallbacks() {
		j.warn(chain.Pos, "chain %q is written pruned, not disjoint: %s", chain.Name, j.Plan[chain].Fallback)
	}
}
