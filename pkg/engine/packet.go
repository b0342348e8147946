package engine

import (
	"net/netip"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// likelyValues lists, for some fields, the values that an example should have if it can.
var likelyValues = [...][]space.Value{
	ruleset.Proto / fieldStep:    numbers(ruleset.ProtoTCP, ruleset.ProtoUDP, ruleset.ProtoICMP, ruleset.ProtoICMPv6, 47, 50),
	ruleset.InIface / fieldStep:  names("eth0", "eth2", "eth9"),
	ruleset.OutIface / fieldStep: names("eth1", "eth2", "eth9"),
	ruleset.State / fieldStep:    numbers(ruleset.StateNew, ruleset.StateEstablished),
	ruleset.SrcMAC / fieldStep:   numbers(0x02_00_00_00_00_01),
	ruleset.Src4 / fieldStep:     address("203.0.113.1"),
	ruleset.Dst4 / fieldStep:     address("192.0.2.1"),
	ruleset.Src6 / fieldStep:     address("2001:db8:1::1"),
	ruleset.Dst6 / fieldStep:     address("2001:db8::1"),
	ruleset.SrcPort / fieldStep:  numbers(40000, 1024, 1),
	ruleset.DstPort / fieldStep:  numbers(443, 80, 22, 53, 1024, 1),
	ruleset.ICMPType / fieldStep: numbers(8, 128),
	ruleset.TCPFlags / fieldStep: numbers(tcpSYN, 0x10),
}

func names(names ...string) (values []space.Value) {
	for _, name := range names {
		values = append(values, ruleset.IfaceName(name).Lo)
	}
	return values
}

func numbers(ns ...uint64) (values []space.Value) {
	for _, n := range ns {
		values = append(values, space.V(n))
	}
	return values
}

func address(text string) []space.Value {
	return []space.Value{ruleset.AddrValue(netip.MustParseAddr(text))}
}

var addressFields = fieldsOf(ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6)

func likelyValue(field space.Dim, set space.Set) space.Value {
	for _, v := range likelyValues[field/fieldStep] {
		if set.Has(v) {
			return v
		}
	}
	if fieldOf(field)&interfaceFields != 0 {
		return likelyName(set)
	}
	i := set[0]
	if fieldOf(field)&addressFields != 0 {
		// Neither the unspecified address nor a network's own looks like a host.
		if i.Lo == (space.Value{}) && len(set) > 1 {
			i = set[1]
		}
		if i.Lo.Low&0xff == 0 && i.Lo != i.Hi {
			return i.Lo.Next()
		}
	}
	return i.Lo
}

// packetIn picks one packet from a box, with the likeliest value in each field.
func packetIn(b space.Box, hook ruleset.Hook) *Packet {
	value := func(field space.Dim) space.Value { return likelyValue(field, b.Get(field)) }
	number := func(field space.Dim) uint64 { return value(field).Low }
	addr := func(field space.Dim) netip.Addr { return ruleset.AddrOf(field, value(field)) }
	p := &Packet{
		Hook:      hook,
		Proto:     uint8(number(ruleset.Proto)),
		Fragment:  number(ruleset.Fragment) != ruleset.Whole,
		ExtHeader: number(ruleset.ExtHeader) == 1,
		State:     uint8(number(ruleset.State)),
		DNAT:      number(ruleset.DNAT) == 1,
		SNAT:      number(ruleset.SNAT) == 1,
		InIface:   interfaceIn(b, ruleset.InIface, ruleset.InIndex),
		OutIface:  interfaceIn(b, ruleset.OutIface, ruleset.OutIndex),
		Mark:      markIn(b, ruleset.Mark),
		ConnMark:  markIn(b, ruleset.ConnMark),
		Assumes:   fieldsIn(b)&unknownFields != 0,
	}
	switch number(ruleset.Version) {
	case ruleset.IPv4:
		p.Src, p.Dst = addr(ruleset.Src4), addr(ruleset.Dst4)
	case ruleset.IPv6:
		p.Src, p.Dst = addr(ruleset.Src6), addr(ruleset.Dst6)
		if p.Proto == ruleset.ProtoICMP && b.Get(ruleset.Proto).Has(space.V(ruleset.ProtoICMPv6)) {
			p.Proto = ruleset.ProtoICMPv6
		}
	}
	if b.Confines(ruleset.SrcMAC) {
		mac := value(ruleset.SrcMAC).Bytes()
		p.SrcMAC = mac[10:]
	}
	switch {
	case p.Fragment:
	case p.Proto == ruleset.ProtoICMPv6 && b.Get(ruleset.ICMPType).Has(space.V(128)):
		p.ICMPType, p.ICMPCode = 128, uint8(number(ruleset.ICMPCode))
	case p.Proto == ruleset.ProtoICMP || p.Proto == ruleset.ProtoICMPv6:
		p.ICMPType, p.ICMPCode = uint8(number(ruleset.ICMPType)), uint8(number(ruleset.ICMPCode))
	default:
		p.SrcPort, p.DstPort = uint16(number(ruleset.SrcPort)), uint16(number(ruleset.DstPort))
		if p.Proto == ruleset.ProtoTCP {
			p.TCPFlags = uint8(number(ruleset.TCPFlags))
		}
	}
	return p
}

func interfaceIn(b space.Box, name, index space.Dim) string {
	set := b.Get(name)
	if both := set.Intersect(b.Get(index)); both != nil {
		set = both
	}
	return ruleset.IfaceOf(likelyValue(name, set))
}

// likelyName is a name in set that looks like one. An interval begins at a name or a
// prefix, or just after one.
func likelyName(set space.Set) space.Value {
	for _, i := range set {
		stem := strings.TrimRight(ruleset.IfaceOf(i.Lo), "\x01")
		if i == ruleset.IfaceName(stem) {
			return i.Lo
		}
		for _, v := range names(stem+"0", stem+"1", stem+"x", stem) {
			if len(ruleset.IfaceOf(v)) <= ruleset.MaxIfaceName && set.Has(v) {
				return v
			}
		}
	}
	return set[0].Lo
}

// markIn puts a mark together from its runs.
func markIn(b space.Box, mark space.Dim) (value uint32) {
	for _, t := range b {
		if fieldOf(t.Dim) == fieldOf(mark) {
			value |= uint32(t.Set[0].Lo.Low) << runOf(t.Dim).shift
		}
	}
	return value
}
