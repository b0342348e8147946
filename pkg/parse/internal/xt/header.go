package xt

import (
	"fmt"
	"math/bits"
	"net/netip"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// side is one end of a packet.
type side struct {
	addr4, addr6, port, iface space.Dim
	// nft is the name of its address there.
	nft string
}

var (
	source      = &side{ruleset.Src4, ruleset.Src6, ruleset.SrcPort, ruleset.InIface, "saddr"}
	destination = &side{ruleset.Dst4, ruleset.Dst6, ruleset.DstPort, ruleset.OutIface, "daddr"}

	version4 = ruleset.Is(ruleset.Version, ruleset.IPv4)
	version6 = ruleset.Is(ruleset.Version, ruleset.IPv6)
)

// addr is the address field in a family, and the condition that it implies.
func (s *side) addr(ipv6 bool) (space.Dim, space.Term) {
	if ipv6 {
		return s.addr6, version6
	}
	return s.addr4, version4
}

func (b *builder) testAddr(s *side, set space.Set, negated bool) {
	field, version := s.addr(b.ipv6())
	if negated || !set.Equal(field.All()) {
		b.require(version)
		b.test(field, set, negated)
	}
}

// network is the addresses that equal addr but for the bits of free.
type network struct {
	addr netip.Addr
	free space.Value
}

// parseNetwork reads "address[/length]" or "address/mask".
func parseNetwork(s string) (network, bool) {
	first, mask, masked := strings.Cut(s, "/")
	addr, ok := parseAddr(first)
	if !ok || !masked {
		return network{addr: addr}, ok
	}
	if length, ok := number(mask, 8); ok {
		return network{addr, space.Ones(max(addr.BitLen()-int(length), 0))}, int(length) <= addr.BitLen()
	}
	m, ok := parseAddr(mask)
	if !ok || m.BitLen() != addr.BitLen() {
		return network{}, false
	}
	v, all := ruleset.AddrValue(m), space.Ones(addr.BitLen())
	return network{addr, space.Value{High: all.High &^ v.High, Low: all.Low &^ v.Low}}, true
}

func (n network) first() space.Value {
	v := ruleset.AddrValue(n.addr)
	return space.Value{High: v.High &^ n.free.High, Low: v.Low &^ n.free.Low}
}

// blocks splits the free bits into the lowest run and the scattered rest.
func (n network) blocks() (run int, scattered space.Value) {
	if run = bits.TrailingZeros64(^n.free.Low); run == 64 {
		run += bits.TrailingZeros64(^n.free.High)
	}
	low := space.Ones(run)
	return run, space.Value{High: n.free.High &^ low.High, Low: n.free.Low &^ low.Low}
}

// values gives up on a mask with holes that makes more than 256 intervals.
func (n network) values() (space.Set, bool) {
	run, scattered := n.blocks()
	if bits.OnesCount64(scattered.High)+bits.OnesCount64(scattered.Low) > 8 {
		return nil, false
	}
	intervals := []space.Interval{space.Block(n.first(), run)}
	for i := run; i < 128; i++ {
		bit := space.Ones(i).Next()
		if bit.High&scattered.High|bit.Low&scattered.Low == 0 {
			continue
		}
		for _, old := range intervals {
			intervals = append(intervals, space.Block(space.Value{High: old.Lo.High | bit.High, Low: old.Lo.Low | bit.Low}, run))
		}
	}
	return space.Normalize(intervals), true
}

// spell is the nft comparison of an address with n.
func (n network) spell(negated bool) string {
	field, _ := source.addr(n.addr.Is6())
	operator := "=="
	if negated {
		operator = "!="
	}
	first := ruleset.AddrOf(field, n.first())
	switch run, scattered := n.blocks(); {
	case scattered != space.Value{}:
		return fmt.Sprintf("& %s %s %s", ruleset.AddrOf(field, space.Value{High: ^n.free.High, Low: ^n.free.Low}), operator, first)
	case run == 0:
		return strings.TrimPrefix(fmt.Sprintf("%s %s", operator, first), "== ")
	default:
		return strings.TrimPrefix(fmt.Sprintf("%s %s/%d", operator, first, n.addr.BitLen()-run), "== ")
	}
}

func (b *builder) address(o option, value string, s *side) {
	if !o.given() {
		return
	}
	n, ok := parseNetwork(value)
	host, mask, _ := strings.Cut(value, "/")
	switch run, scattered := n.blocks(); {
	case mask == "0" && (!ok || host == "0" || n.addr.IsUnspecified()):
		b.constant(!o.negated)
	case ok && n.addr.Is6() != b.ipv6():
		b.failf("-%s: %s is no address of the %s family, to which this table belongs", o.name, value, b.table.Family)
	case ok && scattered == space.Value{}:
		b.testAddr(s, b.set(space.Block(n.first(), run)), o.negated)
	case ok:
		if set, small := n.values(); small {
			b.testAddr(s, set, o.negated)
		} else if text := fmt.Sprintf("%s %s %s", b.table.Family, s.nft, n.spell(o.negated)); !b.spell(text) {
			b.step(ruleset.Opaque{Key: "xt " + text})
		}
	case hostName.MatchString(host) && !blanked(value):
		b.step(ruleset.Opaque{Key: fmt.Sprintf("xt %s %s %s", b.table.Family, s.nft, value), Negated: o.negated})
	case value == "" || only(value, digits+"./-") || strings.Contains(host, ":") && only(value, digits+"abcdefABCDEF:./"):
		b.failf("-%s: %s is no address or network", o.name, excerpt(value))
	default:
		b.step(ruleset.Opaque{Key: b.uniqueKey()})
	}
}

func (b *builder) iface(o option, field space.Dim) {
	name := o.value()
	switch prefix, wild := strings.CutSuffix(name, "+"); {
	case !o.given():
	case !b.live && (strings.ContainsAny(name, "<$") || strings.Contains(strings.ToLower(name), "xxx") || strings.Contains(name, "XX")):
		b.step(ruleset.Opaque{Key: b.uniqueKey()})
	case name == "" || len(name) > ruleset.MaxIfaceName:
		b.invalid(o, "interface name of 1 to 15 bytes")
	case wild:
		b.test(field, b.set(ruleset.IfacePrefix(prefix)), o.negated)
	default:
		b.test(field, b.set(ruleset.IfaceName(name)), o.negated)
	}
}

func (b *builder) protocol(o option) {
	if !o.given() {
		return
	}
	switch n, ok := protocolNumber(o.value()); {
	case !ok:
		b.invalid(o, "protocol")
	case n == 0 && o.negated:
		b.failf("! -p %s can match nothing", o.value())
	case n != 0:
		b.test(ruleset.Proto, b.span(n, n), o.negated)
		if !o.negated {
			b.proto = n
		}
	}
}

func (b *builder) fragment(o option) {
	switch {
	case !o.given():
	case b.ipv6():
		b.failf("ip6tables has no -f")
	default:
		b.test(ruleset.Fragment, whole.Set, !o.negated)
	}
}

// ipRange is -m iprange. A reversed range is empty.
func ipRange(b *builder, u *use) {
	for _, o := range u.options {
		first, second, isRange := strings.Cut(o.value(), "-")
		if !isRange {
			second = first
		}
		lo, loOK := parseAddr(first)
		hi, hiOK := parseAddr(second)
		if !loOK || !hiOK || lo.Is6() != b.ipv6() || hi.Is6() != b.ipv6() {
			b.invalid(o, "range of "+string(b.table.Family)+" addresses")
			continue
		}
		b.testAddr(sideOf(o), b.set(space.Interval{Lo: ruleset.AddrValue(lo), Hi: ruleset.AddrValue(hi)}), o.negated)
	}
}

// sideOf goes by the name of an option, such as sport or dst-range.
func sideOf(o option) *side {
	if o.name[0] == 's' {
		return source
	}
	return destination
}

var ethernet = ruleset.Is(ruleset.Ethernet, 1)

func mac(b *builder, u *use) {
	o := u.options[0]
	b.require(ethernet)
	if v, ok := parseMAC(o.value()); ok {
		b.test(ruleset.SrcMAC, b.set(space.Interval{Lo: v, Hi: v}), o.negated)
	} else {
		b.invalid(o, "MAC address")
	}
}
