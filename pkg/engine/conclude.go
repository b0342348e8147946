package engine

import (
	"fmt"

	"example.com/mirage-agent/pkg/ruleset"
)

// conclude ends a base chain.
func (f *flow) conclude(t traveller) {
	v := t.verdict
	if v.rule != nil {
		f.obey(t, v)
		return
	}
	unknown := baseOf(f.chains[t.base]).PolicyUnknown
	if t = f.noting(t, v.ref, true, unknown); !unknown {
		f.obey(t, v)
		return
	}
	f.toss(t, f.guess(fmt.Sprintf("policy %s %q %q", f.family, v.ref.Table.Name, v.ref.Chain.Name)),
		func(t traveller) { f.obey(t, &arm{ref: v.ref, kind: ruleset.Accept}) },
		func(t traveller) { f.obey(t, &arm{ref: v.ref, kind: ruleset.Drop}) })
}

func (f *flow) obey(t traveller, v *arm) {
	earlier := t.verdictSoFar()
	// Of several accepts, a rule's says more than a policy's, and NAT more than both.
	if v.kind != ruleset.Accept || earlier.kind == ruleset.Accept && (v.rule != nil || earlier.rule == nil && saysMore(v, earlier)) {
		t.decider = v
	}
	switch v.kind {
	case ruleset.Accept:
		f.next(t)
	case ruleset.NAT:
		t.writes = f.then(t.writes, f.translation(v.key))
		f.next(t)
	case ruleset.Queue:
		// The program that reads the queue may keep the packet, or hand any packet on.
		e := scramble(writableFields)
		e.key = fmt.Sprintf("queue %q after %q", v.key, earlier.key)
		t.writes, t.trail = f.then(t.writes, e), &trail{t.trail.step, e, t.trail}
		f.toss(t, f.guess(fmt.Sprintf("queue %p", t.writes)), f.done, f.next)
	default:
		f.done(t)
	}
}

// saysMore prefers the policy of a chain that has rules to that of an empty one.
func saysMore(policy, earlier *arm) bool {
	return earlier == accepting || len(policy.ref.Chain.Rules) > 0
}
