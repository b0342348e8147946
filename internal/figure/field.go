package figure

import (
	"cmp"
	"fmt"
	"math/bits"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// A field is a packet field that can be an axis. It has either scale or group.
type field struct {
	dim  space.Dim
	name string
	// all is the values that occur, if the field's width allows more.
	all space.Set
	// version, in an address, is its IP version.
	version space.Set
	// scale spells a value of a field whose order means something.
	scale func(space.Value) string
	// group spells a set of values that are only names, or gives "" if that takes too many words.
	group func(space.Set) string
}

// fields is in the order in which people think of them, which settles ties.
var fields = []*field{
	address(ruleset.Src4, "source address", ruleset.IPv4),
	address(ruleset.Src6, "source address", ruleset.IPv6),
	address(ruleset.Dst4, "destination address", ruleset.IPv4),
	address(ruleset.Dst6, "destination address", ruleset.IPv6),
	{dim: ruleset.DstPort, name: "destination port", scale: decimal},
	{dim: ruleset.SrcPort, name: "source port", scale: decimal},
	{dim: ruleset.ICMPType, name: "ICMP type", scale: decimal},
	{dim: ruleset.InIface, name: "input interface", group: interfaces},
	{dim: ruleset.OutIface, name: "output interface", group: interfaces},
	{dim: ruleset.InIndex, name: "input interface", group: interfaces},
	{dim: ruleset.OutIndex, name: "output interface", group: interfaces},
	{dim: ruleset.State, name: "connection state", all: space.Range(0, ruleset.StateUntracked), group: list(vocab.States.Spell)},
	{dim: ruleset.Proto, name: "protocol", group: list(vocab.Protocols.Spell)},
	{dim: ruleset.TCPFlags, name: "TCP flags", group: flags},
	{dim: ruleset.ICMPCode, name: "ICMP code", scale: decimal},
	{dim: ruleset.SrcMAC, name: "source MAC", scale: mac},
	{dim: ruleset.Mark, name: "mark", scale: hex},
	{dim: ruleset.ConnMark, name: "connection mark", scale: hex},
	choice(ruleset.DNAT, "DNAT status", "no DNAT", "after DNAT"),
	choice(ruleset.SNAT, "SNAT status", "no SNAT", "after SNAT"),
	choice(ruleset.Version, "IP version", "IPv4", "IPv6"),
	choice(ruleset.Fragment, "fragment", "whole or first", "later"),
}

// manyOnes is the tail that makes the last address of an IPv6 prefix too long for a label.
var manyOnes = regexp.MustCompile(`(:ffff){3,}$`)

func address(dim space.Dim, name string, version uint64) *field {
	spell := func(v space.Value) string {
		return manyOnes.ReplaceAllString(ruleset.AddrOf(dim, v).String(), ":…:ffff")
	}
	return &field{dim: dim, name: name, version: space.Of(version), scale: spell}
}

func choice(dim space.Dim, name string, words ...string) *field {
	return &field{dim: dim, name: name, all: space.Range(0, uint64(len(words)-1)), group: list(func(n uint64) string { return words[n] })}
}

func (f *field) universe() space.Set {
	if f.all != nil {
		return f.all
	}
	return f.dim.All()
}

func (f *field) occursIn(b space.Box) bool {
	return f.version == nil || b.Get(ruleset.Version).Overlaps(f.version)
}

// values is the projection of a region on the field.
func (f *field) values(r space.Region) (set space.Set) {
	for _, box := range r {
		if set == nil {
			set = box.Get(f.dim)
		} else {
			set = set.Union(box.Get(f.dim))
		}
	}
	if f.all != nil {
		return set.Intersect(f.all)
	}
	return set
}

// impliedBy reports whether a reader takes f for granted on seeing other.
func (f *field) impliedBy(other *field) bool {
	return f.dim == ruleset.Version && other.version != nil || f.dim == ruleset.Fragment && other.dim > f.dim
}

// fits reports whether f adds something to a figure that has other, for the same packets.
func (f *field) fits(other *field) bool {
	return !f.impliedBy(other) && !other.impliedBy(f) && (f.version == nil || other.version == nil || f.version.Equal(other.version))
}

// How much a field tells, by the way in which the rule and some cause relate in it.
const (
	unused   = iota
	shared   // they have the same condition
	wider    // the cause holds more than the rule
	cutting  // the cause holds only part of the rule
	separate // they have no value in common
)

// chooseFields picks the axes. y is nil if one field says it all.
func (s *scene) chooseFields() (x, y *field) {
	candidates := s.candidates()
	tells := map[*field]int{}
	for _, f := range candidates {
		if tells[f] = s.tells(f); tells[f] >= cutting {
			s.differing = append(s.differing, f)
		}
	}
	// What the rules only imply is no axis while the field that implies it tells as much.
	ranked := slices.DeleteFunc(slices.Clone(candidates), func(f *field) bool {
		return slices.ContainsFunc(candidates, func(g *field) bool { return f.impliedBy(g) && tells[g] > unused && tells[g] >= tells[f] })
	})
	slices.SortStableFunc(ranked, func(f, g *field) int { return cmp.Compare(tells[g], tells[f]) })
	x = ranked[0]
	// Many causes side by side read better in lanes, if the second field does not part them.
	enough := wider
	if len(s.causes()) > 4 && tells[x] >= cutting {
		enough = cutting
	}
	for _, f := range ranked[1:] {
		if tells[f] >= enough && f.fits(x) {
			if slices.Index(candidates, f) < slices.Index(candidates, x) {
				return f, x
			}
			return x, f
		}
	}
	return x, nil
}

// candidates is fields, and the masked marks that the shapes test.
func (s *scene) candidates() []*field {
	list := slices.Clone(fields)
	for _, shape := range s.shapes {
		for _, term := range slices.Concat(shape.Match.Region...) {
			find := func(d space.Dim) int { return slices.IndexFunc(list, func(f *field) bool { return f.dim == d }) }
			if whole, mask := ruleset.Unmask(term.Dim); whole != term.Dim && find(term.Dim) < 0 {
				name := fmt.Sprintf("%s & %#x", list[find(whole)].name, mask)
				list = append(list, &field{dim: term.Dim, name: name, scale: hex})
			}
		}
	}
	return list
}

func (s *scene) tells(f *field) int {
	own, tells := f.values(s.rule().Match.Region), unused
	if !own.Equal(f.universe()) {
		tells = shared
	}
	for _, cause := range s.causes() {
		switch set := f.values(cause.Match.Region); {
		case !set.Overlaps(own):
			return separate
		case !set.Contains(own):
			tells = max(tells, cutting)
		case !set.Equal(own):
			tells = max(tells, wider)
		}
	}
	return tells
}

func decimal(v space.Value) string { return strconv.FormatUint(v.Low, 10) }
func hex(v space.Value) string     { return "0x" + strconv.FormatUint(v.Low, 16) }

func mac(v space.Value) string {
	b := v.Bytes()
	return net.HardwareAddr(b[10:]).String()
}

// maxNames is the number of names in one label.
const maxNames = 3

func list(name func(uint64) string) func(space.Set) string {
	return func(set space.Set) string {
		if set.Size() > maxNames {
			return ""
		}
		var names []string
		for _, n := range numbers(set) {
			names = append(names, name(n))
		}
		return strings.Join(names, ", ")
	}
}

func numbers(set space.Set) (list []uint64) {
	for _, iv := range set {
		for n := iv.Lo.Low; n <= iv.Hi.Low; n++ {
			list = append(list, n)
		}
	}
	return list
}

func interfaces(set space.Set) string {
	if len(set) > maxNames {
		return ""
	}
	var names []string
	for _, iv := range set {
		switch name := ruleset.IfaceOf(iv.Lo); {
		case name == "":
			return ""
		case iv == ruleset.IfaceName(name):
			names = append(names, name)
		case iv == ruleset.IfacePrefix(name):
			names = append(names, name+"*")
		default:
			return ""
		}
	}
	// Names are the user's bytes, and may hold what a page would hide.
	quoted := strconv.QuoteToGraphic(strings.Join(names, ", "))
	return quoted[1 : len(quoted)-1]
}

// flags spells a set that one masked test gives, as "syn !ack".
func flags(set space.Set) string {
	values := numbers(set)
	var free uint64
	for _, n := range values {
		free |= n ^ values[0]
	}
	if len(values) != 1<<bits.OnesCount64(free) {
		return ""
	}
	var words []string
	for bit := uint64(1); bit < 256; bit <<= 1 {
		if name := vocab.TCPFlags.Spell(bit); free&bit == 0 && values[0]&bit != 0 {
			words = slices.Insert(words, 0, name)
		} else if free&bit == 0 {
			words = append(words, "!"+name)
		}
	}
	return strings.Join(words, " ")
}
