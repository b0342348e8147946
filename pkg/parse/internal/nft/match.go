package nft

import (
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// The operators of a test besides the usual six.
const (
	implicit = ""
	anyBit   = "has"
	noBit    = "!"
)

// test is a comparison in a rule.
type test struct {
	left, right *expr
	op          string
	// first is the index of its first token.
	first int
	reading
}

func (r *reader) relation() string {
	op := implicit
	switch r.peek() {
	case "==", "!=", "<", ">", "<=", ">=", "!":
		op = r.peek()
	case "eq":
		op = "=="
	case "ne":
		op = "!="
	case "lt":
		op = "<"
	case "gt":
		op = ">"
	case "le":
		op = "<="
	case "ge":
		op = ">="
	case "not":
		op = noBit
	default:
		return op
	}
	r.at++
	return op
}

// match reads a statement that begins with an expression.
func (c *compiler) match() {
	t := test{first: c.at}
	t.left = c.concat(packetSide)
	lead := t.left
	for lead.kind == concatExpr || lead.kind == binaryExpr {
		if lead.kind == concatExpr {
			lead = lead.items[0]
		} else {
			lead = lead.left
		}
	}
	c.require(lead.kind == selectorExpr)
	switch {
	case t.left.kind == selectorExpr && c.accept("set"):
		c.assignment(t.left, t.first)
		return
	case c.accept("vmap"):
		t.right = c.setOrName()
		t.reading = c.read(t.left)
		c.verdictMap(t)
		return
	}
	t.op = c.relation()
	t.right = c.rightSide(lead.sel)
	if c.accept("/") { // value / mask
		t.left = c.node(expr{kind: binaryExpr, text: "&", left: t.left, right: c.values()})
		if t.op == implicit {
			t.op = "=="
		}
	}
	before := c.network
	t.reading = c.read(t.left)
	if c.noteComparison(t); slices.Contains(c.fused, t.first) {
		t.inexact, t.muddled, t.partial = true, true, true
	}
	c.compare(t)
	if t.left.kind == selectorExpr && (t.op == implicit || t.op == "==") {
		c.learn(t.left.sel, t.right)
		c.learnEtherType(t, before)
	}
}

// rightSide reads values, or a class or time of day with colons in it.
func (c *compiler) rightSide(s *selector) *expr {
	if s.typ != textType || c.second() != ":" {
		return c.values()
	}
	first := c.at
	for c.name(); c.oneOf(":", "-") != ""; {
		c.name()
	}
	return c.node(expr{text: c.since(first)})
}

// learnEtherType ends the doubt that an Ethernet header brings, once its type is IP.
func (c *compiler) learnEtherType(t test, before knowledge) {
	if t.left.sel.name != "ether type" || before == muddled {
		return
	}
	v, ok := etherType.constant(t.right)
	switch {
	case ok && ipEtherTypes.Has(v):
		c.network = told
	case carriesOnlyIP(c.family) && before == untold:
		c.network = muddled
	}
}

func (c *compiler) compare(t test) {
	if t.right.kind == namedExpr {
		c.require(t.op == implicit || t.op == "==" || t.op == "!=")
		c.lookup(t)
		return
	}
	if t.inexact || t.right.stateful || !c.compareExactly(t) {
		c.opaque(t, false)
	}
}

// subjectsOf splits the left side of a test whose values are keys.
func subjectsOf(left *expr, keys []*expr) ([]subject, bool) {
	parts := left.parts()
	subjects := make([]subject, len(parts))
	for i, part := range parts {
		s, ok := subjectOf(part)
		if !ok {
			return nil, false
		}
		// Loopback is never made anew, so its index and its name agree.
		if s.sel.typ == ifaceIndexType && len(keys) > 0 && !slices.ContainsFunc(keys, func(k *expr) bool {
			return len(k.parts()) != len(parts) || k.parts()[i].text != "lo"
		}) {
			s.sel = selectors["meta"][s.sel.name[len("meta "):]+"name"]
		}
		subjects[i] = s
	}
	return subjects, true
}

func (c *compiler) compareExactly(t test) bool {
	isSet := t.right.kind == setExpr
	if isSet || t.left.kind == concatExpr {
		if t.op != implicit && t.op != "==" && t.op != "!=" {
			return false
		}
		region, ok := c.anonymousMembers(t)
		if ok {
			c.confineTo(region)
		}
		return ok
	}
	s, ok := subjectOf(t.left)
	if !ok {
		return false
	}
	if s.sel.typ == ifaceIndexType {
		subjects, _ := subjectsOf(t.left, []*expr{t.right})
		s = subjects[0]
	}
	op := t.op
	if op == implicit && s.sel.typ.bitmask && t.right.kind != rangeExpr && t.right.kind != prefixExpr {
		if op = anyBit; t.isAmbiguous() {
			return c.confineIfAgreed(s, t.right)
		}
	}
	s, values, ok := s.solve(op, t.right)
	if !ok {
		return false
	}
	if term, ok := s.term(values); ok {
		c.confine(term)
		return true
	}
	region, ok := s.region(values, c.family)
	if ok {
		c.confineTo(region)
	}
	return ok
}

// solve turns "s op right" into the test of a subject for some values.
func (s subject) solve(op string, right *expr) (subject, space.Set, bool) {
	typ := s.sel.typ
	i, ok := typ.interval(right)
	if !ok || right.kind == prefixExpr && !s.plain() { // nft garbles a prefix under a mask
		return s, nil, false
	}
	switch op {
	case implicit, "==":
		return s, space.Set{i}, true
	case "!=":
		return s, typ.all().Subtract(space.Set{i}), true
	}
	var values space.Set
	upTo, from := space.Set{{Hi: i.Lo}}, space.Set{{Lo: i.Lo, Hi: space.Ones(typ.bits)}}
	switch op {
	case "<=":
		values = upTo
	case ">=":
		values = from
	case "<":
		values = typ.all().Subtract(from)
	case ">":
		values = typ.all().Subtract(upTo)
	case anyBit:
		s, values = s.masked(i.Lo), typ.all().Subtract(space.Of(0))
	case noBit:
		s, values, ok = s.masked(i.Lo), space.Of(0), typ.bitmask
	}
	return s, values, ok && i.Lo == i.Hi
}

// isAmbiguous reports whether a test of bits without an operator may ask for any
// of them or for equality. Versions of nft differ on a mask and on a set of one.
// And nft lists "ct state == a,b" as "ct state a | b", which it reads as any bit.
func (t test) isAmbiguous() bool {
	return t.left.kind != selectorExpr || t.right.kind == setExpr || t.right.kind == binaryExpr
}

// agreed serves an ambiguous test. It reports false unless both readings are the same.
func (s subject) agreed(right *expr, family ruleset.Family) (space.Region, bool) {
	var readings [2]space.Region
	for i, op := range [...]string{anyBit, "=="} {
		solved, values, ok := s.solve(op, right)
		if ok {
			readings[i], ok = solved.region(values, family)
		}
		if !ok {
			return nil, false
		}
	}
	return readings[0], slices.EqualFunc(readings[0], readings[1], space.Box.Equal)
}

func (c *compiler) confineIfAgreed(s subject, right *expr) bool {
	region, ok := s.agreed(right, c.family)
	if ok {
		c.confineTo(region)
	}
	return ok
}

func (c *compiler) anonymousMembers(t test) (space.Region, bool) {
	elements := []*expr{t.right}
	if t.right.kind == setExpr {
		elements = t.right.items
	}
	if len(elements) == 1 && t.op == implicit && t.left.kind == selectorExpr && t.left.sel.typ.bitmask {
		s, _ := subjectOf(t.left)
		return s.agreed(elements[0], c.family)
	}
	const worthSharing = 32
	if len(elements) < worthSharing {
		return c.members(t.left, elements, t.op == "!=")
	}
	return c.sharedMembers(use{text: t.right.text, fields: key(t.left), negated: t.op == "!="}, t.left, elements)
}

func (c *compiler) members(left *expr, elements []*expr, negated bool) (space.Region, bool) {
	subjects, ok := subjectsOf(left, elements)
	if !ok {
		return nil, false
	}
	return membersRegion(subjects, elements, negated, c.family)
}

// opaque adds a test that is not modelled.
func (c *compiler) opaque(t test, stateful bool) {
	o := c.opaqueOf(t)
	if stateful || t.random || t.right.stateful {
		if o.Negated {
			o.Key = "not " + o.Key
		}
		c.add(ruleset.Effect{Key: o.Key, Nft: o.Nft, Stateful: true})
		return
	}
	c.add(o)
}

func (c *compiler) opaqueOf(t test) ruleset.Opaque {
	o := ruleset.Opaque{Nft: c.since(t.first)}
	types := typesOf(t.left)
	op := t.op
	switch kind := t.right.kind; {
	case op == implicit && types[0].bitmask && kind != namedExpr && (kind != setExpr || len(t.right.items) == 1):
		if op = anyBit; t.isAmbiguous() {
			op = "has or is"
		}
	case op == "==":
		op = implicit
	case t.partial:
	case op == "!=":
		op, o.Negated = implicit, true
	case op == noBit && t.left.kind == selectorExpr:
		op, o.Negated = anyBit, true
	}
	if op != implicit {
		op += " "
	}
	o.Key = c.qualified(t, key(t.left)+" "+op+key(t.right, types...))
	return o
}

// qualified adds to a key whatever else the meaning of t depends on.
func (c *compiler) qualified(t test, text string) string {
	if t.muddled {
		text += fmt.Sprint(" at ", t.first, " in ", digest(c.text))
	}
	if hidesValue(t.right, typesOf(t.left)) || hidesValue(t.left, nil) {
		return c.unique(text)
	}
	return text
}
