package lab

import (
	"errors"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// From linux/netfilter/nfnetlink_conntrack.h.
const (
	ctNew, ctDelete = 0, 2

	ctaOriginal, ctaReply, ctaStatus, ctaTimeout, ctaMark, ctaMaster = 1, 2, 3, 7, 8, 14

	ctaTupleIP, ctaTupleProto           = 1, 2
	ctaSrc4, ctaSrc6                    = 1, 3 // each followed by the destination
	ctaProtoNum, ctaSrcPort, ctaDstPort = 1, 2, 3
	ctaICMPID, ctaICMPv6ID              = 4, 7 // each followed by type and code

	statusSeenReply, statusConfirmed = 1 << 1, 1 << 3
)

// echoTypes is the echo request and reply of ICMP and ICMPv6.
var echoTypes = map[uint8][2]uint8{ruleset.ProtoICMP: {8, 0}, ruleset.ProtoICMPv6: {128, 129}}

// trackable reports whether the probe can be given a connection beforehand.
func (p Probe) trackable() bool {
	if p.isICMP() {
		return p.ICMPType == echoTypes[p.Proto][0]
	}
	return p.Proto == ruleset.ProtoTCP || p.Proto == ruleset.ProtoUDP
}

// withConnection calls send while the connection that the probe's Flow and
// ConnMark ask for exists. Probes leave none of their own, because the observer
// drops them before the kernel confirms one.
func withConnection(conn *netlink.Conn, p Probe, send func() error) error {
	if !p.trackable() || p.Flow == Corrupt || p.Flow == Fresh && p.ConnMark == 0 {
		return send()
	}
	entries := []Probe{p}
	if p.Flow == Related {
		entries = []Probe{p.master(), p}
	}
	for _, entry := range entries {
		if err := conntrack(conn, ctNew, netlink.Create, entry, entry.connection); err != nil {
			return err
		}
	}
	err := send()
	for _, entry := range entries {
		// A TCP reset may have ended the connection already.
		if failed := conntrack(conn, ctDelete, 0, entry, nil); !errors.Is(failed, unix.ENOENT) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// master is a connection for the probe to be related to.
func (p Probe) master() Probe {
	return Probe{Src: p.Src, Dst: p.Dst, Proto: ruleset.ProtoTCP, SrcPort: ^p.SrcPort, DstPort: p.DstPort ^ 1, Flow: Established}
}

func conntrack(conn *netlink.Conn, message netlink.HeaderType, flags netlink.HeaderFlags, p Probe, more func(*netlink.AttributeEncoder)) error {
	ae := netlink.NewAttributeEncoder()
	ae.ByteOrder = be
	ae.Nested(ctaOriginal, p.tuple)
	if more != nil {
		more(ae)
	}
	attrs, err := ae.Encode()
	if err != nil {
		return err
	}
	family := byte(unix.AF_INET6)
	if p.Src.Is4() {
		family = unix.AF_INET
	}
	_, err = conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_CTNETLINK<<8 | message, Flags: netlink.Request | netlink.Acknowledge | flags},
		Data:   append([]byte{family, 0, 0, 0}, attrs...),
	})
	return err
}

func (p Probe) connection(ae *netlink.AttributeEncoder) {
	const seconds = 60
	reply := p
	reply.Src, reply.Dst, reply.SrcPort, reply.DstPort = p.Dst, p.Src, p.DstPort, p.SrcPort
	reply.ICMPType = echoTypes[p.Proto][1]
	ae.Nested(ctaReply, reply.tuple)
	ae.Uint32(ctaTimeout, seconds)
	ae.Uint32(ctaMark, p.ConnMark)
	switch p.Flow {
	case Established:
		ae.Uint32(ctaStatus, statusConfirmed|statusSeenReply)
	case Related:
		ae.Nested(ctaMaster, p.master().tuple)
	}
}

func (p Probe) tuple(ae *netlink.AttributeEncoder) error {
	var src, icmp uint16 = ctaSrc6, ctaICMPv6ID
	if p.Src.Is4() {
		src, icmp = ctaSrc4, ctaICMPID
	}
	ae.Nested(ctaTupleIP, func(ae *netlink.AttributeEncoder) error {
		for i, addr := range []netip.Addr{p.Src, p.Dst} {
			ae.Bytes(src+uint16(i), addr.AsSlice())
		}
		return nil
	})
	ae.Nested(ctaTupleProto, func(ae *netlink.AttributeEncoder) error {
		ae.Uint8(ctaProtoNum, p.Proto)
		if p.isICMP() {
			ae.Uint16(icmp, icmpID)
			ae.Uint8(icmp+1, p.ICMPType)
			ae.Uint8(icmp+2, p.ICMPCode)
		} else {
			ae.Uint16(ctaSrcPort, p.SrcPort)
			ae.Uint16(ctaDstPort, p.DstPort)
		}
		return nil
	})
	return nil
}
