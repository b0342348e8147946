package ruleset

import (
	"bytes"
	"net/netip"

	"example.com/mirage-agent/pkg/space"
)

// MaxIfaceName is the longest interface name in bytes.
const MaxIfaceName = 15

// IfacePrefix is the values of all interface names that begin with prefix, which
// holds at most 16 bytes. Names are left-aligned, so a prefix is an interval.
func IfacePrefix(prefix string) space.Interval {
	var b [16]byte
	n := copy(b[:], prefix)
	return space.Block(space.FromBytes(b[:]), 8*(len(b)-n))
}

// IfaceName is the values that stand for one interface name: its bytes, a NUL,
// and then anything. Thus no value lies between names, and each one is a name.
func IfaceName(name string) space.Interval { return IfacePrefix(name + "\x00") }

// IfaceOf is the name that v stands for.
func IfaceOf(v space.Value) string {
	b := v.Bytes()
	name, _, _ := bytes.Cut(b[:], []byte{0})
	return string(name)
}

// AddrValue is the value of an address in Src4 and Dst4, or in Src6 and Dst6.
func AddrValue(a netip.Addr) space.Value { return space.FromBytes(a.AsSlice()) }

// AddrOf is the address that v stands for in an address field.
func AddrOf(field space.Dim, v space.Value) netip.Addr {
	b := v.Bytes()
	if field.Width() == 32 {
		return netip.AddrFrom4([4]byte(b[12:]))
	}
	return netip.AddrFrom16(b)
}

// PrefixValues is the values of a prefix's addresses. Host bits are ignored.
func PrefixValues(p netip.Prefix) space.Interval {
	return space.Block(AddrValue(p.Addr()), p.Addr().BitLen()-p.Bits())
}
