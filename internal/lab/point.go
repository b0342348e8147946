package lab

import (
	"net/netip"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var (
	usualDst4 = netip.MustParseAddr("198.51.100.201")
	usualDst6 = netip.MustParseAddr("2001:db8:d::201")
)

// usual is each field with the values that make an ordinary packet, best first.
var usual = map[space.Dim][]space.Set{
	ruleset.Proto:    {space.Of(ruleset.ProtoTCP), space.Of(ruleset.ProtoUDP), space.Range(1, 255).Subtract(ruleset.ExtHeaders())},
	ruleset.InIface:  {names("lab0"), ruleset.InIface.All().Subtract(names(loopback))},
	ruleset.OutIface: {names("lab1"), ruleset.OutIface.All().Subtract(names(loopback))},
	ruleset.SrcMAC:   {space.Of(0x020000000002)},
	ruleset.State:    {space.Of(ruleset.StateNew), space.Of(ruleset.StateEstablished)},
	ruleset.Src4:     {addresses("203.0.113.0/24"), routable4},
	ruleset.Dst4:     {addresses(usualDst4.String() + "/32"), routable4, addresses("255.255.255.255/32"), addresses("224.0.0.1/32")},
	ruleset.Src6:     {addresses("2001:db8:5::/64"), addresses("2000::/3")},
	ruleset.Dst6:     {addresses(usualDst6.String() + "/128"), addresses("2000::/3"), addresses("ff02::1/128")},
	ruleset.SrcPort:  {space.Of(40000), space.Range(1, 65535)},
	ruleset.DstPort:  {space.Of(50000), space.Range(1, 65535)},
	ruleset.TCPFlags: {space.Of(0x02), space.Of(0x10)},
}

var routable4 = space.Range(1<<24, 224<<24-1).Subtract(addresses("127.0.0.0/8"))

func addresses(prefix string) space.Set {
	return space.Set{ruleset.PrefixValues(netip.MustParsePrefix(prefix))}
}

// point is a packet as values of fields, indexed by their place in fields.
type point [len(fields)]space.Value

var fields = [...]space.Dim{
	ruleset.Version, ruleset.Proto, ruleset.ExtHeader, ruleset.InIface, ruleset.OutIface, ruleset.Ethernet,
	ruleset.SrcMAC, ruleset.State, ruleset.DNAT, ruleset.SNAT, ruleset.ConnMark, ruleset.Mark,
	ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6, ruleset.Fragment,
	ruleset.SrcPort, ruleset.DstPort, ruleset.ICMPType, ruleset.ICMPCode, ruleset.TCPFlags,
}

func (p *point) get(d space.Dim) space.Value {
	field, mask := ruleset.Unmask(d)
	v := p[slices.Index(fields[:], field)]
	if field != d {
		v.Low &= uint64(mask)
	}
	return v
}

func (p *point) set(d space.Dim, v space.Value) {
	field, mask := ruleset.Unmask(d)
	at := slices.Index(fields[:], field)
	if field != d {
		v.Low = p[at].Low&^uint64(mask) | v.Low&uint64(mask)
	}
	p[at] = v
}

func (p *point) in(b space.Box) bool {
	for _, t := range slices.Backward(b) {
		if !t.Set.Has(p.get(t.Dim)) {
			return false
		}
	}
	return true
}

func (p *point) probe(hook ruleset.Hook) Probe {
	number := func(d space.Dim) uint64 { return p.get(d).Low }
	src, dst := ruleset.Src6, ruleset.Dst6
	if number(ruleset.Version) == ruleset.IPv4 {
		src, dst = ruleset.Src4, ruleset.Dst4
	}
	mac := p.get(ruleset.SrcMAC).Bytes()
	flows := map[uint64]Flow{ruleset.StateEstablished: Established, ruleset.StateRelated: Related, ruleset.StateInvalid: Corrupt}
	return Probe{
		Hook: hook, In: ruleset.IfaceOf(p.get(ruleset.InIface)), Out: ruleset.IfaceOf(p.get(ruleset.OutIface)),
		SrcMAC: [6]byte(mac[10:]),
		Src:    ruleset.AddrOf(src, p.get(src)), Dst: ruleset.AddrOf(dst, p.get(dst)),
		Proto:   uint8(number(ruleset.Proto)),
		SrcPort: uint16(number(ruleset.SrcPort)), DstPort: uint16(number(ruleset.DstPort)),
		ICMPType: uint8(number(ruleset.ICMPType)), ICMPCode: uint8(number(ruleset.ICMPCode)),
		TCPFlags: uint8(number(ruleset.TCPFlags)),
		Fragment: number(ruleset.Fragment) != ruleset.Whole && hook != ruleset.Output,
		Flow:     flows[number(ruleset.State)],
		Mark:     uint32(number(ruleset.Mark)), ConnMark: uint32(number(ruleset.ConnMark)),
	}
}

// sendable is the packets of one IP version that a Judge can send on the walk's hook.
func (a *aimer) sendable(version uint64, devices []string) space.Box {
	in, out := names(a.names...), names(a.names...)
	if len(devices) > 0 {
		in = names(devices...)
	}
	switch a.hook {
	case ruleset.Input:
		out = names("")
	case ruleset.Output:
		in = names("")
	default:
		out = out.Subtract(names(loopback))
	}
	box, _ := space.NewBox(
		ruleset.Is(ruleset.Version, version), ruleset.Is(ruleset.ExtHeader, 0), ruleset.Is(ruleset.Ethernet, 1),
		space.Term{Dim: ruleset.InIface, Set: in}, space.Term{Dim: ruleset.OutIface, Set: out},
	)
	return box
}

// pick is an ordinary point in box.
func (a *aimer) pick(box space.Box) (p point) {
	choose := func(d space.Dim, set space.Set) {
		preferences := usual[d]
		if d == ruleset.ICMPType {
			preferences = []space.Set{space.Of(uint64(echoTypes[uint8(p.get(ruleset.Proto).Low)][0]))}
		}
		at := slices.IndexFunc(preferences, set.Overlaps)
		if at < 0 {
			p.set(d, set[0].Lo)
			return
		}
		set = set.Intersect(preferences[at])
		v := set[a.random.IntN(len(set))].Lo
		// Sources vary, or a rule that bans the source of one probe would stop all.
		if other := (space.Value{High: v.High, Low: v.Low + a.random.Uint64N(256)}); (d == ruleset.Src4 || d == ruleset.Src6) && set.Has(other) {
			v = other
		}
		p.set(d, v)
	}
	for _, d := range fields {
		choose(d, box.Get(d))
	}
	for _, t := range box {
		if field, _ := ruleset.Unmask(t.Dim); field != t.Dim {
			choose(t.Dim, t.Set)
		}
	}
	return p
}

// edgesOf is values of a term's field on both sides of its edges.
func (a *aimer) edgesOf(t space.Term, inside point) (values []space.Value) {
	switch t.Dim {
	case ruleset.Version, ruleset.ExtHeader, ruleset.Ethernet, ruleset.DNAT, ruleset.SNAT:
		return nil
	case ruleset.InIface, ruleset.OutIface:
		return a.otherInterfaces(t, ruleset.IfaceOf(inside.get(t.Dim)))
	case ruleset.State:
		return []space.Value{space.V(ruleset.StateInvalid), space.V(ruleset.StateEstablished), space.V(ruleset.StateRelated), space.V(ruleset.StateNew)}
	case ruleset.Proto:
		values = []space.Value{space.V(ruleset.ProtoTCP), space.V(ruleset.ProtoUDP), space.V(ruleset.ProtoICMP), space.V(ruleset.ProtoICMPv6)}
	case ruleset.TCPFlags:
		for bit := range t.Dim.Width() {
			values = append(values, space.V(inside.get(t.Dim).Low^1<<bit))
		}
		return values
	}
	const intervals = 16
	for i := range min(len(t.Set), intervals) {
		edge := t.Set[i*len(t.Set)/min(len(t.Set), intervals)]
		values = append(values, edge.Lo.Prev(), edge.Lo, edge.Hi, edge.Hi.Next())
	}
	return slices.DeleteFunc(values, func(v space.Value) bool { return !t.Dim.All().Has(v) })
}
