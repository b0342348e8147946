package lab

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// Probe is one test packet and the way that it takes through the kernel.
type Probe struct {
	// Hook is Input, Forward or Output. In is empty on output and Out on input.
	Hook    ruleset.Hook
	In, Out string
	SrcMAC  [6]byte

	Src, Dst           netip.Addr
	Proto              uint8
	SrcPort, DstPort   uint16
	ICMPType, ICMPCode uint8
	TCPFlags           uint8
	// TTL is 64 if it is zero.
	TTL uint8
	// Fragment makes it a later fragment, whose data looks like the transport header.
	Fragment bool

	Flow           Flow
	Mark, ConnMark uint32
}

// Flow is what connection tracking is led to make of a probe.
type Flow int

// The flows. A Fresh probe is new, unless its TCP flags or ICMP type cannot open
// a connection. A Corrupt one has a wrong checksum, and is invalid on its way in.
const (
	Fresh Flow = iota
	Established
	Related
	Corrupt
)

func (p Probe) String() string {
	s := fmt.Sprintf("%s iif %q oif %q mac %s proto %d ", p.Hook, p.In, p.Out, net.HardwareAddr(p.SrcMAC[:]), p.Proto)
	if p.isICMP() {
		s += fmt.Sprintf("%s -> %s type %d code %d", p.Src, p.Dst, p.ICMPType, p.ICMPCode)
	} else {
		s += fmt.Sprintf("%s -> %s flags %#x", netip.AddrPortFrom(p.Src, p.SrcPort), netip.AddrPortFrom(p.Dst, p.DstPort), p.TCPFlags)
	}
	flow := [...]string{"fresh", "established", "related", "corrupt"}[p.Flow]
	return s + fmt.Sprintf(" %s ttl %d fragment %t mark %#x ct mark %#x", flow, p.TTL, p.Fragment, p.Mark, p.ConnMark)
}

func (p Probe) isICMP() bool {
	return p.Src.Is4() && p.Proto == ruleset.ProtoICMP || p.Src.Is6() && p.Proto == ruleset.ProtoICMPv6
}

const (
	ipv4Header = 20
	ipv6Header = 40
	// Every probe has room for a TCP header, followed by its Mark.
	markOffset = 20
	bodyLength = markOffset + 4
	icmpID     = 0x4d41
)

var be = binary.BigEndian

// packet is the probe from its IP header on. Fragments need distinct ids.
func (p Probe) packet(id uint16) []byte {
	const fragmentOffset = 3 // in units of 8 bytes
	ttl, body := cmp.Or(p.TTL, 64), p.body()
	if p.Src.Is4() {
		header := slices.Concat([]byte{0x45, 0, 0, ipv4Header + bodyLength, 0, 0, 0, 0, ttl, p.Proto, 0, 0}, p.Src.AsSlice(), p.Dst.AsSlice())
		be.PutUint16(header[4:], id)
		if p.Fragment {
			header[7] = fragmentOffset
		}
		be.PutUint16(header[10:], checksum(header))
		return append(header, body...)
	}
	next := p.Proto
	if p.Fragment {
		body = append([]byte{next, 0, 0, fragmentOffset << 3, 0, 0, byte(id >> 8), byte(id)}, body...)
		next = unix.IPPROTO_FRAGMENT
	}
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, byte(len(body)), next, ttl}, p.Src.AsSlice(), p.Dst.AsSlice(), body)
}

func (p Probe) body() []byte {
	body := make([]byte, bodyLength)
	be.PutUint16(body, p.SrcPort)
	be.PutUint16(body[2:], p.DstPort)
	binary.NativeEndian.PutUint32(body[markOffset:], p.Mark)
	pseudoHeader := slices.Concat(p.Src.AsSlice(), p.Dst.AsSlice(), []byte{0, p.Proto, 0, bodyLength})
	var sumAt int
	switch {
	case p.Proto == ruleset.ProtoTCP:
		const headerWords, window = 5, 8192
		body[7], body[12], body[13], sumAt = 1, headerWords<<4, p.TCPFlags, 16
		be.PutUint16(body[14:], window)
	case p.Proto == ruleset.ProtoUDP:
		body[5], sumAt = bodyLength, 6
	case p.isICMP():
		body[0], body[1], body[2], body[3], sumAt = p.ICMPType, p.ICMPCode, 0, 0, 2
		be.PutUint16(body[4:], icmpID)
		if p.Src.Is4() {
			pseudoHeader = nil
		}
	default:
		return body
	}
	sum := checksum(append(pseudoHeader, body...))
	if p.Flow == Corrupt {
		sum ^= 0x5555
	}
	be.PutUint16(body[sumAt:], sum)
	return body
}

// checksum is the Internet checksum of an even number of bytes.
func checksum(b []byte) uint16 {
	var sum uint32
	for pair := range slices.Chunk(b, 2) {
		sum += uint32(be.Uint16(pair))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// frame puts the packet in an Ethernet frame for the given receiver.
func (p Probe) frame(to net.HardwareAddr, id uint16) []byte {
	etherType := uint16(unix.ETH_P_IPV6)
	if p.Src.Is4() {
		etherType = unix.ETH_P_IP
	}
	return slices.Concat(to, p.SrcMAC[:], be.AppendUint16(nil, etherType), p.packet(id))
}
