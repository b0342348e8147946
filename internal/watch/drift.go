package watch

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// A driftState says how a saved file stands to the running rules. Only driftNone and
// driftFound are proved.
type driftState string

const (
	driftNone      driftState = "none"
	driftFound     driftState = "drift"
	driftUncertain driftState = "uncertain"
	driftUndecided driftState = "undecided"
	driftUnknown   driftState = "unknown"
	driftUnused    driftState = "unused"
)

// drift is the result of one comparison. The zero value is for a file with no tables.
type drift struct {
	state   driftState
	message string
	// differences is the gravest few.
	differences []difference
}

const maxDifferences = 5

// A difference is a packet that the two sides treat differently.
type difference struct {
	Example     *report.Packet `json:"example,omitempty"`
	Saved       string         `json:"saved"`
	Running     string         `json:"running"`
	SavedRule   *report.Rule   `json:"saved_rule,omitempty"`
	RunningRule *report.Rule   `json:"running_rule,omitempty"`
	// EffectsOnly says that the rules differ in a log, mark or limit, not in the verdict.
	EffectsOnly bool `json:"effects_only,omitempty"`
}

// compare gives a state that is proved, or says why it cannot.
func (s sides) compare(ctx context.Context, opt engine.Options) (drift, error) {
	result, err := engine.Compare(ctx, s.saved, s.running, opt)
	if errors.Is(err, engine.ErrUndecided) {
		return drift{state: driftUndecided, message: "the budget ran out before the file was compared with the running rules (--budget raises it)"}, nil
	}
	if err != nil {
		return drift{}, err
	}
	proved := slices.DeleteFunc(slices.Clone(result.Divergences), func(v engine.Divergence) bool { return !isProved(v) })
	switch {
	case result.Equal():
		return drift{state: driftNone, message: "the running rules mean what the file means"}, nil
	case s.shared != nil:
		message := fmt.Sprintf("the running rules differ from the file, but another watched file also fills table %s %s", s.shared.Family, s.shared.Name)
		return drift{driftUncertain, message, describe(result.Divergences)}, nil
	case slices.ContainsFunc(s.running.Tables, hasUnreadable):
		return drift{driftUncertain, "the running rules may differ from the file: no tool prints some of them faithfully", describe(result.Divergences)}, nil
	case len(proved) > 0:
		return drift{driftFound, "the running rules differ from the file, so a reboot would change the firewall", describe(proved)}, nil
	case len(result.Divergences) == 0:
		return drift{state: driftUncertain, message: "only one side turns connection tracking on, so fragments may fare differently"}, nil
	}
	return drift{driftUncertain, "the running rules may differ from the file, in matches or statements that are not modelled", describe(result.Divergences)}, nil
}

func hasUnreadable(t *ruleset.Table) bool {
	return slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool { return slices.ContainsFunc(c.Rules, host.Unreadable) })
}

// isProved doubts two effects that stand in each other's place: the kernel may only
// list the saved one in other words.
func isProved(v engine.Divergence) bool {
	return !v.Uncertain && (v.Shift != engine.OtherEffects || v.OldEffect == nil || v.NewEffect == nil)
}

func describe(divergences []engine.Divergence) []difference {
	cite := func(ref *engine.Ref) *report.Rule {
		if ref == nil {
			return nil
		}
		return report.NewRule(*ref)
	}
	var list []difference
	for _, v := range divergences[:min(len(divergences), maxDifferences)] {
		saved, running := v.Old.Decider, v.New.Decider
		if v.Shift == engine.OtherEffects {
			saved, running = v.OldEffect, v.NewEffect
		}
		list = append(list, difference{
			Example: report.NewPacket(v.New.Example), EffectsOnly: v.Shift == engine.OtherEffects,
			Saved: v.Old.Verdict.Kind.String(), Running: v.New.Verdict.Kind.String(),
			SavedRule: cite(saved), RunningRule: cite(running),
		})
	}
	return list
}
