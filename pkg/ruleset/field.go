package ruleset

import "example.com/mirage-agent/pkg/space"

// The exact fields of a packet. A match is a region over them that carries its
// implied conditions: a test of Src4 also confines Version, and a test of a TCP
// port also confines Proto and Fragment. Under that rule the fields can be
// treated as independent.
//
// A field stands after the fields that it implies. Boxes are cut in this order,
// so the pieces of a match carry their implied conditions too.
const (
	// Version is IPv4, IPv6 or NotIP.
	Version space.Dim = 1<<fieldShift | 2
	// Proto is the transport protocol, found after any IPv6 extension headers.
	Proto space.Dim = 2<<fieldShift | 8
	// ExtHeader is 1 if an IPv6 header's own next-header byte is one of
	// ExtHeaders, and 0 if that byte is Proto. It implies IPv6.
	ExtHeader space.Dim = 3<<fieldShift | 1
	// InIface and OutIface are interface names, see IfaceName. A packet that has
	// no such interface has the empty name.
	InIface  space.Dim = 4<<fieldShift | 128
	OutIface space.Dim = 5<<fieldShift | 128
	// InIndex and OutIndex are nft's iif and oif: the name that the interface had
	// when the rule was loaded. They part from the names when it is made anew.
	// A test of "lo" alone uses the name fields, since loopback never is.
	InIndex  space.Dim = 6<<fieldShift | 128
	OutIndex space.Dim = 7<<fieldShift | 128
	// Ethernet is 1 if the packet came in by an Ethernet device.
	Ethernet space.Dim = 8<<fieldShift | 1
	// SrcMAC implies Ethernet.
	SrcMAC space.Dim = 9<<fieldShift | 48
	// State is one of the State constants.
	State space.Dim = 10<<fieldShift | 3
	// DNAT and SNAT are status bits of the connection. They imply Tracked.
	DNAT space.Dim = 11<<fieldShift | 1
	SNAT space.Dim = 12<<fieldShift | 1
	// ConnMark implies Tracked. See Masked for it and for Mark.
	ConnMark space.Dim = 13<<fieldShift | 32
	Mark     space.Dim = 14<<fieldShift | 32
	// The addresses imply their Version.
	Src4 space.Dim = 15<<fieldShift | 32
	Dst4 space.Dim = 16<<fieldShift | 32
	Src6 space.Dim = 17<<fieldShift | 128
	Dst6 space.Dim = 18<<fieldShift | 128
	// Fragment is Whole, Later or LaterMisread. Every field below implies it.
	Fragment space.Dim = 19<<fieldShift | 2
	// SrcPort and DstPort are the first four bytes of any transport header.
	SrcPort space.Dim = 20<<fieldShift | 16
	DstPort space.Dim = 21<<fieldShift | 16
	// ICMPType and ICMPCode serve ICMP and ICMPv6, as Proto says.
	ICMPType space.Dim = 22<<fieldShift | 8
	ICMPCode space.Dim = 23<<fieldShift | 8
	// TCPFlags is the whole flag byte; a masked test is a set of its values.
	TCPFlags space.Dim = 24<<fieldShift | 8
)

// A field's Dim holds its number, then the bits that Masked hides, then its width.
const (
	hiddenShift = 8
	fieldShift  = hiddenShift + 32
)

// Values of Version. NotIP occurs only in the arp, bridge and netdev families.
const (
	IPv4 = iota
	IPv6
	NotIP
)

// Values of State.
const (
	StateInvalid = iota
	StateEstablished
	StateRelated
	StateNew
	StateUntracked
)

// Values of Fragment. A later fragment has no transport header, so a test of one
// must fail. Some kernels let nft's payload tests read the fragment's data
// instead; LaterMisread stands for a later fragment on such a kernel.
const (
	Whole = iota // or a first fragment
	Later
	LaterMisread
)

// Protocol numbers that the model itself needs.
const (
	ProtoICMP   = 1
	ProtoTCP    = 6
	ProtoUDP    = 17
	ProtoICMPv6 = 58
)

// ExtHeaders is the IPv6 next-header values that nft skips to find Proto.
func ExtHeaders() space.Set { return space.Of(0, 43, 44, 60) }

// Is confines a field to the given values.
func Is(field space.Dim, values ...uint64) space.Term {
	return space.Term{Dim: field, Set: space.Of(values...)}
}

// Tracked holds for packets that have a connection entry.
func Tracked() space.Term {
	return space.Term{Dim: State, Set: space.Range(StateEstablished, StateNew)}
}

// PayloadReadable is implied by the transport header tests of nft, and by those
// that iptables-nft turns into them. The matches of xtables imply Whole instead.
func PayloadReadable() space.Term { return Is(Fragment, Whole, LaterMisread) }

// Masked is the dimension whose value is field AND mask, for Mark and ConnMark.
// With every bit set in mask it is the field itself.
func Masked(field space.Dim, mask uint32) space.Dim { return field | space.Dim(^mask)<<hiddenShift }

// Unmask is the inverse of Masked.
func Unmask(d space.Dim) (field space.Dim, mask uint32) {
	hidden := uint32(d >> hiddenShift)
	return d &^ (space.Dim(hidden) << hiddenShift), ^hidden
}
