package host

import (
	"encoding/binary"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// From linux/netfilter/nf_tables.h, where x/sys/unix lacks them.
const (
	nftaChainFlags           = 10
	nftaChainID              = 11
	nftaChainUserData        = 12
	nftaRuleChainID          = 11
	nftaVerdictChainID       = 3
	nftaSetHandle            = 16
	nftaSetType              = 19
	nftaSetCount             = 20
	nftaSetElemExpressions   = 11
	nftaQuotaConsumed        = 4
	nftaDynsetExpressions    = 10
	nftaExthdrSourceRegister = 7
	nftaOsfFlags             = 3
	nftDynsetExpressions     = 2
	nftSetConcat             = 0x80
	nftChainBinding          = 4
)

// nftaTable is the attribute that names the table, in every kind of message.
const nftaTable = 1

// with is a followed by one more attribute. Like append, it may reuse a.
func (a attributes) with(kind uint16, value []byte) attributes {
	a = binary.NativeEndian.AppendUint16(a, uint16(unix.NLA_HDRLEN+len(value)))
	a = append(binary.NativeEndian.AppendUint16(a, kind), value...)
	return append(a, make([]byte, -len(value)&(unix.NLA_ALIGNTO-1))...)
}

func (a attributes) withNested(kind uint16, value []byte) attributes {
	return a.with(kind|unix.NLA_F_NESTED, value)
}

func (a attributes) withText(kind uint16, text string) attributes {
	return a.with(kind, append([]byte(text), 0))
}

func (a attributes) with32(kind uint16, n uint32) attributes {
	return a.with(kind, binary.BigEndian.AppendUint32(nil, n))
}

func (a attributes) with64(kind uint16, n uint64) attributes {
	return a.with(kind, binary.BigEndian.AppendUint64(nil, n))
}

// without is a copy that lacks some attributes.
func (a attributes) without(kinds ...uint16) (rest attributes) {
	for kind, value := range a.all() {
		if !slices.Contains(kinds, kind) {
			rest = rest.with(kind, value)
		}
	}
	return rest
}

// only is a copy that lacks all other attributes.
func (a attributes) only(kinds ...uint16) (rest attributes) {
	for kind, value := range a.all() {
		if slices.Contains(kinds, kind) {
			rest = rest.with(kind, value)
		}
	}
	return rest
}

func familyNumber(family ruleset.Family) byte {
	for number, name := range families {
		if name == family {
			return byte(number)
		}
	}
	return unix.NFPROTO_UNSPEC
}

// request is the body of a message about a table.
func request(id TableID, rest attributes) []byte {
	return append(attributes{familyNumber(id.Family), 0, 0, 0}.withText(nftaTable, id.Name), rest...)
}

// dump lists a table's objects of one kind. Where the kernel picks them itself, as
// it does for rules, commits to other tables cannot disturb the list.
func dump(conn *netlink.Conn, message netlink.HeaderType, id TableID, filter attributes) ([]attributes, error) {
	replies, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | message, Flags: netlink.Request | netlink.Dump},
		Data:   request(id, filter),
	})
	var objects []attributes
	for _, m := range replies {
		if len(m.Data) > netfilterHeader && attributes(m.Data[netfilterHeader:]).text(nftaTable) == id.Name {
			objects = append(objects, m.Data[netfilterHeader:])
		}
	}
	return objects, err
}
