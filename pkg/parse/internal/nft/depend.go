package nft

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// knowledge is what the earlier tests of a rule told nft about a layer. Before it
// reads a header, nft adds a test for that header only if it was told nothing.
type knowledge uint8

const (
	untold knowledge = iota
	told
	// muddled follows a set of protocols, a VLAN or the like. Whether nft then adds
	// its test depends on its version and on the order of the set.
	muddled
)

type context struct {
	network, transport knowledge
	// icmpType is set once the rule has tested the message type.
	icmpType bool
}

var (
	isIPv4     = ruleset.Is(ruleset.Version, ruleset.IPv4)
	isIPv6     = ruleset.Is(ruleset.Version, ruleset.IPv6)
	isIP       = ruleset.Is(ruleset.Version, ruleset.IPv4, ruleset.IPv6)
	isEthernet = ruleset.Is(ruleset.Ethernet, 1)
	isReadable = ruleset.PayloadReadable()
	isTracked  = ruleset.Tracked()
	isProto    = func() (terms [256]space.Term) {
		for proto := range terms {
			terms[proto] = ruleset.Is(ruleset.Proto, uint64(proto))
		}
		return terms
	}()
)

// reading is what it takes to evaluate an expression.
type reading struct {
	// inexact is set if the fields do not give its value in this rule.
	inexact bool
	// muddled is set if its meaning depends on the rest of the rule.
	muddled bool
	// partial is set if it may fail though its implied conditions hold.
	partial bool
	random  bool
	// mapped is set if it looks up a map.
	mapped bool
}

// read adds the conditions that e implies.
func (c *compiler) read(e *expr) (r reading) {
	c.readInto(e, &r)
	return r
}

func (c *compiler) readInto(e *expr, r *reading) {
	if e == nil {
		return
	}
	switch e.kind {
	case setExpr:
		return
	case namedExpr:
		c.namedSet(e.text)
	case lookupExpr:
		r.mapped, r.partial = true, true
	case selectorExpr:
		c.imply(e.sel, r)
	}
	c.readInto(e.left, r)
	c.readInto(e.right, r)
	for _, item := range e.items {
		c.readInto(item, r)
	}
}

func (c *compiler) imply(s *selector, r *reading) {
	onlyIP := carriesOnlyIP(c.family)
	r.partial = r.partial || s.partial || !onlyIP
	r.random = r.random || s.random
	r.inexact = r.inexact || s.model == unmodelled || s.model == nfprotoModel && !onlyIP
	if s.layer == connectionLayer || s.model == stateModel {
		c.rule.Conntrack = true
	}
	if c.isMuddled(s) {
		r.inexact, r.muddled, r.partial = true, true, true
		return
	}
	switch s.layer {
	case connectionLayer:
		c.confine(isTracked)
	case linkLayer:
		if !onlyIP {
			r.inexact = true
		} else if s.field == ruleset.SrcMAC {
			c.confine(isEthernet)
		}
		// From here on nft may take the EtherType, which a VLAN tag hides, for the IP version.
		if !onlyIP && (c.family != ruleset.Bridge || s.typ != macType) || strings.HasPrefix(s.name, "vlan") {
			c.network = muddled
		}
	case ipv4Layer:
		c.confine(isIPv4)
		c.network = told
	case ipv6Layer:
		if s.partial && !onlyIP && c.network == untold { // an extension header brings a test of the EtherType
			r.inexact, r.muddled = true, true
		}
		c.confine(isIPv6)
		c.network = told
	case anyIPLayer:
		if !onlyIP {
			c.confine(isIP)
		}
	case transportLayer:
		c.implyTransport(s)
	}
}

func (c *compiler) isMuddled(s *selector) bool {
	switch s.layer {
	case ipv4Layer, ipv6Layer, anyIPLayer, transportLayer:
		return c.family == ruleset.ARP || s.proto != 0 && c.transport == muddled ||
			c.network == muddled && s.layer != anyIPLayer
	case linkLayer:
		return c.network == muddled && s.typ != macType
	}
	return s.model == protocolModel && c.family == ruleset.ARP || s.isRaw() && c.network == muddled
}

func (c *compiler) implyTransport(s *selector) {
	if !carriesOnlyIP(c.family) {
		c.confine(isIP)
	}
	if s.proto != 0 {
		if c.transport == untold && c.network == untold {
			switch s.proto {
			case ruleset.ProtoICMP, 2:
				c.implyVersion(isIPv4)
			case ruleset.ProtoICMPv6:
				c.implyVersion(isIPv6)
			}
		}
		c.confine(isProto[s.proto])
		c.transport = told
	}
	c.confine(isReadable)
	switch s.name {
	case "icmp type", "icmpv6 type":
		c.icmpType = true
	case "icmp id", "icmp sequence":
		c.implyEcho(0, 8)
	case "icmpv6 id", "icmpv6 sequence":
		c.implyEcho(128, 129)
	}
}

func (c *compiler) implyEcho(types ...uint64) {
	if !c.icmpType {
		c.confine(ruleset.Is(ruleset.ICMPType, types...))
	}
}

// implyVersion adds the test of the IP version that ICMP and IGMP headers bring.
func (c *compiler) implyVersion(version space.Term) {
	if c.family == ruleset.IP || c.family == ruleset.IP6 {
		return
	}
	c.confine(version)
	c.network = told
	if c.family == ruleset.Bridge {
		c.add(etherTypeTest(version))
	}
}

// etherTypeTest holds for the packets of an IP version that have no VLAN tag.
func etherTypeTest(version space.Term) ruleset.Opaque {
	if version.Set.Equal(isIPv4.Set) {
		return ruleset.Opaque{Key: "ether type 2048", Nft: "ether type ip"}
	}
	return ruleset.Opaque{Key: "ether type 34525", Nft: "ether type ip6"}
}

// learn notes what a test for equality with right tells nft.
func (c *compiler) learn(s *selector, right *expr) {
	var layer *knowledge
	switch s.name {
	case "meta l4proto", "ip protocol", "ip6 nexthdr":
		layer = &c.transport
	case "meta nfproto", "ct l3proto":
		if layer = &c.network; !carriesOnlyIP(c.family) {
			return
		}
	case "meta protocol":
		if layer = &c.network; carriesOnlyIP(c.family) {
			return
		}
	default:
		return
	}
	if right.kind == setExpr && len(right.items) == 1 {
		right = right.items[0]
	}
	switch _, single := s.typ.constant(right); {
	case single && *layer == untold:
		*layer = told
	case *layer == told, right.kind == namedExpr, right.kind == rangeExpr, right.kind == prefixExpr:
	default:
		*layer = muddled
	}
}

// requireFirst puts a condition at the head of the rule, as nft does for a reject
// unless an earlier test has told it of that layer.
func (c *compiler) requireFirst(term space.Term, k knowledge) {
	if c.require(k != muddled); k == told {
		return
	}
	c.flush()
	steps, region := c.rule.Steps, space.Where(term)
	if len(steps) > 0 {
		if head, ok := steps[0].(ruleset.Match); ok {
			steps[0] = ruleset.Match{Region: head.Region.Intersect(region)}
			return
		}
	}
	c.rule.Steps = slices.Insert(steps, 0, ruleset.Step(ruleset.Match{Region: region}))
}
