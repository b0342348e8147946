package nft

import (
	"math"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// assignment reads the value in "selector set value".
func (c *compiler) assignment(target *expr, first int) {
	s := target.sel
	var value *expr
	if s.typ == textType && c.second() == ":" {
		value = c.rightSide(s)
	} else {
		value = c.joined(listExpr, ",", c.operand(), func() *expr { return c.primary(valueSide) })
	}
	var written reading
	if s.layer == connectionLayer {
		c.rule.Conntrack = true // without a connection, it does nothing and goes on
	} else if s.layer != metaLayer {
		written = c.read(target)
	}
	t := test{left: target, right: value, first: first, reading: c.read(value)}
	t.muddled = t.muddled || written.muddled
	e := ruleset.Effect{
		Key:      c.qualified(t, s.name+" set "+key(value, s.typ)),
		Nft:      c.since(first),
		Stateful: t.partial || t.random || written.partial,
		Reach:    ruleset.ChangesOpaque,
	}
	switch s.name {
	case "meta mark", "ct mark":
		e.Writes = markWrites(s, value)
	case "meta priority", "meta nftrace", "meta pkttype", "meta secmark", "meta broute",
		"ct helper", "ct timeout", "ct label", "ct event", "ct secmark",
		"ip dscp", "ip ecn", "ip ttl", "ip id", "ip6 dscp", "ip6 ecn", "ip6 flowlabel", "ip6 hoplimit",
		"ether daddr", "vlan id", "vlan pcp":
	case "ct zone", "ct original zone", "ct reply zone":
		e.Writes = []ruleset.Write{{Field: ruleset.State}, {Field: ruleset.DNAT}, {Field: ruleset.SNAT}, {Field: ruleset.ConnMark}}
	case "ip saddr", "ip daddr", "ip6 saddr", "ip6 daddr", "ether saddr":
		e.Writes = []ruleset.Write{{Field: s.field}}
	case "tcp sport", "tcp dport", "tcp flags", "udp sport", "udp dport":
		e.Writes, e.Stateful = []ruleset.Write{{Field: s.field}}, true // it fails on a later fragment
	case "ct expectation", "tcp window":
		e.Stateful = true
	default:
		if e.Stateful = true; !strings.HasPrefix(s.name, "tcp option ") {
			e.Reach = ruleset.ChangesAnything
		}
	}
	if written.muddled {
		e.Reach = ruleset.ChangesAnything
	}
	c.add(e)
}

func markWrites(mark *selector, value *expr) []ruleset.Write {
	if v, ok := markType.constant(value); ok {
		return []ruleset.Write{{Field: mark.field, Known: true, Value: v.Low}}
	}
	s, ok := subjectOf(value)
	if !ok || s.sel.model != markModel {
		return []ruleset.Write{{Field: mark.field}}
	}
	// Bits outside the mask are constant. The others are copied or flipped.
	mask, flip := uint32(s.mask.Low), uint32(s.flip.Low)
	changed := mask
	if s.sel == mark {
		changed &= flip
	}
	var writes []ruleset.Write
	if mask != math.MaxUint32 {
		writes = append(writes, ruleset.Write{Field: ruleset.Masked(mark.field, ^mask), Known: true, Value: uint64(flip &^ mask)})
	}
	if changed != 0 {
		writes = append(writes, ruleset.Write{Field: ruleset.Masked(mark.field, changed)})
	}
	return writes
}
