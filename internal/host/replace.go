package host

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// Legacy tables are replaced through the socket options that iptables itself uses.
// iptables-restore could not put back a rule with a line break in its comment.
const setReplace, setAddCounts = 64, 65

// lockLegacy takes the lock that iptables takes. Those who wait for it lose nothing.
func (s *Session) lockLegacy(ctx context.Context) error {
	if s.xtables != nil {
		return nil
	}
	path := cmp.Or(os.Getenv("XTABLES_LOCKFILE"), "/run/xtables.lock")
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return fmt.Errorf("the xtables lock: %w", err)
	}
	// Only a blocking call gets its turn among busy writers, and it cannot be cancelled.
	locked := make(chan error)
	abandoned := make(chan struct{})
	go func() {
		select {
		case locked <- unix.Flock(int(file.Fd()), unix.LOCK_EX):
		case <-abandoned:
			file.Close()
		}
	}()
	const patience = 10 * time.Second
	select {
	case err = <-locked:
		if err == nil {
			s.xtables = file
			return nil
		}
		file.Close()
	case <-time.After(patience):
		err = fmt.Errorf("another program has held it for %s", patience)
	case <-ctx.Done():
		err = ctx.Err()
	}
	close(abandoned)
	return fmt.Errorf("the xtables lock %s: %w", path, err)
}

// legacySocket reaches one legacy table.
type legacySocket struct {
	fd, level int
	id        TableID
}

func openLegacy(id TableID) (*legacySocket, error) {
	// Asking for a table would load it.
	loaded, err := os.ReadFile("/proc/net/" + string(id.Family) + "_tables_names")
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	if !slices.Contains(strings.Fields(string(loaded)), id.Name) {
		return nil, ErrNoTable
	}
	domain, level := unix.AF_INET, unix.IPPROTO_IP
	if id.Family == ruleset.IP6 {
		domain, level = unix.AF_INET6, unix.IPPROTO_IPV6
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	return &legacySocket{fd, level, id}, err
}

// header starts an option: the table's name, and some numbers.
func (l *legacySocket) header(numbers ...uint32) []byte {
	data := make([]byte, tableNameSize)
	copy(data, l.id.Name)
	for _, n := range numbers {
		data = binary.NativeEndian.AppendUint32(data, n)
	}
	return data
}

func padded(data []byte) []byte { return append(data, make([]byte, aligned(len(data))-len(data))...) }

func (l *legacySocket) read() (*blob, error) {
	var info struct {
		Hooks            uint32
		Starts, Policies [len(legacyHooks)]uint32
		Entries, Size    uint32
	}
	data := append(l.header(), make([]byte, binary.Size(info))...)
	if err := getsockopt(l.fd, l.level, getInfo, data); err != nil {
		return nil, err
	}
	if _, err := binary.Decode(data[tableNameSize:], binary.NativeEndian, &info); err != nil {
		return nil, err
	}
	data = append(padded(l.header(info.Size)), make([]byte, info.Size)...)
	if err := getsockopt(l.fd, l.level, getEntries, data); errors.Is(err, unix.EAGAIN) {
		return nil, ErrStale
	} else if err != nil {
		return nil, err
	}
	return &blob{entryLayouts[l.id.Family], info.Hooks, info.Starts, info.Policies, data[len(data)-int(info.Size):]}, nil
}

// replace swaps the table for b in one step, and then carries the counters over.
func (l *legacySocket) replace(b *blob, oldEntries int, origins []heritage) error {
	counters := make([]byte, oldEntries*counterSize)
	var pinner runtime.Pinner
	pinner.Pin(&counters[0])
	defer pinner.Unpin()
	address := uintptr(unsafe.Pointer(&counters[0]))

	data := l.header(slices.Concat([]uint32{b.hooks, uint32(len(origins)), uint32(len(b.entries))},
		b.starts[:], b.policies[:], []uint32{uint32(oldEntries)})...)
	data = padded(append(data, unsafe.Slice((*byte)(unsafe.Pointer(&address)), unsafe.Sizeof(address))...))
	if err := unix.SetsockoptString(l.fd, l.level, setReplace, string(append(data, b.entries...))); errors.Is(err, unix.EAGAIN) {
		return ErrStale
	} else if err != nil {
		return fmt.Errorf("the kernel refused the change to %s: %w", l.id, err)
	}

	data = padded(l.header(uint32(len(origins))))
	for _, h := range origins {
		var counter [counterSize]byte
		if copy(counter[:], h.counter); h.entry >= 0 {
			copy(counter[:], counters[h.entry*counterSize:])
		}
		data = append(data, counter[:]...)
	}
	// The rules are in place. Counters that start from zero do not undo that.
	_ = unix.SetsockoptString(l.fd, l.level, setAddCounts, string(data))
	return nil
}

func (s *Session) copyLegacy(ctx context.Context, id TableID) ([]Chain, error) {
	if err := s.lockLegacy(ctx); err != nil {
		return nil, err
	}
	return legacyChains(id)
}

func legacyChains(id TableID) ([]Chain, error) {
	socket, err := openLegacy(id)
	if err != nil {
		return nil, err
	}
	defer unix.Close(socket.fd)
	b, err := socket.read()
	if err != nil {
		return nil, err
	}
	present, _, err := b.chains()
	return plainChains(present), err
}

func plainChains(present []legacyChain) []Chain {
	chains := make([]Chain, len(present))
	for i, c := range present {
		chains[i] = c.Chain
	}
	return chains
}

func (s *Session) commitLegacy(ctx context.Context, e Edit) error {
	if err := s.lockLegacy(ctx); err != nil {
		return err
	}
	socket, err := openLegacy(e.Table)
	if err != nil {
		return err
	}
	defer unix.Close(socket.fd)
	b, err := socket.read()
	if err != nil {
		return err
	}
	present, entries, err := b.chains()
	if err != nil {
		return err
	}
	// A program in a container may not see the lock.
	index := ByName(plainChains(present))
	if slices.ContainsFunc(e.Old, func(c Chain) bool { return !c.Same(index[c.Name]) }) {
		return ErrStale
	}
	origins, err := b.assemble(present, e)
	if err != nil {
		return err
	}
	return socket.replace(b, entries, origins)
}
