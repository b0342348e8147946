package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// ObserverTable is the inet table that a Judge adds to its lab.
const ObserverTable = "lab_observer"

const (
	logGroup = 64999
	// probePriority tells probes on output from the kernel's own packets.
	probePriority = 0x4d41
)

// observer runs before and after every other chain. It hands each survivor and
// each answer to a reject to the log group, and drops them and all other packets
// of the kernel's own, so that no probe affects the next. The length test is always
// true, and keeps an audit of the lab from seeing every accept as overridden.
var observer = fmt.Sprintf(`table inet %[1]s
delete table inet %[1]s
table inet %[1]s {
	chain received {
		type filter hook prerouting priority -2147483647;
		meta length > 0 jump marking
	}
	chain sent {
		type filter hook output priority -2147483647;
		meta priority 0:%[3]x goto marking
		meta length > 0 log group %[2]d prefix "own" drop
	}
	chain marking {
		meta nfproto ipv4 meta mark set @nh,%[4]d,32
		meta nfproto ipv6 exthdr frag missing meta mark set @nh,%[5]d,32
	}
	chain delivered {
		type filter hook input priority 2147483646;
		meta length > 0 log group %[2]d prefix "passed" drop
	}
	chain leaving {
		type filter hook postrouting priority 2147483646;
		meta length > 0 log group %[2]d prefix "passed" drop
	}
}
`, ObserverTable, logGroup, probePriority, 8*(ipv4Header+markOffset), 8*(ipv6Header+markOffset))

// Verdict is what became of a probe: Accept, Drop, or a reject such as
// "reject tcp-reset" or "reject icmp 3", which names the code of the answer. A
// reject that the kernel may not answer, as of a broadcast, looks like Drop.
type Verdict string

// The verdicts that are not rejects.
const (
	Accept Verdict = "accept"
	Drop   Verdict = "drop"
)

// Outcome is a probe's verdict and, if it was accepted, its state after the last
// chain, NAT included. A translated source port reads as 0, since the kernel may
// pick it at random.
type Outcome struct {
	Verdict  Verdict
	Src, Dst netip.AddrPort
	Mark     uint32
}

func (o Outcome) String() string {
	if o.Verdict != Accept {
		return string(o.Verdict)
	}
	return fmt.Sprintf("accept as %s -> %s mark %#x", o.Src, o.Dst, o.Mark)
}

// From linux/netfilter/nfnetlink_log.h.
const (
	logConfig                           = 1
	logCommand, logMode, logThreshold   = 1, 2, 5
	logBind, logCopyPacket              = 1, 2
	logMark, logPayload, logPrefix      = 2, 9, 10
	netfilterHeader, longestLoggedBytes = 4, 128
)

func subscribe(conn *netlink.Conn) error {
	attrs, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: logCommand, Data: []byte{logBind}},
		{Type: logMode, Data: []byte{0, 0, 0, longestLoggedBytes, logCopyPacket, 0}},
		{Type: logThreshold, Data: be.AppendUint32(nil, 1)},
	})
	if err != nil {
		return err
	}
	_, err = conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_ULOG<<8 | logConfig, Flags: netlink.Request | netlink.Acknowledge},
		Data:   append(be.AppendUint16([]byte{unix.AF_UNSPEC, 0}, logGroup), attrs...),
	})
	return err
}

// collect reads all that the observer has logged, without waiting for more.
func collect(log syscall.RawConn, buffer []byte) (Outcome, error) {
	outcome := Outcome{Verdict: Drop}
	for {
		var n int
		var readErr error
		if err := log.Control(func(fd uintptr) { n, _, readErr = unix.Recvfrom(int(fd), buffer, unix.MSG_DONTWAIT) }); err != nil {
			return outcome, err
		}
		if errors.Is(readErr, unix.EAGAIN) {
			return outcome, nil
		}
		if readErr != nil {
			return outcome, readErr
		}
		messages, err := syscall.ParseNetlinkMessage(buffer[:n])
		if err != nil {
			return outcome, err
		}
		for _, m := range messages {
			if m.Header.Type == unix.NLMSG_DONE {
				continue
			}
			if err := outcome.note(m.Data[netfilterHeader:]); err != nil {
				return outcome, err
			}
		}
	}
}

func (o *Outcome) note(logged []byte) error {
	ad, err := netlink.NewAttributeDecoder(logged)
	if err != nil {
		return err
	}
	ad.ByteOrder = be
	var (
		packet []byte
		mark   uint32
		passed bool
	)
	for ad.Next() {
		switch ad.Type() {
		case logMark:
			mark = ad.Uint32()
		case logPayload:
			packet = ad.Bytes()
		case logPrefix:
			passed = ad.String() == "passed"
		}
	}
	src, dst, proto, body := dissect(packet)
	const reset, unreachable4, unreachable6 = 0x04, 3, 1
	switch {
	case passed:
		var sport, dport uint16
		if proto == ruleset.ProtoTCP || proto == ruleset.ProtoUDP {
			sport, dport = be.Uint16(body), be.Uint16(body[2:])
		}
		*o = Outcome{Accept, netip.AddrPortFrom(src, sport), netip.AddrPortFrom(dst, dport), mark}
	case o.Verdict == Accept: // what the kernel sends besides, such as a redirect, is no verdict
	case proto == ruleset.ProtoTCP && body[13]&reset != 0:
		o.Verdict = "reject tcp-reset"
	case proto == ruleset.ProtoICMP && body[0] == unreachable4, proto == ruleset.ProtoICMPv6 && body[0] == unreachable6:
		o.Verdict = Verdict(fmt.Sprintf("reject icmp %d", body[1]))
	}
	return ad.Err()
}

func dissect(packet []byte) (src, dst netip.Addr, proto uint8, body []byte) {
	if packet[0]>>4 == 4 {
		return netip.AddrFrom4([4]byte(packet[12:])), netip.AddrFrom4([4]byte(packet[16:])), packet[9], packet[packet[0]&0xf*4:]
	}
	return netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:])), packet[6], packet[ipv6Header:]
}
