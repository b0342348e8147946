package spell

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// maxBoxes bounds the rules that one match may turn into.
const maxBoxes = 4096

// Rule spells a rule without its comment: a native rule as it was written, any
// other from its steps. That may take several rules, which are disjoint, or none
// if it matches no packet.
func (s Scope) Rule(rule *ruleset.Rule) ([]string, error) {
	if rule.Nft != "" {
		return []string{rule.Nft}, nil
	}
	bodies, err := s.steps(rule)
	if err != nil || !rule.Conntrack {
		return bodies, err
	}
	// Loading the rule turns tracking on, even if its state test takes all packets or none.
	if len(bodies) == 0 {
		return []string{"ct state new ct state != new"}, nil
	}
	if rule.Verdict.Kind != ruleset.NAT && !strings.Contains(" "+join(bodies...), " ct ") {
		bodies[0] = join("ct state invalid,established,related,new,untracked", bodies[0])
	}
	return bodies, nil
}

func (s Scope) steps(rule *ruleset.Rule) ([]string, error) {
	// A whole rule keeps all that its author wrote, and loses only needless guards.
	s.Context = s.Context.Without(func(d space.Dim) bool { return d != ruleset.Fragment })
	verdict, err := spellVerdict(rule.Verdict)
	if err != nil {
		return nil, err
	}
	stages := stagesOf(rule.Steps)
	bodies := []string{""}
	for i, stage := range stages {
		tests, err := s.stage(stage, i == 0 && mayRepeat(rule))
		if err != nil {
			return nil, err
		}
		if len(tests) == 0 {
			if i == 0 {
				return nil, nil
			}
			return bodies, nil
		}
		bodies = product(bodies, tests)
		if rule.Counts && i == lastTest(stages) {
			bodies = product(bodies, []string{"counter"})
		}
		if stage.effect != nil {
			if stage.effect.Nft == "" {
				return nil, unspellable(stage.effect.Key)
			}
			bodies = product(bodies, []string{stage.effect.Nft})
		}
	}
	return withVerdict(bodies, verdict), nil
}

// Piece spells the disjoint rules that give a verdict to the packets of a box.
func (s Scope) Piece(box space.Box, verdict ruleset.Verdict, counts bool) ([]string, error) {
	if verdict.Kind == ruleset.Reject || verdict.Kind == ruleset.NAT {
		// nft wants to see the protocols that these act on in the rule itself.
		s.Context = s.Context.Without(func(d space.Dim) bool { return d == ruleset.Version || d == ruleset.Proto })
	}
	text, err := spellVerdict(verdict)
	if err != nil {
		return nil, err
	}
	if counts {
		text = join("counter", text)
	}
	matches, err := s.Box(box)
	return withVerdict(matches, text), err
}

func withVerdict(bodies []string, verdict string) []string {
	for i, body := range bodies {
		if bodies[i] = join(body, verdict); bodies[i] == "" {
			bodies[i] = "continue"
		}
	}
	return bodies
}

func spellVerdict(v ruleset.Verdict) (string, error) {
	switch v.Kind {
	case ruleset.Continue:
		return "", nil
	case ruleset.Jump, ruleset.Goto:
		return v.Kind.String() + " " + v.Target, nil
	case ruleset.Reject, ruleset.Queue, ruleset.NAT:
		if v.Nft == "" {
			return "", unspellable(v.Key)
		}
		return v.Nft, nil
	}
	return v.Kind.String(), nil
}

func unspellable(key string) error {
	return errors.New("nft has no exact equal of " + strings.TrimPrefix(key, "xt "))
}

// stage is the steps up to an effect. Tests change nothing, so their order is free.
type stage struct {
	region space.Region
	opaque []ruleset.Opaque
	// effect is nil in the last stage.
	effect *ruleset.Effect
}

func stagesOf(steps []ruleset.Step) []stage {
	stages := []stage{{region: space.Region{nil}}}
	for _, step := range steps {
		last := &stages[len(stages)-1]
		switch step := step.(type) {
		case ruleset.Match:
			last.region = last.region.Intersect(step.Region)
		case ruleset.Opaque:
			last.opaque = append(last.opaque, step)
		case ruleset.Lookup:
			last.opaque = append(last.opaque, step.Opaque)
		case ruleset.Effect:
			last.effect = &step
			stages = append(stages, stage{region: space.Region{nil}})
		}
	}
	return stages
}

// lastTest is the stage after whose tests the rule can no longer fail. That is
// where iptables counts a packet.
func lastTest(stages []stage) int {
	for i := len(stages) - 1; i > 0; i-- {
		s := stages[i]
		if stages[i-1].effect.Stateful || len(s.opaque) > 0 || len(s.region) != 1 || len(s.region[0]) > 0 {
			return i
		}
	}
	return 0
}

// mayRepeat reports whether a rule's steps may stand in several rules. Each copy
// of a stateful step would keep its own state.
func mayRepeat(rule *ruleset.Rule) bool {
	return !slices.ContainsFunc(rule.Steps, func(step ruleset.Step) bool {
		effect, ok := step.(ruleset.Effect)
		return ok && effect.Stateful
	})
}

// stage spells the tests of a stage, as several alternatives only if it may.
func (s Scope) stage(st stage, several bool) ([]phrase, error) {
	var opaque []string
	for _, o := range st.opaque {
		if o.Nft == "" {
			return nil, unspellable(o.Key)
		}
		opaque = append(opaque, o.Nft)
	}
	region, ok := disjoint(st.region)
	if !ok {
		return nil, fmt.Errorf("its match would take more than %d nft rules", maxBoxes)
	}
	var matches []string
	for _, box := range region {
		more, err := s.Box(box)
		if err != nil {
			return nil, err
		}
		matches = append(matches, more...)
	}
	if len(matches) > 1 && !several {
		match, ok := s.portPairs(region)
		if !ok {
			return nil, errors.New("its match takes several nft rules, which cannot share its other steps")
		}
		matches = []string{match}
	}
	return product(matches, []string{join(opaque...)}), nil
}

func disjoint(region space.Region) (space.Region, bool) {
	region = region.Merge()
	var parts space.Region
	for i, box := range region {
		rest, ok := space.Region{box}.Subtract(region[:i], maxBoxes)
		if parts = append(parts, rest...); !ok || len(parts) > maxBoxes {
			return nil, false
		}
	}
	return parts.Merge(), true
}
