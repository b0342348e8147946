package engine

import (
	"context"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Step is a rule or policy that a packet meets.
type Step struct {
	Ref
	// Matched is false for a rule that the packet passes only by an unknown answer.
	Matched bool
	// Assumed says that an unknown or stateful match had a say.
	Assumed bool
}

// Way is one course of packets through a hook.
type Way struct {
	Steps []Step
	// Verdict is Accept, Drop, Reject, Queue, or NAT for a packet that goes on translated.
	Verdict ruleset.Verdict
	// Decider is the rule or policy that gives the verdict. It is nil if the hook has no chain.
	Decider *Ref
	Example *Packet
}

// Outcome is the packets that meet one fate.
type Outcome struct {
	// Verdict is Accept, Drop or Reject, or Continue where the fate depends on an
	// unknown match or on a program that reads a queue.
	Verdict ruleset.VerdictKind
	// Region is disjoint boxes over the fields of package ruleset.
	Region   space.Region
	Deciders []Ref
}

// Traced is what becomes of some packets at a hook.
type Traced struct {
	// Context is the packets that were traced: those asked for that can come to the hook.
	Context space.Region
	// Outcomes divide Context among them.
	Outcomes []Outcome
	// Ways is the different ways that the packets take; MoreWays says that it is cut short.
	Ways     []Way
	MoreWays bool
}

const maxWays = 64

// Trace follows packets through every ip, ip6 and inet chain of a hook. They are given
// as they come to the hook, with the state that connection tracking gives them.
// It returns ErrUndecided if they fall into too many parts.
func Trace(ctx context.Context, rs *ruleset.Ruleset, hook ruleset.Hook, packets space.Box, opt Options) (*Traced, error) {
	dims := newDimensions(rs)
	for _, t := range packets {
		dims.note(t.Dim)
	}
	p, err := compile(rs, dims, 0)
	if err != nil {
		return nil, err
	}
	q, hs := newSearch(ctx, opt).begin(nil), newHistories(dims)
	var ends []traveller
	var traced space.Region
	for _, family := range []ruleset.Family{ruleset.IP, ruleset.IP6} {
		way := p.passageOf(place{family: family, hook: hook})
		f := newFlow(q, hs, way, straddlesNAT(way))
		for _, box := range dims.lower(space.Region{packets}, true).Intersect(way.arrivals(p.tracked)) {
			traced = append(traced, box)
			f.run(box, func(t traveller) { ends = append(ends, t) })
		}
	}
	result := &Traced{Context: raise(traced.Merge()), Outcomes: q.outcomesOf(ends)}
	result.Ways, result.MoreWays = waysOf(ends, hook)
	return result, q.failure()
}

// failure says why a search has ended early, if it has.
func (q *search) failure() error {
	if err := q.ctx.Err(); err != nil || !q.exhausted {
		return err
	}
	return ErrUndecided
}

// fate is a traveller's verdict as an Outcome gives it.
func (t traveller) fate() ruleset.VerdictKind {
	switch {
	case t.decider == nil || t.decider.kind == ruleset.NAT:
		return ruleset.Accept
	case t.decider.kind == ruleset.Queue || t.decider.rule == nil && t.decider.key != "":
		return ruleset.Continue
	}
	return t.decider.kind
}

// outcomesOf groups packets by fate. Packets with several fates, by the answers of
// unknown matches, depend.
func (q *search) outcomesOf(ends []traveller) []Outcome {
	boxes := make(space.Region, len(ends))
	for i, t := range ends {
		boxes[i] = forget(t.box, unknownFields)
	}
	index := space.NewIndex(boxes)
	outcomes := []Outcome{{Verdict: ruleset.Accept}, {Verdict: ruleset.Reject}, {Verdict: ruleset.Drop}, {Verdict: ruleset.Continue}}
	listed := map[Ref]bool{}
	for i := range outcomes {
		o := &outcomes[i]
		clear(listed)
		for at, t := range ends {
			own := space.Region{boxes[at]}
			certain := own
			if fieldsIn(t.box)&unknownFields != 0 {
				certain = q.without(own, index, boxes, func(other int) bool { return ends[other].fate() != t.fate() })
			}
			switch {
			case t.fate() == o.Verdict && o.Verdict != ruleset.Continue:
				own = certain
			case o.Verdict != ruleset.Continue:
				continue
			case t.fate() != ruleset.Continue:
				own = q.minus(own, certain)
			}
			o.Region = append(o.Region, own...)
			if len(own) > 0 && t.decider != nil && !listed[t.decider.ref] {
				listed[t.decider.ref] = true
				o.Deciders = append(o.Deciders, t.decider.ref)
			}
		}
		o.Region = raise(q.tidy(o.Region))
	}
	return slices.DeleteFunc(outcomes, func(o Outcome) bool { return len(o.Region) == 0 })
}

func (t traveller) way(hook ruleset.Hook) Way {
	w := Way{Verdict: ruleset.Verdict{Kind: ruleset.Accept}, Example: packetIn(lifelike(t.box), hook)}
	if t.decider != nil {
		w.Verdict, w.Decider = t.decider.verdict(), &t.decider.ref
	}
	w.Steps = t.trail.steps()
	return w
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

// verdict is the arm as its rule gives it.
func (a *arm) verdict() ruleset.Verdict {
	if a.ref.Rule != nil {
		for _, v := range a.ref.Rule.Verdicts() {
			if v.Kind == a.kind && v.Key == a.key {
				return v
			}
		}
	}
	return ruleset.Verdict{Kind: a.kind}
}

func waysOf(ends []traveller, hook ruleset.Hook) (ways []Way, more bool) {
	for _, t := range ends {
		steps := t.trail.steps()
		if slices.ContainsFunc(ways, func(w Way) bool {
			return slices.Equal(w.Steps, steps) && (t.decider == nil || w.Verdict.Kind == t.decider.kind)
		}) {
			continue
		}
		if len(ways) == maxWays {
			return ways, true
		}
		ways = append(ways, t.way(hook))
	}
	return ways, false
}
