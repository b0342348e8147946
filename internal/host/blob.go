package host

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// A legacy table is one array of entries, as linux/netfilter_ipv4/ip_tables.h lays it
// out. A built-in chain starts at its hook's offset and ends with its policy. Any
// other starts after an ERROR entry that holds its name, and ends with a return. One
// more ERROR entry ends the table. A jump is the offset of the entry to go to.
type blob struct {
	layout entryLayout
	// hooks has a bit for each hook that the table uses.
	hooks            uint32
	starts, policies [len(legacyHooks)]uint32
	entries          []byte
}

var legacyHooks = [...]string{"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"}

const (
	extensionHeader = 32 // struct xt_entry_match and xt_entry_target
	counterSize     = 16
	verdictReturn   = -5
)

// aligned rounds up as C does for a 64-bit number.
func aligned(size int) int {
	if runtime.GOARCH == "386" {
		return (size + 3) &^ 3
	}
	return (size + 7) &^ 7
}

// entryLayout is the size of the header match, with which an entry starts.
type entryLayout int

var entryLayouts = map[ruleset.Family]entryLayout{ruleset.IP: 84, ruleset.IP6: 136}

func (l entryLayout) targetField() int { return int(l) + 4 }
func (l entryLayout) nextField() int   { return int(l) + 6 }
func (l entryLayout) originField() int { return int(l) + 8 }
func (l entryLayout) counters() int    { return aligned(int(l) + 12) }
func (l entryLayout) size() int        { return l.counters() + counterSize }

func u16(data []byte, at int) int { return int(binary.NativeEndian.Uint16(data[at:])) }

func extensionName(data []byte) string { return unix.ByteSliceToString(data[2 : extensionHeader-1]) }

// target is an entry's target. That of a verdict or a jump has no name.
func (l entryLayout) target(entry []byte) (name string, data []byte) {
	target := entry[u16(entry, l.targetField()):]
	return extensionName(target), target[extensionHeader:]
}

// sound reports whether target may be called on an entry from a backup.
func (l entryLayout) sound(entry []byte) bool {
	return len(entry) >= l.size() && u16(entry, l.nextField()) == len(entry) && u16(entry, l.targetField())+extensionHeader <= len(entry)
}

// bare is an entry that matches every packet.
func (l entryLayout) bare(target string, data []byte) []byte {
	entry := make([]byte, l.size()+aligned(extensionHeader+len(data)))
	binary.NativeEndian.PutUint16(entry[l.targetField():], uint16(l.size()))
	binary.NativeEndian.PutUint16(entry[l.nextField():], uint16(len(entry)))
	binary.NativeEndian.PutUint16(entry[l.size():], uint16(len(entry)-l.size()))
	copy(entry[l.size()+2:], target)
	copy(entry[l.size()+extensionHeader:], data)
	return entry
}

func (l entryLayout) heading(name string) []byte {
	const size = 30 // of the name in struct xt_error_target
	return l.bare("ERROR", append([]byte(name), make([]byte, size)...)[:size])
}

func (l entryLayout) ending(policy string) []byte {
	verdict := int32(verdictReturn)
	if policy != "" {
		verdict = -1 - int32(slices.Index(policies, policy))
	}
	return l.bare("", binary.NativeEndian.AppendUint32(nil, uint32(verdict)))
}

// legacyChain is a chain, and the number of the entry that holds its first rule.
type legacyChain struct {
	Chain
	first int
}

// chains takes the table apart. In the rules, a jump has the offset 0.
func (b *blob) chains() (chains []legacyChain, entries int, err error) {
	l := b.layout
	heads := map[uint32]string{}
	begin := func(name string, offset, first int) {
		chains, heads[uint32(offset)] = append(chains, legacyChain{Chain{Name: name}, first}), name
	}
	type jump struct {
		chain, rule int
		to          uint32
	}
	var jumps []jump
	for offset, next := 0, 0; offset < len(b.entries); offset, entries = next, entries+1 {
		next = offset + u16(b.entries, offset+l.nextField())
		entry := slices.Clone(b.entries[offset:next])
		target, data := l.target(entry)
		if target == "ERROR" {
			if next < len(b.entries) {
				begin(unix.ByteSliceToString(data), next, entries+1)
			}
			continue
		}
		for hook, name := range legacyHooks {
			if b.hooks&(1<<hook) != 0 && b.starts[hook] == uint32(offset) {
				begin(name, offset, entries)
			}
		}
		if len(chains) == 0 {
			return nil, 0, errors.New("a rule stands outside all chains")
		}
		c := &chains[len(chains)-1]
		if target == "" && int32(binary.NativeEndian.Uint32(data)) >= 0 {
			if to := binary.NativeEndian.Uint32(data); to != uint32(next) {
				jumps = append(jumps, jump{len(chains) - 1, len(c.Rules), to})
			}
			clear(data[:4])
		}
		c.Rules = append(c.Rules, l.rule(entry, len(c.Rules)+1))
	}
	for _, j := range jumps {
		if chains[j.chain].Rules[j.rule].Jump = heads[j.to]; heads[j.to] == "" {
			return nil, 0, errors.New("a jump leads into the middle of a chain")
		}
	}
	for i := range chains {
		if err := b.cutEnding(&chains[i].Chain); err != nil {
			return nil, 0, err
		}
	}
	return chains, entries, nil
}

