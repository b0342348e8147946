package nft

import (
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// maxComplement bounds the boxes in a negated concatenation.
const maxComplement = 2048

// subject is the left side of a test: (selector AND mask) XOR flip.
type subject struct {
	sel        *selector
	mask, flip space.Value
}

// subjectOf folds the bit operations of e. It reports false for other expressions.
func subjectOf(e *expr) (subject, bool) {
	if e.kind == selectorExpr {
		return subject{sel: e.sel, mask: space.Ones(e.sel.typ.bits)}, true
	}
	if e.kind != binaryExpr {
		return subject{}, false
	}
	s, ok := subjectOf(e.left)
	if !ok {
		return s, false
	}
	v, ok := s.sel.typ.constant(e.right)
	switch e.text {
	case "&":
		s = s.masked(v)
	case "|":
		s.mask, s.flip = xor(s.mask, and(s.mask, v)), or(s.flip, v)
	case "^":
		s.flip = xor(s.flip, v)
	default:
		ok = false
	}
	return s, ok
}

func (s subject) masked(mask space.Value) subject {
	return subject{s.sel, and(s.mask, mask), and(s.flip, mask)}
}

func (s subject) plain() bool { return s.mask == space.Ones(s.sel.typ.bits) && s.flip == space.Value{} }

// gives reports whether the subject is one of values when its selector reads raw.
func (s subject) gives(values space.Set, raw uint64) bool {
	return values.Has(xor(and(space.V(raw), s.mask), s.flip))
}

// term is the packets in which the subject is one of values, if one field says so.
func (s subject) term(values space.Set) (space.Term, bool) {
	field := s.sel.field
	switch {
	case s.sel.model == stateModel:
		var states []uint64
		for state, bit := range [...]uint64{
			ruleset.StateInvalid: 1, ruleset.StateEstablished: 2, ruleset.StateRelated: 4,
			ruleset.StateNew: 8, ruleset.StateUntracked: 64,
		} {
			if s.gives(values, bit) {
				states = append(states, uint64(state))
			}
		}
		return ruleset.Is(ruleset.State, states...), true
	case field == 0:
		return space.Term{}, false
	case s.plain():
		return space.Term{Dim: field, Set: values}, true
	case field.Width() == 8:
		var raws []uint64
		for raw := range uint64(256) {
			if s.gives(values, raw) {
				raws = append(raws, raw)
			}
		}
		return ruleset.Is(field, raws...), true
	case s.flip != space.Value{}:
		return space.Term{}, false
	case s.sel.model == markModel && s.mask != space.Value{}:
		return space.Term{Dim: ruleset.Masked(field, uint32(s.mask.Low)), Set: values}, true
	}
	free, isPrefix := space.Interval{Hi: xor(s.mask, space.Ones(field.Width()))}.FreeBits()
	if !isPrefix {
		return space.Term{}, false
	}
	// The values that the mask lets through are the first ones of their blocks.
	var blocks []space.Interval
	for _, i := range values {
		first, last := space.Block(i.Lo, free), space.Block(i.Hi, free)
		if first.Lo == i.Lo {
			blocks = append(blocks, space.Interval{Lo: first.Lo, Hi: last.Hi})
		} else if first != last {
			blocks = append(blocks, space.Interval{Lo: first.Hi.Next(), Hi: last.Hi})
		}
	}
	return space.Term{Dim: field, Set: space.Normalize(blocks)}, true
}

// class is values of a selector that the exact fields cannot tell apart, and the
// packets that have one of them.
type class struct {
	values  space.Set
	packets space.Region
}

func where(field space.Dim, values ...uint64) space.Region {
	return space.Where(ruleset.Is(field, values...))
}

var (
	laterFragments = where(ruleset.Fragment, ruleset.Later, ruleset.LaterMisread)
	ipEtherTypes   = space.Of(0x0800, 0x86dd)
	namedIface     = ruleset.InIface.All().Subtract(space.Set{ruleset.IfaceName("")})

	nfprotoClasses = []class{
		{space.Of(2), where(ruleset.Version, ruleset.IPv4)},
		{space.Of(10), where(ruleset.Version, ruleset.IPv6)},
	}
	protocolClasses = []class{
		{space.Of(0x0800), where(ruleset.Version, ruleset.IPv4)},
		{space.Of(0x86dd), where(ruleset.Version, ruleset.IPv6)},
		{etherType.all().Subtract(ipEtherTypes), where(ruleset.Version, ruleset.NotIP)},
	}
	ifaceKindClasses = []class{
		{space.Of(1), where(ruleset.Ethernet, 1)},
		{shortType.all().Subtract(space.Of(1)), space.Where(ruleset.Is(ruleset.Ethernet, 0), space.Term{Dim: ruleset.InIface, Set: namedIface})},
	}
	// An IPv4 packet has an offset. An IPv6 packet that is whole may have none, and
	// then fails every test of it.
	fragmentClasses = []class{{space.Of(0), where(ruleset.Fragment, ruleset.Whole)}, {space.Range(1, 0x1fff), laterFragments}}
)

// regionOfClasses reports false if values holds only a part of some class.
func regionOfClasses(classes []class, values space.Set) (space.Region, bool) {
	var region space.Region
	for _, c := range classes {
		if values.Contains(c.values) {
			region = append(region, c.packets...)
		} else if values.Overlaps(c.values) {
			return nil, false
		}
	}
	return region.Merge(), true
}

// region is the packets in which the subject is one of values, among those that
// meet its implied conditions. It reports false if the fields do not tell.
func (s subject) region(values space.Set, family ruleset.Family) (space.Region, bool) {
	if term, ok := s.term(values); ok {
		return space.Where(term), true
	}
	switch m := s.sel.model; {
	case m == statusModel:
		return s.statusRegion(values)
	case m == fragment4Model && s == subject{sel: s.sel, mask: space.V(0x1fff)}:
		return regionOfClasses(fragmentClasses, values)
	case !s.plain():
	case m == fragment6Model && !values.Has(space.V(0)):
		return regionOfClasses(fragmentClasses, values)
	case m == nfprotoModel:
		return regionOfClasses(nfprotoClasses, values)
	case m == protocolModel && carriesOnlyIP(family):
		return regionOfClasses(protocolClasses[:2], values)
	case m == protocolModel:
		return regionOfClasses(protocolClasses, values)
	case m == ifaceKindModel:
		return regionOfClasses(ifaceKindClasses, values)
	case m == nextHeaderModel:
		extended, ok := regionOfClasses([]class{{ruleset.ExtHeaders(), where(ruleset.ExtHeader, 1)}}, values)
		return append(space.Where(ruleset.Is(ruleset.ExtHeader, 0), space.Term{Dim: ruleset.Proto, Set: values}), extended...), ok
	}
	return nil, false
}

func (s subject) statusRegion(values space.Set) (space.Region, bool) {
	const snat, dnat = 16, 32
	var region space.Region
	for bits := range uint64(4) {
		if source, destination := bits&1, bits>>1; s.gives(values, source*snat|destination*dnat) {
			region = append(region, space.Where(ruleset.Is(ruleset.SNAT, source), ruleset.Is(ruleset.DNAT, destination))...)
		}
	}
	return region.Merge(), s.mask.Low&^(snat|dnat) == 0
}

func carriesOnlyIP(family ruleset.Family) bool {
	return family == ruleset.IP || family == ruleset.IP6 || family == ruleset.Inet
}

// elementRegion is the packets whose subjects equal one element of a set.
func elementRegion(subjects []subject, element *expr, family ruleset.Family) (space.Region, bool) {
	parts := element.parts()
	if len(parts) != len(subjects) {
		return nil, false
	}
	terms := make([]space.Term, 0, 8)
	var others []space.Region
	for i, s := range subjects {
		members := []*expr{parts[i]}
		if parts[i].kind == setExpr {
			members = parts[i].items
		}
		values, ok := s.sel.typ.set(members...)
		if !ok {
			return nil, false
		}
		if term, ok := s.term(values); ok {
			terms = append(terms, term)
		} else if region, ok := s.region(values, family); ok {
			others = append(others, region)
		} else {
			return nil, false
		}
	}
	region := space.Where(terms...)
	for _, other := range others {
		region = region.Intersect(other)
	}
	return region, true
}

// membersRegion is the packets whose subjects equal some element, or none if negated.
func membersRegion(subjects []subject, elements []*expr, negated bool, family ruleset.Family) (space.Region, bool) {
	if len(subjects) == 1 {
		s := subjects[0]
		values, ok := s.sel.typ.set(elements...)
		if !ok {
			return nil, false
		}
		if negated {
			values = s.sel.typ.all().Subtract(values)
		}
		return s.region(values, family)
	}
	var region space.Region
	for _, element := range elements {
		more, ok := elementRegion(subjects, element, family)
		if !ok {
			return nil, false
		}
		region = append(region, more...)
	}
	if negated {
		return complement(subjects, region.Merge())
	}
	return region.Merge(), true
}

// complement is the packets outside region in which the subjects can be read.
func complement(subjects []subject, region space.Region) (space.Region, bool) {
	for _, s := range subjects {
		if s.sel.partial && s.sel.field == 0 {
			return nil, false
		}
	}
	if len(region) > maxComplement {
		return nil, false
	}
	rest, ok := region.Complement(maxComplement)
	return rest.Merge(), ok
}

func (s subject) key() string {
	spell := func(v space.Value) string { return s.sel.typ.spell(space.Interval{Lo: v, Hi: v}) }
	return "(" + s.sel.name + " & " + spell(s.mask) + " ^ " + spell(s.flip) + ")"
}
