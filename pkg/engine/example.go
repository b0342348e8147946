package engine

import (
	"net/netip"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const tcpSYN = 0x02

var notLoopback = ruleset.InIface.All().Subtract(space.Set{ruleset.IfaceName("lo")})

// ordinaryTerms describes the packet that an admin has in mind when a rule does not
// say otherwise: one that opens a connection from another host.
var ordinaryTerms = []space.Term{
	{Dim: ruleset.InIface, Set: notLoopback},
	{Dim: ruleset.OutIface, Set: notLoopback},
	ruleset.Is(ruleset.State, ruleset.StateNew),
	ruleset.Is(ruleset.Fragment, ruleset.Whole),
	ruleset.Is(ruleset.TCPFlags, tcpSYN),
}

// ordinary narrows b to ordinary packets, in each field in which it has some.
func ordinary(b space.Box) space.Box {
	for _, t := range ordinaryTerms {
		if both, ok := b.Intersect(space.Box{t}); ok {
			b = both
		}
	}
	return b
}

var everydayProtocols = space.Box{ruleset.Is(ruleset.Proto, ruleset.ProtoTCP, ruleset.ProtoUDP)}

// lifelike narrows b to ordinary packets of an everyday protocol, as far as it has some.
func lifelike(b space.Box) space.Box {
	if both, ok := b.Intersect(everydayProtocols); ok {
		b = both
	}
	return ordinary(b)
}

// likeness grades how good an example a box has to offer.
func likeness(b space.Box) (grade int) {
	for _, t := range slices.Concat(ordinaryTerms, everydayProtocols) {
		if b.Get(t.Dim).Overlaps(t.Set) {
			grade += 2
		}
	}
	if fieldsIn(b)&unknownFields == 0 {
		grade++
	}
	return grade
}

// example solves for a lifelike packet. It returns nil if there is none at all.
func (q *search) example(root *chain, box space.Box, conditions []condition) *Packet {
	box, ok := box.Intersect(anyPacket)
	if !ok || !q.solve(box, conditions) || q.exhausted {
		return nil
	}
	witness := q.witness
	// Where the first packet found is odd, an everyday one may exist too.
	plain := ordinary(box)
	tries := []space.Box{plain}
	if everyday, ok := plain.Intersect(everydayProtocols); ok {
		tries = []space.Box{everyday, plain}
	}
	for _, try := range tries {
		if both, ok := witness.Intersect(try); ok {
			witness = both
			break
		}
		if q.solve(try, conditions) && !q.exhausted {
			witness = q.witness
			break
		}
	}
	p := packetIn(witness, baseOf(root).Hook)
	p.Assumes = p.Assumes || slices.ContainsFunc(q.fired, func(r *rule) bool { return r.ref.Rule != nil && !r.ref.Rule.Exact() })
	return p
}

// exampleOf is a packet that matches r.
func (q *search) exampleOf(p *program, r *rule) (example *Packet) {
	for _, c := range r.matches() {
		if q.findRoute(p, r.chain, c.box, func(rt route) bool {
			example = q.example(rt.root, anyPacket, rt.appendTo(appendReaching(nil, c, passes)))
			return example != nil
		}) {
			break
		}
	}
	return example
}

// packetIn picks one packet from a box, with the likeliest value in each field.
func packetIn(b space.Box, hook ruleset.Hook) *Packet {
	number := func(field space.Dim, likely ...uint64) uint64 {
		set := b.Get(field)
		for _, n := range likely {
			if set.Has(space.V(n)) {
				return n
			}
		}
		return set[0].Lo.Low
	}
	p := &Packet{
		Hook:     hook,
		Proto:    uint8(number(ruleset.Proto, ruleset.ProtoTCP, ruleset.ProtoUDP, ruleset.ProtoICMP, ruleset.ProtoICMPv6, 47, 50)),
		Fragment: number(ruleset.Fragment) != ruleset.Whole,
		State:    uint8(number(ruleset.State, ruleset.StateNew, ruleset.StateEstablished)),
		DNAT:     number(ruleset.DNAT) == 1,
		SNAT:     number(ruleset.SNAT) == 1,
		InIface:  interfaceIn(b, ruleset.InIface, ruleset.InIndex, "eth0"),
		OutIface: interfaceIn(b, ruleset.OutIface, ruleset.OutIndex, "eth1"),
		Mark:     markIn(b, ruleset.Mark),
		ConnMark: markIn(b, ruleset.ConnMark),
		Assumes:  fieldsIn(b)&unknownFields != 0,
	}
	version := number(ruleset.Version)
	switch version {
	case ruleset.IPv4:
		p.Src, p.Dst = addressIn(b, ruleset.Src4, "203.0.113.1"), addressIn(b, ruleset.Dst4, "192.0.2.1")
	case ruleset.IPv6:
		p.Src, p.Dst = addressIn(b, ruleset.Src6, "2001:db8:1::1"), addressIn(b, ruleset.Dst6, "2001:db8::1")
		if p.Proto == ruleset.ProtoICMP {
			p.Proto = uint8(number(ruleset.Proto, ruleset.ProtoICMPv6, ruleset.ProtoICMP))
		}
	}
	if b.Confines(ruleset.SrcMAC) {
		set := b.Get(ruleset.SrcMAC)
		mac := space.V(0x02_00_00_00_00_01)
		if !set.Has(mac) {
			mac = set[0].Lo
		}
		bytes := mac.Bytes()
		p.SrcMAC = bytes[10:]
	}
	switch {
	case p.Fragment:
	case p.Proto == ruleset.ProtoICMP || p.Proto == ruleset.ProtoICMPv6:
		echo := uint64(8)
		if p.Proto == ruleset.ProtoICMPv6 {
			echo = 128
		}
		p.ICMPType, p.ICMPCode = uint8(number(ruleset.ICMPType, echo)), uint8(number(ruleset.ICMPCode))
	default:
		p.SrcPort = uint16(number(ruleset.SrcPort, 40000, 1024, 1))
		p.DstPort = uint16(number(ruleset.DstPort, 443, 80, 22, 53, 1024, 1))
		if p.Proto == ruleset.ProtoTCP {
			p.TCPFlags = uint8(number(ruleset.TCPFlags, tcpSYN, 0x10))
		}
	}
	return p
}

func addressIn(b space.Box, field space.Dim, likely string) netip.Addr {
	set, addr := b.Get(field), netip.MustParseAddr(likely)
	if set.Has(ruleset.AddrValue(addr)) {
		return addr
	}
	// Neither the unspecified address nor a network's own looks like a host.
	i := set[0]
	if i.Lo == (space.Value{}) && len(set) > 1 {
		i = set[1]
	}
	if i.Lo.Low&0xff == 0 && i.Lo != i.Hi {
		i.Lo = i.Lo.Next()
	}
	return ruleset.AddrOf(field, i.Lo)
}

func interfaceIn(b space.Box, name, index space.Dim, likely string) string {
	set := b.Get(name)
	if both := set.Intersect(b.Get(index)); both != nil {
		set = both
	}
	names := []string{likely}
	for _, i := range set {
		// An interval begins at a name or prefix, or just after one.
		stem := strings.TrimRight(ruleset.IfaceOf(i.Lo), "\x01")
		if i == ruleset.IfaceName(stem) {
			names = append(names, stem)
		}
		names = append(names, stem+"0", stem+"1", stem+"x", stem)
	}
	names = slices.Insert(names, 1, "eth2", "eth9")
	for _, name := range names {
		if len(name) <= ruleset.MaxIfaceName && set.Has(ruleset.IfaceName(name).Lo) {
			return name
		}
	}
	return ruleset.IfaceOf(set[0].Lo)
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
