package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// whyFixed says why a rule must stay as it is. It is empty for a plain rule: one that does
// nothing but give a verdict by exact fields, and may be touched.
func whyFixed(ref Ref, f *Finding) string {
	r := ref.Rule
	switch {
	case OwnerOf(ref) != nil:
		return "it belongs to " + OwnerOf(ref).Name
	case ignoreOf(r) == ignored:
		return "it is marked mirage:ignore"
	case len(setsOf(r)) > 0:
		return "it looks up a set whose contents may change"
	case slices.ContainsFunc(r.Steps, func(s ruleset.Step) bool { _, effect := s.(ruleset.Effect); return effect }):
		return "it has an effect, such as a log, a mark or a rate limit"
	case !r.Exact():
		return "it has a match that is not modelled"
	case slices.ContainsFunc(r.Verdicts(), func(v ruleset.Verdict) bool { return v.Kind == ruleset.Continue }):
		return "it has no verdict for some packets that it matches"
	case f != nil && f.Hold == HeldByConntrack:
		return "it keeps connection tracking on"
	case f != nil && f.Hold != HeldByNeeds:
		return "it has a finding that is not removable"
	}
	return ""
}

// readsTransport reports whether a test of the box can fail for a packet just because it is cut
// short, or because its IPv6 extension headers lead nowhere.
func readsTransport(b space.Box) bool {
	return len(b) > 0 && b[len(b)-1].Dim > ruleset.Fragment || b.Confines(ruleset.Proto) && b.Get(ruleset.Version).Has(space.V(ruleset.IPv6))
}

// narrows reports whether a box leaves out packets of the chain by one of the given fields.
func (d *disjoiner) narrows(b space.Box, by fields) bool {
	return slices.ContainsFunc(b, func(t space.Term) bool { return fieldOf(t.Dim)&by != 0 && !t.Set.Contains(d.frame.Get(t.Dim)) })
}

var catchAllFields = nameKeys | fieldsOf(ruleset.Version, ruleset.Proto)

// isBackstop reports whether the entries are a catch-all refusal that should keep its place.
// Narrowed by tests of the transport header, it would miss the packets that have none to
// read, and those would go on.
func (d *disjoiner) isBackstop(pos int, entries []runEntry) bool {
	if d.lifted != nil || len(entries) != 1 || len(entries[0].region) != 1 || !refuses(entries[0].verdict.Kind) {
		return false
	}
	own := entries[0].region[0]
	if d.narrows(own, ^catchAllFields) {
		return false
	}
	if d.chain.policy != nil && d.chain.policy.kind == ruleset.Drop && !slices.ContainsFunc(d.changes[pos+1:], Change.mayPass) {
		return false
	}
	cuts := func(b space.Box) bool {
		return b.Overlaps(own) && readsTransport(b.Without(func(dim space.Dim) bool { return dim == ruleset.Proto && own.Confines(dim) }))
	}
	return slices.ContainsFunc(d.decided, cuts) ||
		slices.ContainsFunc(d.run, func(e runEntry) bool { return slices.ContainsFunc(e.region, cuts) })
}

// mayPass reports whether a rule that is left may do other than refuse a packet.
func (c Change) mayPass() bool {
	return c.Fate != Deleted && slices.ContainsFunc(c.Rule.Verdicts(), func(v ruleset.Verdict) bool {
		return v.Kind != ruleset.Continue && !refuses(v.Kind)
	})
}

// porous reports whether a packet that misses new rules for want of a header may then pass.
func (d *disjoiner) porous(plan *ChainPlan) bool {
	refusesByHeader := func(p Piece) bool { return refuses(p.Verdict.Kind) && readsTransport(p.Box) }
	open := plan.Policy != ruleset.Drop
	if open && slices.ContainsFunc(plan.Tail, refusesByHeader) {
		return true
	}
	for _, c := range slices.Backward(plan.Changes) {
		if open && (c.Lookup != nil && d.foldsTransport || slices.ContainsFunc(c.Pieces, refusesByHeader)) {
			return true
		}
		open = open || c.Fate == Ordered && c.mayPass() || d.foldsTransport && c.Fate != Folded && c.mayPass()
	}
	return false
}
