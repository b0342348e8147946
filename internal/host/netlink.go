package host

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrPrivilege says that the process may not read the firewall.
var ErrPrivilege = errors.New("reading the live firewall needs root (CAP_NET_ADMIN): run it with sudo, or audit a saved ruleset with -f FILE")

// netfilterHeader is the length of struct nfgenmsg, whose first byte is the family.
const netfilterHeader = 4

// Generation counts the commits to nftables. It is 0 if the kernel has no nftables.
func Generation(ctx context.Context) (uint32, error) {
	replies, err := query(ctx, unix.NFT_MSG_GETGEN, 0)
	switch {
	case errors.Is(err, os.ErrPermission):
		return 0, ErrPrivilege
	case errors.Is(err, unix.EPROTONOSUPPORT), errors.Is(err, unix.EINVAL):
		return 0, nil
	case err != nil:
		return 0, fmt.Errorf("asking nftables for its generation: %w", err)
	}
	for _, m := range replies {
		if id := attributes(m.Data[netfilterHeader:]).number(unix.NFTA_GEN_ID); id != 0 {
			return uint32(id), nil
		}
	}
	return 0, errors.New("nftables did not tell its generation")
}

// dial opens a connection that fails once ctx is done.
func dial(ctx context.Context) (conn *netlink.Conn, hangUp func(), err error) {
	if conn, err = netlink.Dial(unix.NETLINK_NETFILTER, nil); err != nil {
		return nil, nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	return conn, func() { stop(); conn.Close() }, nil
}

// query sends one request about all families to nftables.
func query(ctx context.Context, message netlink.HeaderType, flags netlink.HeaderFlags) ([]netlink.Message, error) {
	conn, hangUp, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	defer hangUp()
	replies, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | message, Flags: netlink.Request | flags},
		Data:   make([]byte, netfilterHeader),
	})
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return replies, err
}

// attributes is a run of netlink attributes. One that is absent reads as zero.
type attributes []byte

func (a attributes) all() iter.Seq2[uint16, attributes] {
	return func(yield func(uint16, attributes) bool) {
		for rest := a; len(rest) >= unix.NLA_HDRLEN; {
			length, kind := int(binary.NativeEndian.Uint16(rest)), binary.NativeEndian.Uint16(rest[2:])
			if length < unix.NLA_HDRLEN || length > len(rest) {
				return
			}
			if !yield(kind&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), rest[unix.NLA_HDRLEN:length]) {
				return
			}
			rest = rest[min(len(rest), (length+unix.NLA_ALIGNTO-1)&^(unix.NLA_ALIGNTO-1)):]
		}
	}
}

func (a attributes) get(kind uint16) attributes {
	for k, value := range a.all() {
		if k == kind {
			return value
		}
	}
	return nil
}

func (a attributes) text(kind uint16) string { return string(bytes.TrimRight(a.get(kind), "\x00")) }

func (a attributes) number(kind uint16) (n uint64) {
	for _, b := range a.get(kind) {
		n = n<<8 | uint64(b)
	}
	return n
}

// value is the bytes of a nested constant.
func (a attributes) value(kind uint16) []byte { return a.get(kind).get(unix.NFTA_DATA_VALUE) }
