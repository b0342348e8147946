package host

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"os"
	"runtime"
	"strings"
	"time"
	"unsafe"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

var fingerprintSeed = maphash.MakeSeed()

// Fingerprint changes when the nftables generation, a legacy table or, if asked for,
// an ipset does, but not with counters and timeouts. It runs no program, and so is
// cheap enough to poll. Values compare only within one process.
func Fingerprint(ctx context.Context, ipsets bool) (uint64, error) {
	var h maphash.Hash
	h.SetSeed(fingerprintSeed)
	generation, err := Generation(ctx)
	if err != nil {
		return 0, err
	}
	maphash.WriteComparable(&h, generation)
	for _, family := range legacyFamilies {
		if err := family.hash(&h); err != nil {
			return 0, fmt.Errorf("polling legacy iptables: %w", err)
		}
	}
	if ipsets {
		if err := hashIpsets(ctx, &h); err != nil {
			return 0, fmt.Errorf("polling ipsets: %w", err)
		}
	}
	return h.Sum64(), nil
}

// legacyFamily is where one IP version's tables are, and the layout of their entries.
type legacyFamily struct {
	names         string
	domain, level int
	// next is the offset of an entry's length. What follows, up to matches, is the
	// kernel's own notes and the counters.
	next, matches int
}

var legacyFamilies = []legacyFamily{
	{"/proc/net/ip_tables_names", unix.AF_INET, unix.IPPROTO_IP, 90, 112},
	{"/proc/net/ip6_tables_names", unix.AF_INET6, unix.IPPROTO_IPV6, 142, 168},
}

// The socket options of ip_tables.h, and the layout of struct ipt_getinfo.
const (
	getInfo, getEntries = 64, 65
	tableNameSize       = 32
	infoSize            = 84
)

// hash names only tables that are loaded: asking for another would load it.
func (f legacyFamily) hash(h *maphash.Hash) error {
	loaded, err := os.ReadFile(f.names)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil || len(loaded) == 0 {
		return err
	}
	socket, err := unix.Socket(f.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	for name := range strings.FieldsSeq(string(loaded)) {
		entries, err := f.entries(socket, name)
		if err != nil {
			return err
		}
		h.WriteString(f.names + name)
		for len(entries) > 0 {
			size := 0
			if len(entries) >= f.matches {
				size = int(binary.NativeEndian.Uint16(entries[f.next:]))
			}
			if size < f.matches || size > len(entries) {
				return fmt.Errorf("table %s has an unknown layout", name)
			}
			h.Write(entries[:f.next])
			h.Write(entries[f.matches:size])
			entries = entries[size:]
		}
	}
	return nil
}

func (f legacyFamily) entries(socket int, table string) ([]byte, error) {
	info := make([]byte, infoSize)
	copy(info[:tableNameSize-1], table)
	if err := getsockopt(socket, f.level, getInfo, info); err != nil {
		return nil, err
	}
	// struct ipt_get_entries is the name, the size, and padding to align 64-bit counters.
	size, header := info[infoSize-4:], tableNameSize+8
	if runtime.GOARCH == "386" {
		header = tableNameSize + 4
	}
	reply := make([]byte, header+int(binary.NativeEndian.Uint32(size)))
	copy(reply, info[:tableNameSize])
	copy(reply[tableNameSize:], size)
	return reply[header:], getsockopt(socket, f.level, getEntries, reply)
}

// getsockopt passes a buffer in and out, which no function of package unix does.
func getsockopt(socket, level, option int, buffer []byte) error {
	size := uint32(len(buffer))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(socket), uintptr(level), uintptr(option),
		uintptr(unsafe.Pointer(&buffer[0])), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func hashIpsets(ctx context.Context, h *maphash.Hash) error {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	protocol, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: nl.IPSET_ATTR_PROTOCOL, Data: []byte{nl.IPSET_PROTOCOL}}})
	if err != nil {
		return err
	}
	replies, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_IPSET<<8 | nl.IPSET_CMD_LIST, Flags: netlink.Request | netlink.Dump},
		Data:   append(make([]byte, netfilterHeader), protocol...),
	})
	if err != nil {
		return err
	}
	previous := ""
	for _, m := range replies {
		// A large set comes in several messages, cut at any member.
		set := attributes(m.Data[netfilterHeader:])
		if name := set.text(nl.IPSET_ATTR_SETNAME); name != previous {
			previous = name
			h.WriteString(name + "\x00" + set.text(nl.IPSET_ATTR_TYPENAME))
			h.Write(set.get(nl.IPSET_ATTR_DATA).get(nl.IPSET_ATTR_NETMASK))
		}
		for _, member := range set.get(nl.IPSET_ATTR_ADT).all() {
			for kind, value := range member.all() {
				// Empty attributes come and go with the alignment of the counters.
				if len(value) > 0 && kind != nl.IPSET_ATTR_TIMEOUT && kind != nl.IPSET_ATTR_BYTES && kind != nl.IPSET_ATTR_PACKETS {
					h.WriteByte(byte(kind))
					h.Write(value)
				}
			}
		}
	}
	return nil
}

// Digest is equal for snapshots that differ only in counters and in the time that
// members of ipsets have left. Values compare only within one process.
func (s *Snapshot) Digest() uint64 {
	var h maphash.Hash
	h.SetSeed(fingerprintSeed)
	for _, t := range s.Tables {
		maphash.WriteComparable(&h, [...]string{t.Source(), t.Save, t.Listing})
	}
	// iptables-save shows neither handles nor whether a table is dormant.
	for _, t := range s.Ruleset.Tables {
		maphash.WriteComparable(&h, t.Dormant)
		for _, c := range t.Chains {
			for _, r := range c.Rules {
				maphash.WriteComparable(&h, r.Handle)
			}
		}
	}
	for line := range strings.Lines(s.Ipsets) {
		words := strings.Fields(line)
		for i := 0; i < len(words); i++ {
			if w := words[i]; words[0] == "add" && i > 2 && (w == "timeout" || w == "packets" || w == "bytes") {
				i++
				continue
			}
			h.WriteString(words[i] + " ")
		}
	}
	h.WriteString(strings.Join(s.Interfaces, "/"))
	return h.Sum64()
}