func (l entryLayout) rule(entry []byte, position int) Rule {
	counter := slices.Clone(entry[l.counters():l.size()])
	clear(entry[l.originField():l.size()]) // the kernel's notes, and the counter
	r := Rule{Handle: uint64(position), Parts: []Part{{Name: "entry", Data: entry}, {Name: "counter", Data: counter}}}
	for rest := entry[l.size():]; len(rest) > 0; rest = rest[u16(rest, 0):] {
		r.noteIpsets(extensionName(rest), rest[extensionHeader:u16(rest, 0)])
	}
	return r
}

// hookOf is the hook of a built-in chain, or -1.
func (b *blob) hookOf(chain string) int {
	if hook := slices.Index(legacyHooks[:], chain); hook >= 0 && b.hooks&(1<<hook) != 0 {
		return hook
	}
	return -1
}

// cutEnding turns a chain's last entry into its policy.
func (b *blob) cutEnding(c *Chain) error {
	candidates := []string{""}
	if b.hookOf(c.Name) >= 0 {
		candidates = policies
	}
	if last := len(c.Rules) - 1; last >= 0 {
		entry := c.Rules[last].Parts[0].Data
		for _, policy := range candidates {
			if at := b.layout.targetField(); slices.Equal(entry[at:], b.layout.ending(policy)[at:]) {
				c.Policy, c.Rules = policy, c.Rules[:last]
				return nil
			}
		}
	}
	return fmt.Errorf("chain %s does not end as iptables ends one", c.Name)
}

// heritage is the number of the old entry whose counter a new one takes over, or -1
// and a counter of its own.
type heritage struct {
	entry   int
	counter []byte
}

// assemble replaces the entries by those of the edited table. Like iptables it puts
// the built-in chains first and sorts the others.
func (b *blob) assemble(present []legacyChain, e Edit) ([]heritage, error) {
	chains, old := map[string]Chain{}, map[string]legacyChain{}
	for _, c := range present {
		chains[c.Name], old[c.Name] = c.Chain, c
	}
	for _, c := range e.Old {
		delete(chains, c.Name)
	}
	for _, c := range e.New {
		chains[c.Name] = c
	}
	names := slices.SortedFunc(maps.Keys(chains), func(x, y string) int {
		return cmp.Or(cmp.Compare(uint(b.hookOf(x)), uint(b.hookOf(y))), cmp.Compare(x, y))
	})

	b.entries = nil
	var origins []heritage
	add := func(entry []byte, h heritage) { b.entries, origins = append(b.entries, entry...), append(origins, h) }
	heads, jumps := map[string]int{}, map[int]string{}
	for _, name := range names {
		hook, was := b.hookOf(name), old[name]
		if hook < 0 {
			add(b.layout.heading(name), heritage{entry: -1})
		}
		heads[name] = len(b.entries)
		for _, r := range chains[name].Rules {
			h := heritage{entry: -1}
			if r.Handle != 0 {
				h.entry, r = was.first+int(r.Handle)-1, was.Rules[r.Handle-1]
			}
			if len(r.Parts) != 2 || !b.layout.sound(r.Parts[0].Data) {
				return nil, fmt.Errorf("a rule of chain %s is damaged", name)
			}
			entry := r.Parts[0].Data
			h.counter = r.Parts[1].Data
			add(entry, h)
			if target, data := b.layout.target(entry); target == "" && len(data) >= 4 && allZero(data[:4]) {
				at := len(b.entries) - len(data)
				binary.NativeEndian.PutUint32(b.entries[at:], uint32(len(b.entries)))
				if r.Jump != "" {
					jumps[at] = r.Jump
				}
			}
		}
		ending := heritage{entry: -1}
		if hook >= 0 {
			b.starts[hook], b.policies[hook], ending.entry = uint32(heads[name]), uint32(len(b.entries)), was.first+len(was.Rules)
		}
		add(b.layout.ending(chains[name].Policy), ending)
	}
	add(b.layout.heading("ERROR"), heritage{entry: -1})
	for at, name := range jumps {
		head, ok := heads[name]
		if !ok {
			return nil, fmt.Errorf("a rule would lead to chain %s, which does not exist", name)
		}
		binary.NativeEndian.PutUint32(b.entries[at:], uint32(head))
	}
	return origins, nil
}
