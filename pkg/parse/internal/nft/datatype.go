package nft

import (
	"net/netip"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

type spelling uint8

const (
	asNumber spelling = iota
	asAddress
	asMAC
	asIfaceName
	asIfaceIndex
	asText
)

// datatype says how the values of a selector are written.
type datatype struct {
	bits     int
	spelling spelling
	names    vocab.Names
	// bitmask types make a test without an operator ask for any of the bits.
	bitmask bool
}

var (
	numberType     = &datatype{bits: 64}
	textType       = &datatype{bits: 64, spelling: asText}
	shortType      = &datatype{bits: 16}
	markType       = &datatype{bits: 32}
	ipv4Type       = &datatype{bits: 32, spelling: asAddress}
	ipv6Type       = &datatype{bits: 128, spelling: asAddress}
	macType        = &datatype{bits: 48, spelling: asMAC}
	ifaceNameType  = &datatype{bits: 128, spelling: asIfaceName}
	ifaceIndexType = &datatype{bits: 128, spelling: asIfaceIndex}
	ifaceKindType  = &datatype{bits: 16, names: vocab.IfaceTypes}
	protoType      = &datatype{bits: 8, names: vocab.Protocols}
	serviceType    = &datatype{bits: 16, names: vocab.Services}
	nfprotoType    = &datatype{bits: 8, names: vocab.NfProtos}
	etherType      = &datatype{bits: 16, names: vocab.EtherTypes}
	dscpType       = &datatype{bits: 6, names: vocab.DSCPs}
	packetType     = &datatype{bits: 8, names: vocab.PacketTypes}
	dayType        = &datatype{bits: 8, names: vocab.Days}
	icmpType       = &datatype{bits: 8, names: vocab.ICMPTypes}
	icmpCodeType   = &datatype{bits: 8, names: vocab.ICMPCodes}
	icmp6Type      = &datatype{bits: 8, names: vocab.ICMPv6Types}
	icmp6CodeType  = &datatype{bits: 8, names: vocab.ICMPv6Codes}
	flagsType      = &datatype{bits: 8, names: vocab.TCPFlags, bitmask: true}
	stateType      = &datatype{bits: 32, names: vocab.StateBits, bitmask: true}
	statusType     = &datatype{bits: 32, names: vocab.StatusBits, bitmask: true}
	labelType      = &datatype{bits: 64, spelling: asText, bitmask: true}
)

// declaredTypes are the words for them after "type" in a set.
var declaredTypes = map[string]*datatype{
	"ipv4_addr": ipv4Type, "ipv6_addr": ipv6Type, "ether_addr": macType, "inet_proto": protoType,
	"inet_service": serviceType, "mark": markType, "ifname": ifaceNameType, "iface_index": ifaceIndexType,
	"icmp_type": icmpType, "icmpv6_type": icmp6Type, "ct_state": stateType, "ether_type": etherType,
}

func (d *datatype) all() space.Set { return space.NewDim(0, d.bits).All() }

func (d *datatype) isIface() bool { return d.spelling == asIfaceName || d.spelling == asIfaceIndex }

func startsWithDigit(text string) bool { return text != "" && classes[text[0]]&digitByte != 0 }

func isNumeral(text string) bool {
	_, ok := parseNumber(text)
	return ok
}

// parseNumber reads decimal, hexadecimal and, as nft does, octal numbers.
func parseNumber(text string) (uint64, bool) {
	if !startsWithDigit(text) || strings.ContainsAny(text, "._:oO") {
		return 0, false
	}
	if len(text) > 1 && text[1]|0x20 == 'b' {
		return 0, false
	}
	n, err := strconv.ParseUint(text, 0, 64)
	return n, err == nil
}

func (d *datatype) parse(text string) (space.Value, bool) {
	switch d.spelling {
	case asNumber:
		n, ok := parseNumber(text)
		if !ok {
			n, ok = d.names.Number(text)
		}
		return space.V(n), ok && !space.Ones(d.bits).Less(space.V(n))
	case asAddress:
		addr, err := netip.ParseAddr(text)
		if err != nil || addr.BitLen() != d.bits || addr.Zone() != "" {
			return space.Value{}, false
		}
		b := addr.As16()
		return space.FromBytes(b[16-d.bits/8:]), true
	case asMAC:
		var mac uint64
		for part := range strings.SplitSeq(text, ":") {
			n, err := strconv.ParseUint(part, 16, 8)
			if err != nil {
				return space.Value{}, false
			}
			mac = mac<<8 | n
		}
		return space.V(mac), strings.Count(text, ":") == 5
	}
	return space.Value{}, false
}

func and(a, b space.Value) space.Value { return space.Value{High: a.High & b.High, Low: a.Low & b.Low} }
func xor(a, b space.Value) space.Value { return space.Value{High: a.High ^ b.High, Low: a.Low ^ b.Low} }
func or(a, b space.Value) space.Value  { return xor(xor(a, b), and(a, b)) }

// constant is the one value that e stands for.
func (d *datatype) constant(e *expr) (space.Value, bool) {
	switch e.kind {
	case symbolExpr:
		return d.parse(e.text)
	case listExpr:
		var bits space.Value
		for _, item := range e.items {
			v, ok := d.constant(item)
			if !ok {
				return bits, false
			}
			bits = or(bits, v)
		}
		return bits, d.bitmask
	case binaryExpr:
		a, leftOK := d.constant(e.left)
		b, rightOK := d.constant(e.right)
		ok := leftOK && rightOK
		switch e.text {
		case "&":
			return and(a, b), ok
		case "|":
			return or(a, b), ok
		case "^":
			return xor(a, b), ok
		}
	}
	return space.Value{}, false
}

// interval is the values that a constant, prefix, range or interface name stands for.
func (d *datatype) interval(e *expr) (space.Interval, bool) {
	switch {
	case d.isIface():
		return d.iface(e)
	case e.kind == prefixExpr:
		v, ok := d.constant(e.left)
		length, _ := parseNumber(e.right.text)
		if !ok || length > uint64(d.bits) || d == numberType {
			return space.Interval{}, false
		}
		return space.Block(v, d.bits-int(length)), true
	case e.kind == rangeExpr:
		lo, loOK := d.constant(e.left)
		hi, hiOK := d.constant(e.right)
		return space.Interval{Lo: lo, Hi: hi}, loOK && hiOK && !hi.Less(lo)
	}
	v, ok := d.constant(e)
	return space.Interval{Lo: v, Hi: v}, ok
}

func (d *datatype) iface(e *expr) (space.Interval, bool) {
	name, wild := e.text, false
	switch {
	case e.kind != symbolExpr || e.hidden || isNumeral(name) && d.spelling == asIfaceIndex:
		return space.Interval{}, false
	case strings.HasSuffix(name, `\*`):
		name = name[:len(name)-2] + "*"
	default:
		name, wild = strings.CutSuffix(name, "*")
	}
	switch {
	case len(name) > ruleset.MaxIfaceName || strings.Contains(name, "\x00"):
		return space.Interval{}, false
	case wild:
		return ruleset.IfacePrefix(name), d.spelling == asIfaceName && name != ""
	}
	return ruleset.IfaceName(name), true
}

// set is the values of any of the elements.
func (d *datatype) set(elements ...*expr) (space.Set, bool) {
	intervals := make([]space.Interval, len(elements))
	for i, e := range elements {
		var ok bool
		if e.kind == catchAllExpr {
			intervals[i] = d.all()[0]
		} else if intervals[i], ok = d.interval(e); !ok {
			return nil, false
		}
	}
	return space.Normalize(intervals), true
}

// spell writes an interval of numbers or addresses as nft reads it.
func (d *datatype) spell(i space.Interval) string {
	one := func(v space.Value) string {
		if d.spelling == asAddress {
			return ruleset.AddrOf(space.NewDim(0, d.bits), v).String()
		}
		return strconv.FormatUint(v.Low, 10)
	}
	if i.Lo == i.Hi {
		return one(i.Lo)
	}
	return one(i.Lo) + "-" + one(i.Hi)
}
