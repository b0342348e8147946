package report

import (
	"fmt"
	"net"
	"net/netip"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Packet is an engine.Packet in the words of nft. Src, Dst and Proto are empty in
// a frame that is not IP.
type Packet struct {
	Hook     ruleset.Hook `json:"hook"`
	Proto    string       `json:"proto"`
	Src      netip.Addr   `json:"src"`
	Dst      netip.Addr   `json:"dst"`
	SrcPort  uint16       `json:"sport"`
	DstPort  uint16       `json:"dport"`
	InIface  string       `json:"iif"`
	OutIface string       `json:"oif"`
	State    string       `json:"state"`

	Fragment  bool     `json:"fragment,omitempty"`
	ExtHeader bool     `json:"ext_header,omitempty"`
	ICMPType  *uint8   `json:"icmp_type,omitempty"`
	ICMPCode  *uint8   `json:"icmp_code,omitempty"`
	TCPFlags  []string `json:"tcp_flags,omitzero"`
	SrcMAC    string   `json:"src_mac,omitempty"`
	DNAT      bool     `json:"dnat,omitempty"`
	SNAT      bool     `json:"snat,omitempty"`
	Mark      uint32   `json:"mark,omitempty"`
	ConnMark  uint32   `json:"ct_mark,omitempty"`
	Assumes   bool     `json:"assumes,omitempty"`
}

// NewPacket describes from, which may be nil.
func NewPacket(from *engine.Packet) *Packet {
	if from == nil {
		return nil
	}
	p := &Packet{
		Hook: from.Hook, Src: from.Src, Dst: from.Dst, SrcPort: from.SrcPort, DstPort: from.DstPort,
		InIface: validText(from.InIface), OutIface: validText(from.OutIface),
		State: vocab.States.Spell(uint64(from.State)), Fragment: from.Fragment, ExtHeader: from.ExtHeader,
		SrcMAC: net.HardwareAddr(from.SrcMAC).String(), DNAT: from.DNAT, SNAT: from.SNAT,
		Mark: from.Mark, ConnMark: from.ConnMark, Assumes: from.Assumes,
	}
	if !from.Src.IsValid() {
		return p
	}
	p.Proto = vocab.Protocols.Spell(uint64(from.Proto))
	switch {
	case from.Fragment:
	case from.Proto == ruleset.ProtoICMP || from.Proto == ruleset.ProtoICMPv6:
		p.ICMPType, p.ICMPCode = new(from.ICMPType), new(from.ICMPCode)
	case from.Proto == ruleset.ProtoTCP:
		p.TCPFlags = []string{}
		for bit := uint8(1); bit != 0; bit <<= 1 {
			if from.TCPFlags&bit != 0 {
				p.TCPFlags = append(p.TCPFlags, vocab.TCPFlags.Spell(uint64(bit)))
			}
		}
	}
	return p
}

// String leaves out what a reader takes for granted: a new, unmarked SYN.
func (p *Packet) String() string {
	var extras []string
	add := func(matters bool, format string, args ...any) {
		if matters {
			extras = append(extras, fmt.Sprintf(format, args...))
		}
	}
	if p.ICMPType != nil && p.ICMPCode != nil {
		types := vocab.ICMPTypes
		if p.Proto != "icmp" {
			types = vocab.ICMPv6Types
		}
		add(true, "type %s", types.Spell(uint64(*p.ICMPType)))
		add(*p.ICMPCode != 0, "code %d", *p.ICMPCode)
	}
	flags := strings.Join(p.TCPFlags, ",")
	add(p.TCPFlags != nil && flags == "", "no flags")
	add(flags != "" && flags != "syn", "flags %s", flags)
	add(p.Fragment, "a later fragment")
	add(p.ExtHeader, "with an extension header")
	add(p.InIface != "", "in %s", p.InIface)
	add(p.OutIface != "", "out %s", p.OutIface)
	add(p.SrcMAC != "", "from %s", p.SrcMAC)
	add(p.State != "new", "%s", p.State)
	add(p.DNAT, "after DNAT")
	add(p.SNAT, "after SNAT")
	add(p.Mark != 0, "mark %#x", p.Mark)
	add(p.ConnMark != 0, "connection mark %#x", p.ConnMark)
	if len(extras) == 0 {
		return p.flow()
	}
	return p.flow() + " (" + strings.Join(extras, ", ") + ")"
}

func (p *Packet) flow() string {
	if !p.Src.IsValid() {
		return "a frame that is not IP"
	}
	proto := p.Proto
	if proto != "" && isDigit(proto[0]) {
		proto = "protocol " + proto
	}
	if p.Fragment || p.ICMPType != nil || p.SrcPort == 0 && p.DstPort == 0 {
		return fmt.Sprintf("%s %s -> %s", proto, p.Src, p.Dst)
	}
	return fmt.Sprintf("%s %s -> %s", proto, netip.AddrPortFrom(p.Src, p.SrcPort), netip.AddrPortFrom(p.Dst, p.DstPort))
}
