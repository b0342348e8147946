package nft

import (
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// model says how a selector's value follows from the exact fields.
type model uint8

const (
	unmodelled model = iota
	fieldModel       // it is the field
	markModel
	stateModel
	statusModel
	nfprotoModel
	protocolModel
	nextHeaderModel
	ifaceKindModel
	fragment4Model
	fragment6Model
)

// layer is where a selector reads, which decides the conditions that it implies.
type layer uint8

const (
	metaLayer layer = iota
	linkLayer
	ipv4Layer
	ipv6Layer
	anyIPLayer
	transportLayer
	connectionLayer
)

// selector is something that a rule can read from a packet, such as "tcp dport".
type selector struct {
	// name is the one spelling that keys use.
	name  string
	typ   *datatype
	layer layer
	// order is its place among the fields of its header.
	order int
	// proto is the protocol of a transport header, or 0 for any.
	proto uint64
	model model
	field space.Dim
	// partial selectors fail on some packets that meet their implied conditions,
	// whatever the operator.
	partial bool
	// random selectors give a new value each time.
	random bool
}

// selectors holds those of two words, by the first and the second.
var selectors = func() map[string]map[string]*selector {
	all := map[string]map[string]*selector{}
	add := func(head, fields string, s selector) {
		if all[head] == nil {
			all[head] = map[string]*selector{}
		}
		for field := range strings.FieldsSeq(fields) {
			entry := s
			entry.name, entry.order = head+" "+field, len(all[head])
			if entry.typ == nil {
				entry.typ = numberType
			}
			all[head][field] = &entry
		}
	}
	exact := func(head, field string, typ *datatype, m model, dim space.Dim) {
		s := all[head][field]
		s.typ, s.model, s.field = typ, m, dim
	}
	transport := func(head string, proto uint64, fields string) {
		add(head, fields, selector{layer: transportLayer, proto: proto})
		if all[head]["dport"] != nil {
			exact(head, "sport", serviceType, fieldModel, ruleset.SrcPort)
			exact(head, "dport", serviceType, fieldModel, ruleset.DstPort)
		}
	}

	add("meta", "length protocol nfproto mark iif oif iifname oifname pkttype cpu nftrace secmark", selector{})
	add("meta", `iiftype oiftype skuid skgid rtclassid iifgroup oifgroup cgroup sdif sdifname ipsec secpath
		broute ibrpvid ibrvproto`, selector{partial: true})
	add("meta", "ibrname obrname ibriport obriport iifkind oifkind priority time day hour",
		selector{typ: textType, partial: true})
	add("meta", "l4proto", selector{layer: anyIPLayer})
	add("meta", "random", selector{random: true})
	exact("meta", "l4proto", protoType, fieldModel, ruleset.Proto)
	exact("meta", "nfproto", nfprotoType, nfprotoModel, 0)
	exact("meta", "protocol", etherType, protocolModel, 0)
	exact("meta", "mark", markType, markModel, ruleset.Mark)
	exact("meta", "iifname", ifaceNameType, fieldModel, ruleset.InIface)
	exact("meta", "oifname", ifaceNameType, fieldModel, ruleset.OutIface)
	exact("meta", "iif", ifaceIndexType, fieldModel, ruleset.InIndex)
	exact("meta", "oif", ifaceIndexType, fieldModel, ruleset.OutIndex)
	exact("meta", "iiftype", ifaceKindType, ifaceKindModel, 0)
	all["meta"]["pkttype"].typ, all["meta"]["oiftype"].typ = packetType, ifaceKindType
	all["meta"]["day"].typ = dayType
	all["meta"]["secpath"] = all["meta"]["ipsec"]

	add("ct", "state", selector{})
	add("ct", "status mark direction", selector{layer: connectionLayer})
	add("ct", `expiration helper label l3proto protocol saddr daddr proto-src proto-dst bytes packets avgpkt
		zone id secmark event timeout expectation`, selector{layer: connectionLayer, partial: true})
	exact("ct", "state", stateType, stateModel, 0)
	exact("ct", "status", statusType, statusModel, 0)
	exact("ct", "mark", markType, markModel, ruleset.ConnMark)
	for field, typ := range map[string]*datatype{
		"proto-src": serviceType, "proto-dst": serviceType, "protocol": protoType, "l3proto": nfprotoType,
		"label": labelType, "event": labelType, "helper": textType,
	} {
		all["ct"][field].typ = typ
	}

	add("ether", "daddr saddr", selector{layer: linkLayer, typ: macType, partial: true})
	add("ether", "type", selector{layer: linkLayer, typ: etherType, partial: true})
	exact("ether", "saddr", macType, fieldModel, ruleset.SrcMAC)
	add("vlan", "id cfi dei pcp", selector{layer: linkLayer, partial: true})
	add("vlan", "type", selector{layer: linkLayer, typ: etherType, partial: true})
	add("arp", "htype ptype hlen plen operation saddr daddr", selector{layer: linkLayer, partial: true})

	add("ip", "version hdrlength dscp ecn length id frag-off ttl protocol checksum saddr daddr", selector{layer: ipv4Layer})
	exact("ip", "saddr", ipv4Type, fieldModel, ruleset.Src4)
	exact("ip", "daddr", ipv4Type, fieldModel, ruleset.Dst4)
	exact("ip", "protocol", protoType, fieldModel, ruleset.Proto)
	exact("ip", "frag-off", shortType, fragment4Model, 0)
	add("ip6", "version dscp ecn flowlabel length nexthdr hoplimit saddr daddr", selector{layer: ipv6Layer})
	exact("ip6", "saddr", ipv6Type, fieldModel, ruleset.Src6)
	exact("ip6", "daddr", ipv6Type, fieldModel, ruleset.Dst6)
	exact("ip6", "nexthdr", protoType, nextHeaderModel, 0)
	all["ip"]["dscp"].typ, all["ip6"]["dscp"].typ = dscpType, dscpType
	for head, fields := range map[string]string{
		"frag": "nexthdr reserved frag-off reserved2 more-fragments id", "hbh": "nexthdr hdrlength",
		"dst": "nexthdr hdrlength", "rt": "nexthdr hdrlength type seg-left", "srh": "last-entry flags tag",
		"mh": "nexthdr hdrlength type reserved checksum", "exthdr": "hbh frag rt dst mh",
	} {
		add(head, fields, selector{layer: ipv6Layer, partial: true})
	}
	exact("frag", "frag-off", &datatype{bits: 13}, fragment6Model, 0)
	add("rt", "classid nexthop mtu ipsec", selector{partial: true})
	add("socket", "transparent mark wildcard cgroupv2", selector{partial: true})

	transport("th", 0, "sport dport")
	transport("tcp", ruleset.ProtoTCP, "sport dport sequence ackseq doff reserved flags window checksum urgptr")
	transport("udp", ruleset.ProtoUDP, "sport dport length checksum")
	transport("udplite", 136, "sport dport csumcov checksum")
	transport("sctp", 132, "sport dport vtag checksum")
	transport("dccp", 33, "sport dport type")
	transport("icmp", ruleset.ProtoICMP, "type code checksum")
	transport("icmpv6", ruleset.ProtoICMPv6, "type code checksum")
	transport("igmp", 2, "type mrt checksum group")
	transport("esp", 50, "spi sequence")
	transport("ah", 51, "nexthdr hdrlength reserved spi sequence")
	transport("comp", 108, "nexthdr flags cpi")
	// nft tests the message type before it reads these.
	add("icmp", "id sequence gateway mtu", selector{layer: transportLayer, proto: ruleset.ProtoICMP, partial: true})
	add("icmpv6", "id sequence mtu parameter-problem max-delay taddr daddr",
		selector{layer: transportLayer, proto: ruleset.ProtoICMPv6, partial: true})
	exact("tcp", "flags", flagsType, fieldModel, ruleset.TCPFlags)
	exact("icmp", "type", icmpType, fieldModel, ruleset.ICMPType)
	exact("icmp", "code", icmpCodeType, fieldModel, ruleset.ICMPCode)
	exact("icmpv6", "type", icmp6Type, fieldModel, ruleset.ICMPType)
	exact("icmpv6", "code", icmp6CodeType, fieldModel, ruleset.ICMPCode)
	return all
}()

// selector reads a selector if one begins here.
func (r *reader) selector() *expr {
	first := r.at
	e := expr{kind: selectorExpr}
	if e.sel = r.plainSelector(); e.sel == nil {
		if e.sel, e.left = r.longSelector(); e.sel == nil {
			r.at = first
			return nil
		}
	}
	return r.node(e)
}

func (r *reader) plainSelector() *selector {
	head := r.peek()
	s := selectors[head][r.second()]
	if s == nil {
		switch head {
		case "length", "protocol", "nfproto", "l4proto", "priority", "random", "secmark", "ipsec":
			return nil // these need their "meta"
		}
		if s = selectors["meta"][head]; s != nil {
			r.at++
		}
		return s
	}
	r.at += 2
	switch s.name {
	case "arp saddr", "arp daddr":
		return s.renamed(s.name + " " + r.expect("ip", "ether"))
	case "socket cgroupv2":
		r.expect("level")
		return s.renamed(s.name + " level " + r.name())
	}
	return s
}

func (s selector) renamed(name string) *selector {
	s.name, s.model, s.field = name, unmodelled, 0
	return &s
}

// rawPorts is how the ports of any protocol were written before nft had "th".
var rawPorts = map[string]string{"@th,0,16": "sport", "@th,16,16": "dport"}

// longSelector reads the selectors that have arguments. The result is nil if
// there is none, and comes with the expression that a hash reads.
func (r *reader) longSelector() (*selector, *expr) {
	if r.done() {
		return nil, nil
	}
	first := r.at
	s := selector{typ: numberType, partial: true}
	var hashed *expr
	switch head := r.next().text; {
	case head == "ct" && r.oneOf("original", "reply") != "":
		return r.tupleSelector(first), nil
	case head == "fib":
		return r.fibSelector(), nil
	case (head == "tcp" || head == "ip" || head == "dccp") && r.accept("option"), head == "sctp" && r.accept("chunk"):
		if head == "ip" {
			s.layer = ipv4Layer
		}
		r.name()
		r.oneOf("kind", "length", "size", "count", "left", "right", "tsval", "tsecr", "subtype", "type",
			"ptr", "addr", "value", "flags", "tsn", "stream", "ssn", "ppid")
	case head == "rt" && r.oneOf("ip", "ip6") != "":
		r.expect("nexthop")
	case head == "osf":
		if r.accept("ttl") {
			r.name()
		}
		r.expect("name", "version")
	case head == "ipsec" && r.oneOf("in", "out") != "":
		if r.accept("spnum") {
			r.number()
		}
		r.oneOf("ip", "ip6")
		r.expect("reqid", "spi", "saddr", "daddr")
	case head == "numgen":
		s.random = true
		r.expect("inc", "random")
		r.modulus()
	case head == "symhash":
		r.modulus()
	case head == "jhash":
		hashed = r.concat(packetSide)
		s.random = !r.modulus() // without a seed, each rule draws its own
	case (head == "@ll" || head == "@nh" || head == "@th" || head == "@ih") && r.accept(","):
		offset := r.number()
		r.expect(",")
		s.name = head + "," + strconv.FormatUint(offset, 10) + "," + strconv.FormatUint(r.number(), 10)
		if port := rawPorts[s.name]; port != "" {
			return selectors["th"][port], nil
		}
		return &s, nil
	default:
		return nil, nil
	}
	s.name = r.wordsSince(first)
	return &s, hashed
}

func (r *reader) modulus() (seeded bool) {
	r.expect("mod")
	r.number()
	if seeded = r.accept("seed"); seeded {
		r.number()
	}
	if r.accept("offset") {
		r.number()
	}
	return seeded
}

func (r *reader) tupleSelector(first int) *selector {
	version := r.oneOf("ip", "ip6")
	base := selectors["ct"][r.next().text]
	r.require(base != nil && base.partial)
	if base == selectors["ct"]["protocol"] || base == selectors["ct"]["l3proto"] {
		return base // both directions have the same, and nft lists none
	}
	s := base.renamed(r.wordsSince(first))
	if version != "" {
		s.typ = selectors[version]["saddr"].typ
	}
	return s
}

func (r *reader) fibSelector() *selector {
	var keys []string
	for more := true; more; more = r.accept(".") {
		keys = append(keys, r.expect("saddr", "daddr", "mark", "iif", "oif"))
	}
	slices.Sort(keys)
	name := "fib " + strings.Join(keys, " . ") + " " + r.expect("oif", "oifname", "type", "check")
	return &selector{name: name, typ: textType}
}
