package xt

import (
	"maps"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// members is the packets that a set holds, or nil if that is none or not known.
func (b *builder) members(name string, directions []string) space.Region {
	sides := make([]*side, len(directions))
	for i, direction := range directions {
		sides[i] = sideOf(option{name: direction})
	}
	names := []entry{{text: name}}
	if list := b.sets.byName[name]; list != nil && list.isList() && !list.unknown {
		names = list.entries
	}
	var union space.Region
	for _, member := range names {
		set := b.sets.byName[member.text]
		if set == nil || set.unknown || set.isList() || len(sides) < len(set.parts) {
			return nil
		}
		r := setReader{set, sides, b.ipv6(), b.transportHeader(false)}
		region, ok := r.region()
		if !ok {
			return nil
		}
		union = append(union, region...)
	}
	return union.Merge()
}

// setReader turns the entries of a set into boxes.
type setReader struct {
	*ipset
	sides []*side
	// tableIPv6 is the family of the rule that asks.
	tableIPv6 bool
	header    space.Term
}

// layer is the networks of one prefix length.
type layer struct{ match, nomatch []space.Interval }

// group is the entries that differ only in their main address.
type group struct {
	terms []space.Term
	// layers is keyed by the number of host bits.
	layers map[int]*layer
}

func (r setReader) region() (space.Region, bool) {
	main := slices.Index(r.parts, "net")
	if main < 0 {
		main = slices.Index(r.parts, "ip")
	}
	if main >= 0 && r.ipv6 != r.tableIPv6 {
		return nil, true
	}
	// An exception gives way to a longer prefix. That is followed for one network
	// beside parts that are equal or apart, and not between pairs or ranges.
	exceptions := slices.ContainsFunc(r.entries, func(e entry) bool { return e.nomatch })
	if exceptions && (main < 0 || slices.Contains(r.parts[main+1:], "net")) {
		return nil, false
	}
	var groups []*group
	byRest := map[string]*group{}
	for _, e := range r.entries {
		values := strings.Split(e.text, ",")
		if len(values) != len(r.parts) || exceptions && r.hasRange(values) {
			return nil, false
		}
		address := ""
		if main >= 0 {
			address, values[main] = values[main], ""
		}
		terms, ok := r.terms(values, main)
		if !ok {
			return nil, false
		}
		key := string(space.Box(terms).AppendKey(nil))
		g := byRest[key]
		if g == nil {
			g = &group{terms: terms, layers: map[int]*layer{}}
			byRest[key], groups = g, append(groups, g)
		}
		if main >= 0 {
			interval, ok := r.addresses(address)
			if !ok {
				return nil, false
			}
			g.add(interval, e.nomatch)
		}
	}
	var region space.Region
	for _, g := range groups {
		if main >= 0 {
			field, version := r.sides[main].addr(r.ipv6)
			g.terms = append(g.terms, version, space.Term{Dim: field, Set: g.addresses()})
		}
		region = append(region, space.Where(g.terms...)...)
	}
	return region, true
}

func (r setReader) hasRange(values []string) bool {
	for i, part := range r.parts {
		if part != "iface" && strings.Contains(values[i], "-") || part == "ip" && strings.Contains(values[i], "/") {
			return true
		}
	}
	return false
}

func (g *group) add(interval space.Interval, nomatch bool) {
	free, _ := interval.FreeBits()
	l := g.layers[free]
	if l == nil {
		l = &layer{}
		g.layers[free] = l
	}
	if nomatch {
		l.nomatch = append(l.nomatch, interval)
	} else {
		l.match = append(l.match, interval)
	}
}

// addresses lays each prefix length over the shorter ones.
func (g *group) addresses() space.Set {
	var set space.Set
	for _, free := range slices.Backward(slices.Sorted(maps.Keys(g.layers))) {
		l := g.layers[free]
		set = set.Union(l.match).Subtract(space.Normalize(l.nomatch))
	}
	return set
}

// addresses reads an address, a network or a range, widened by the set's netmask.
func (r setReader) addresses(s string) (space.Interval, bool) {
	var ends [2]space.Interval
	first, second, isRange := strings.Cut(s, "-")
	if !isRange {
		second = first
	}
	for i, end := range [2]string{first, second} {
		// ipset reads short and octal addresses in its own way.
		host, _, _ := strings.Cut(end, "/")
		n, ok := parseNetwork(end)
		if !ok || n.addr.Is6() != r.ipv6 || n.addr.Is4() && n.addr.String() != host {
			return space.Interval{}, false
		}
		free, _ := n.blocks()
		if r.netmask != "" {
			masked, ok := parseNetwork(host + "/" + r.netmask)
			wide, holes := masked.blocks()
			if !ok || holes != (space.Value{}) || len(r.parts) > 1 {
				return space.Interval{}, false
			}
			free = max(free, wide)
		}
		ends[i] = space.Block(n.first(), free)
	}
	return space.Interval{Lo: ends[0].Lo, Hi: ends[1].Hi}, !ends[1].Hi.Less(ends[0].Lo)
}

// terms reads the parts of an entry other than the one at skip.
func (r setReader) terms(values []string, skip int) ([]space.Term, bool) {
	var terms []space.Term
	for i, value := range values {
		s, ok := r.sides[i], false
		switch part := r.parts[i]; {
		case i == skip:
			ok = true
		case part == "ip", part == "net":
			var interval space.Interval
			interval, ok = r.addresses(value)
			field, _ := s.addr(r.ipv6)
			terms = append(terms, space.Term{Dim: field, Set: space.Set{interval}})
		case part == "port":
			var more []space.Term
			more, ok = r.port(value, s)
			terms = append(terms, more...)
		case part == "iface":
			ok = value != "" && len(value) <= ruleset.MaxIfaceName && !strings.Contains(value, ":")
			terms = append(terms, space.Term{Dim: s.iface, Set: space.Set{ruleset.IfaceName(value)}})
		case part == "mac" && s == source:
			var v space.Value
			v, ok = parseMAC(value)
			terms = append(terms, ethernet, space.Term{Dim: ruleset.SrcMAC, Set: space.Set{{Lo: v, Hi: v}}})
		case part == "mark":
			var n uint64
			n, ok = number32(value)
			terms = append(terms, ruleset.Is(ruleset.Masked(ruleset.Mark, r.markmask), n&uint64(r.markmask)))
		}
		if !ok {
			return nil, false
		}
	}
	return terms, true
}

// port reads "[protocol:]port[-port]", or an ICMP message in the port's place.
func (r setReader) port(value string, s *side) ([]space.Term, bool) {
	name, rest, hasProto := strings.Cut(value, ":")
	if !hasProto {
		name, rest = "tcp", value
	}
	proto, ok := protocolNumber(name)
	protos := ruleset.Is(ruleset.Proto, proto)
	if len(r.parts) == 1 {
		protos = ruleset.Is(ruleset.Proto, ruleset.ProtoTCP, ruleset.ProtoUDP)
	}
	switch proto {
	case ruleset.ProtoTCP, ruleset.ProtoUDP, protoSCTP, protoUDPLite:
		lo, hi, ok := bounds(rest, "-", maxPort, port)
		return []space.Term{protos, r.header, {Dim: s.port, Set: space.Range(lo, hi)}}, ok && lo <= hi
	case ruleset.ProtoICMP, ruleset.ProtoICMPv6:
		kind, code, ok := icmpMessage(rest, proto)
		return []space.Term{protos, r.header, ruleset.Is(ruleset.ICMPType, kind), ruleset.Is(ruleset.ICMPCode, uint64(max(code, 0)))}, ok
	}
	// In IPv6 a later fragment of any protocol fails, which is not followed here.
	return []space.Term{protos}, ok && rest == "0" && !r.ipv6
}
