package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Step is a rule or policy that acts on a packet, or might have.
type Step struct {
	Ref
	// Base is the base chain under which it runs, and Depth the jumps that are open.
	Base  *ruleset.Chain
	Depth int
	// Matched is false for a rule that the packet gets past by an unknown answer.
	Matched bool
	// Assumed says that an unknown or stateful match had a say.
	Assumed bool
}

// Way is the course of one packet through a hook.
type Way struct {
	Steps []Step
	// Verdict is Accept, Drop, Reject, Queue, or NAT for a packet that goes on translated.
	Verdict ruleset.Verdict
	// Decider is the rule or policy that gives the verdict. It is nil if the packet meets no chain.
	Decider *Ref
	Example *Packet
}

// trail is the steps of a way, the latest first.
type trail struct {
	step Step
	// effect is set if the step ran one.
	effect  *effect
	earlier *trail
}

func (f *flow) noting(t traveller, ref Ref, matched, assumed bool) traveller {
	step := Step{Ref: ref, Base: f.chains[t.base].ref.Chain, Matched: matched, Assumed: assumed}
	if ref.Rule != nil {
		step.Depth = t.stack.height()
	}
	t.trail = &trail{step: step, earlier: t.trail}
	return t
}

func (t traveller) way(hook ruleset.Hook) Way {
	v := t.verdictSoFar()
	w := Way{Steps: t.trail.steps(), Verdict: v.verdict(), Decider: refOrNil(v.ref), Example: packetIn(lifelike(t.box), hook)}
	w.Example.Assumes = slices.ContainsFunc(w.Steps, Step.Sways)
	return w
}

// Sways reports whether the step rests on an unknown answer that can change the verdict,
// as that of a rate limit before a log cannot.
func (s Step) Sways() bool {
	r := s.Rule
	return s.Assumed && (r == nil || r.Map != nil || r.Verdict.Kind != ruleset.Continue ||
		slices.ContainsFunc(r.Steps, func(step ruleset.Step) bool {
			e, ok := step.(ruleset.Effect)
			return ok && (e.Reach == ruleset.ChangesAnything || len(e.Writes) > 0)
		}))
}

// merit grades a traveller as an example: an everyday packet, with little assumed.
func (t traveller) merit() int {
	grade := likeness(t.box) << 16
	for _, term := range t.box {
		if fieldOf(term.Dim)&(markFields|fieldsOf(ruleset.DNAT, ruleset.SNAT)) != 0 && !term.Set.Has(space.Value{}) {
			grade -= 1 << 17
		}
	}
	for at := t.trail; at != nil; at = at.earlier {
		switch {
		case at.step.Assumed && at.step.Matched && at.step.Sways():
			grade -= 16
		case at.step.Assumed:
			grade--
		}
	}
	return grade
}

func refOrNil(ref Ref) *Ref {
	if ref.Chain == nil {
		return nil
	}
	return &ref
}

// steps lists a trail in order. A rule with several stages is one step, as matched
// as its last stage was.
func (t *trail) steps() []Step {
	var steps []Step
	for ; t != nil; t = t.earlier {
		if last := len(steps) - 1; last >= 0 && steps[last].Ref == t.step.Ref {
			steps[last].Assumed = steps[last].Assumed || t.step.Assumed
		} else {
			steps = append(steps, t.step)
		}
	}
	slices.Reverse(steps)
	return steps
}

// effects lists the steps of a trail that ran an effect, in order.
func (t *trail) effects() (ran []*trail) {
	for ; t != nil; t = t.earlier {
		if t.effect != nil {
			ran = append(ran, t)
		}
	}
	slices.Reverse(ran)
	return ran
}

// verdict is the arm as its rule gives it.
func (a *arm) verdict() ruleset.Verdict {
	if r := a.ref.Rule; r != nil && r.Verdict.Kind == a.kind {
		return r.Verdict
	}
	return ruleset.Verdict{Kind: a.kind, Key: a.key}
}
