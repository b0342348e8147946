package brute

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestFlatForms(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		rs, report, err := audit(ctx, f)
		if err != nil {
			return err
		}
		form := []engine.Form{engine.Allow, engine.Deny}[seed%2]
		plan, err := engine.Rewrite(ctx, rs, report, engine.RewriteOptions{Form: form})
		if err != nil {
			return err
		}
		for _, chainPlan := range plan {
			seen["tail"] += min(len(chainPlan.Tail), 1)
			seen["exception"] += min(len(chainPlan.Exceptions), 1)
			if chainPlan.Inlined {
				seen["inlined"]++
			}
			if chainPlan.Form == form {
				if err := judgePurity(chainPlan, seen); err != nil {
					return err
				}
			}
		}
		return judgePlan(f, plan)
	}, "tail", "exception", "inlined", "narrowed jump")
}

// judgePurity checks that a flat chain names each rule that gives a verdict of the wrong kind.
func judgePurity(plan *engine.ChainPlan, seen tally) error {
	policy, kinds := ruleset.Drop, []ruleset.VerdictKind{ruleset.Accept, ruleset.Continue}
	if plan.Form == engine.Deny {
		policy, kinds = ruleset.Accept, []ruleset.VerdictKind{ruleset.Drop, ruleset.Reject, ruleset.Continue}
	}
	pure := plan.Policy == policy
	check := func(origin *ruleset.Rule, v ruleset.Verdict) {
		named := slices.ContainsFunc(plan.Exceptions, func(e engine.Exception) bool { return e.Rule == origin && e.Why != "" })
		pure = pure && (named || slices.Contains(kinds, v.Kind))
	}
	for _, change := range append(slices.Clone(plan.Changes), engine.Change{Fate: engine.Narrowed, Pieces: plan.Tail}) {
		if change.Fate == engine.Kept || change.Fate == engine.Ordered {
			for _, v := range change.Rule.Verdicts() {
				check(change.Rule, v)
			}
		}
		for _, piece := range change.Pieces {
			if check(piece.Origin, piece.Verdict); piece.Verdict.Target != "" {
				seen["narrowed jump"]++
			}
		}
	}
	if !pure {
		return errors.New("impure form: a rule of the wrong kind is not named")
	}
	return nil
}

func TestLookups(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		rs, report, err := audit(ctx, f)
		if err != nil {
			return err
		}
		plan, err := engine.Rewrite(ctx, rs, report, engine.RewriteOptions{Form: engine.Disjoint, LongRun: 1 + int(seed%3)})
		if err != nil {
			return err
		}
		for _, chainPlan := range plan {
			if slices.ContainsFunc(chainPlan.Changes, func(c engine.Change) bool { return c.Lookup != nil }) {
				seen["lookup"]++
			}
		}
		return judgePlan(f, plan)
	}, "lookup")
}

func TestScriptsNeedNoCorrection(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		// One firewall in four keeps this quick.
		if seed%4 != 0 {
			return nil
		}
		rs, err := f.parse()
		if err != nil {
			return fmt.Errorf("cannot parse: %w", err)
		}
		opt := emit.Options{Form: []engine.Form{engine.Disjoint, engine.Allow, engine.Deny}[seed%3]}
		result, err := emit.Corrected(ctx, rs, opt)
		if err != nil {
			return fmt.Errorf("cannot emit %s: %w", opt.Form, err)
		}
		for _, plan := range result.Plan {
			if plan.Form == engine.Pruned {
				return fmt.Errorf("%s falls back: %s", opt.Form, plan.Fallback)
			}
		}
		seen[string(opt.Form)]++
		if rs, err = parse.Inputs([]parse.Input{{Name: "script", Data: []byte(result.Text)}}, parse.Options{}); err != nil {
			return err
		}
		// A flat form may get further from a pruned input, but it too has no removable finding.
		if opt.Form != engine.Disjoint {
			opt.Form = engine.Pruned
		}
		again, err := emit.Edits(ctx, rs, opt)
		if err == nil && len(again.Tables) > 0 {
			return fmt.Errorf("the %s form changes the script again:\n%s", opt.Form, result.Text)
		}
		return err
	}, "disjoint", "allow", "deny")
}
