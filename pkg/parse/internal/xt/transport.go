package xt

import (
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const (
	protoDCCP    = 33
	protoESP     = 50
	protoAH      = 51
	protoSCTP    = 132
	protoMH      = 135
	protoUDPLite = 136
	maxPort      = 1<<16 - 1
)

var (
	whole           = ruleset.Is(ruleset.Fragment, ruleset.Whole)
	payloadReadable = ruleset.PayloadReadable()
)

// impliedMatch names the match that -p brings along, if any.
func impliedMatch(proto string) string {
	if proto == "tcp" || proto == "udp" {
		return proto
	}
	switch n, _ := protocolNumber(proto); n {
	case ruleset.ProtoICMPv6:
		return "icmp6"
	case ruleset.ProtoTCP, ruleset.ProtoUDP, ruleset.ProtoICMP, protoDCCP, protoSCTP, protoUDPLite, protoESP, protoAH:
		return vocab.Protocols.Spell(n)
	case protoMH:
		return "mh"
	}
	return ""
}

// transportHeader is what a test of the transport header implies. iptables-nft
// turns some into nft's payload tests, as payload says, and runs the others as
// legacy does.
func (b *builder) transportHeader(payload bool) space.Term {
	if b.table.Backend == ruleset.Iptables || payload && b.table.Backend == ruleset.IptablesNft {
		return payloadReadable
	}
	return whole
}

func (b *builder) needProto(u *use, proto uint64) {
	if b.proto != proto {
		b.failf("%s needs -p %s", u.name, vocab.Protocols.Spell(proto))
	}
}

// ports is the match of a protocol with ports.
func ports(proto uint64) func(*builder, *use) {
	return func(b *builder, u *use) {
		b.needProto(u, proto)
		payload := (proto == ruleset.ProtoTCP || proto == ruleset.ProtoUDP) && !u.has("tcp-option")
		if payload && b.table.Backend != ruleset.IptablesLegacy && negatesOnePort(u.option("sport")) && negatesOnePort(u.option("dport")) {
			// Some versions of iptables-nft make this "not both" instead of "neither".
			b.require(payloadReadable)
			pure(b, u)
			return
		}
		first := len(b.terms)
		var unknown []option
		for _, o := range u.options {
			if !b.transportOption(o) {
				unknown = append(unknown, o)
			}
		}
		confines := false
		for _, t := range b.terms[min(first, len(b.terms)):] {
			confines = confines || !t.Set.Equal(t.Dim.All())
		}
		b.require(b.transportHeader(payload && (confines || len(unknown) > 0)))
		for _, o := range unknown {
			b.opaque(u.part(o), "")
		}
	}
}

func negatesOnePort(o option) bool {
	if !o.negated {
		return false
	}
	lo, hi, ok := bounds(o.value(), ":", maxPort, port)
	return ok && lo == hi
}

// transportOption reports false if the option is not modelled.
func (b *builder) transportOption(o option) bool {
	var (
		field space.Dim
		set   space.Set
	)
	switch o.name {
	case "sport", "dport":
		if (b.proto == ruleset.ProtoUDP || b.proto == protoDCCP) && isPadded(o.value()) {
			return false
		}
		lo, hi, ok := bounds(o.value(), ":", maxPort, port)
		if !ok || hi < lo && b.proto == ruleset.ProtoTCP {
			if blanked(o.value()) {
				return false
			}
			b.invalid(o, "port or range of ports")
		}
		field, set = sideOf(o).port, b.span(lo, hi)
	case "syn":
		field, set = ruleset.TCPFlags, synOnly
	case "tcp-flags":
		mask, maskOK := tcpFlags(o.values[0].text)
		want, wantOK := tcpFlags(o.values[1].text)
		if !maskOK || !wantOK {
			b.invalid(o, "pair of lists of TCP flags")
		}
		if field, set = ruleset.TCPFlags, synOnly; mask != synMask || want != syn {
			set = flagValues(mask, want)
		}
	default:
		return false
	}
	// The negation of everything fails on legacy, but iptables-nft leaves it out.
	if o.negated && set.Equal(field.All()) && b.table.Backend != ruleset.IptablesLegacy {
		return false
	}
	b.test(field, set, o.negated)
	return true
}

// --syn is SYN among FIN, SYN, RST and ACK.
const syn, synMask = 0x02, 0x17

var synOnly = flagValues(synMask, syn)

func tcpFlags(list string) (uint64, bool) {
	var flags uint64
	for name := range strings.SplitSeq(strings.ToLower(list), ",") {
		bit, ok := vocab.TCPFlags.Number(name)
		switch {
		case name == "all":
			bit = 0x3f
		case name == "ece":
			bit = 0x40
		case !ok && name != "none":
			return 0, false
		}
		flags |= bit
	}
	return flags, true
}

func flagValues(mask, want uint64) space.Set {
	var set space.Set
	for v := range uint64(256) {
		if last := len(set) - 1; v&mask == want && last >= 0 && set[last].Hi.Low == v-1 {
			set[last].Hi.Low = v
		} else if v&mask == want {
			set = append(set, space.Interval{Lo: space.V(v), Hi: space.V(v)})
		}
	}
	return set
}

func multiport(b *builder, u *use) {
	switch b.proto {
	case ruleset.ProtoTCP, ruleset.ProtoUDP, protoUDPLite, protoSCTP, protoDCCP:
	default:
		b.failf("multiport needs -p tcp, udp, udplite, sctp or dccp")
	}
	if len(u.options) > 1 {
		b.failf("multiport takes one of --sports, --dports and --ports")
	}
	b.require(b.transportHeader(false))
	o := u.options[0]
	intervals := make([]space.Interval, 0, strings.Count(o.value(), ",")+1)
	for item := range strings.SplitSeq(o.value(), ",") {
		lo, hi, ok := bounds(item, ":", maxPort, port)
		if !ok || hi < lo {
			b.invalid(o, "list of ports")
			return
		}
		intervals = append(intervals, space.Interval{Lo: space.V(lo), Hi: space.V(hi)})
	}
	set := space.Normalize(intervals)
	if o.name != "ports" {
		b.test(sideOf(o).port, set, o.negated)
		return
	}
	either := space.Where(space.Term{Dim: ruleset.SrcPort, Set: set})
	b.testRegion(append(either, space.Where(space.Term{Dim: ruleset.DstPort, Set: set})...), o.negated)
}

// The names of ICMP messages in iptables, as "name=type[/code]".
var (
	icmpNames = strings.Fields(`any=255 echo-reply=0 pong=0 destination-unreachable=3 network-unreachable=3/0
		host-unreachable=3/1 protocol-unreachable=3/2 port-unreachable=3/3 fragmentation-needed=3/4
		source-route-failed=3/5 network-unknown=3/6 host-unknown=3/7 network-prohibited=3/9 host-prohibited=3/10
		tos-network-unreachable=3/11 tos-host-unreachable=3/12 communication-prohibited=3/13
		host-precedence-violation=3/14 precedence-cutoff=3/15 source-quench=4 redirect=5 network-redirect=5/0
		host-redirect=5/1 tos-network-redirect=5/2 tos-host-redirect=5/3 echo-request=8 ping=8
		router-advertisement=9 router-solicitation=10 time-exceeded=11 ttl-exceeded=11 ttl-zero-during-transit=11/0
		ttl-zero-during-reassembly=11/1 parameter-problem=12 ip-header-bad=12/0 required-option-missing=12/1
		timestamp-request=13 timestamp-reply=14 info-request=15 info-reply=16 address-mask-request=17 address-mask-reply=18`)
	icmp6Names = strings.Fields(`destination-unreachable=1 no-route=1/0 communication-prohibited=1/1 beyond-scope=1/2
		address-unreachable=1/3 port-unreachable=1/4 failed-policy=1/5 reject-route=1/6 packet-too-big=2
		time-exceeded=3 ttl-exceeded=3 ttl-zero-during-transit=3/0 ttl-zero-during-reassembly=3/1
		parameter-problem=4 bad-header=4/0 unknown-header-type=4/1 unknown-option=4/2 echo-request=128 ping=128
		echo-reply=129 pong=129 mld-listener-query=130 mld-listener-report=131 mld-listener-done=132
		mld-listener-reduction=132 router-solicitation=133 router-advertisement=134 neighbour-solicitation=135
		neighbor-solicitation=135 neighbour-advertisement=136 neighbor-advertisement=136 redirect=137`)
)

// icmpMessage reads a name that only one message begins with, or "type[/code]".
// It gives code -1 for any code.
func icmpMessage(s string, proto uint64) (kind uint64, code int, ok bool) {
	names := icmpNames
	if proto == ruleset.ProtoICMPv6 {
		names = icmp6Names
	}
	if i := pick(s, names...); i >= 0 && pick(s, names[i+1:]...) < 0 {
		_, s, _ = strings.Cut(names[i], "=")
	}
	first, second, hasCode := strings.Cut(s, "/")
	if kind, ok = number(first, 8); !hasCode {
		return kind, -1, ok
	}
	n, codeOK := number(second, 8)
	return kind, int(n), ok && codeOK
}

func icmp(proto uint64) func(*builder, *use) {
	return func(b *builder, u *use) {
		b.needProto(u, proto)
		b.require(b.transportHeader(false))
		for _, o := range u.options {
			switch kind, code, ok := icmpMessage(o.value(), proto); {
			case !ok:
				b.invalid(o, "ICMP type")
			case kind == 255 && proto == ruleset.ProtoICMP:
				b.constant(!o.negated)
			case code < 0:
				b.test(ruleset.ICMPType, b.span(kind, kind), o.negated)
			default:
				b.testRegion(space.Where(ruleset.Is(ruleset.ICMPType, kind), ruleset.Is(ruleset.ICMPCode, uint64(code))), o.negated)
			}
		}
	}
}
