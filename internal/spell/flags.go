package spell

import (
	"errors"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// flagSet tells for each flag byte whether it is a member.
type flagSet [256]bool

// cube is the flag bytes that equal value in the bits of mask.
type cube struct{ mask, value uint8 }

func tcpFlags(d *draft, t space.Term) ([]phrase, error) {
	if !d.is(ruleset.Proto, ruleset.ProtoTCP) {
		return nil, errors.New("nft cannot test the TCP flags of another protocol")
	}
	d.header()
	var in flagSet
	for v := range in {
		in[v] = t.Set.Has(space.V(uint64(v)))
	}
	best := in.asCubes()
	if listed := in.asList(); listed != "" && 3*len(listed) < 2*len(best) {
		best = listed
	}
	return one(best)
}

// asList spells the set by its members, over the bits that matter. It is empty
// where one comparison will do.
func (in *flagSet) asList() phrase {
	var mask uint8
	for v := range in {
		for bit := range 8 {
			if in[v] != in[v^1<<bit] {
				mask |= 1 << bit
			}
		}
	}
	var members, others []string
	for v := range in {
		switch {
		case uint8(v)&^mask != 0:
		case in[v]:
			members = append(members, flagNames(uint8(v)))
		default:
			others = append(others, flagNames(uint8(v)))
		}
	}
	switch {
	case len(members) == 1 || len(others) == 1:
		return ""
	case len(others) < len(members):
		return flagTest(mask, "!=", braces(others))
	}
	return flagTest(mask, "==", braces(members))
}

// asCubes spells the set as the bits that all members share, and then the
// combinations that it lacks. That undoes the subtraction of --tcp-flags rules.
func (in *flagSet) asCubes() phrase {
	allSet, allClear := uint8(0xff), uint8(0xff)
	for v, member := range in {
		if member {
			allSet, allClear = allSet&uint8(v), allClear&^uint8(v)
		}
	}
	shared := cube{allSet | allClear, allSet}
	var tests []string
	if shared.mask != 0 {
		tests = append(tests, flagTest(shared.mask, "==", flagNames(shared.value)))
	}
	var excluded flagSet
	for v, member := range in {
		if member || excluded[v] || !shared.has(v) {
			continue
		}
		lacking := in.largestCubeOutside(uint8(v))
		for w := range excluded {
			excluded[w] = excluded[w] || lacking.has(w)
		}
		tests = append(tests, flagTest(lacking.mask, "!=", flagNames(lacking.value)))
	}
	return join(tests...)
}

func (in *flagSet) largestCubeOutside(v uint8) cube {
	c := cube{0xff, v}
	for bit := uint8(0x80); bit != 0; bit >>= 1 {
		if wider := (cube{c.mask &^ bit, c.value &^ bit}); !in.meets(wider) {
			c = wider
		}
	}
	return c
}

func (in *flagSet) meets(c cube) bool {
	for v, member := range in {
		if member && c.has(v) {
			return true
		}
	}
	return false
}

func (c cube) has(v int) bool { return uint8(v)&c.mask == c.value }

// flagTest always has a mask and an operator: without them nft tests single bits.
func flagTest(mask uint8, operator, values string) phrase {
	names := flagNames(mask)
	if strings.Contains(names, "|") {
		names = "(" + names + ")"
	}
	return join("tcp flags &", names, operator, values)
}

func flagNames(flags uint8) string {
	if flags == 0 {
		return "0x0"
	}
	var names []string
	for bit := uint8(1); bit != 0; bit <<= 1 {
		if flags&bit != 0 {
			names = append(names, vocab.TCPFlags.Spell(uint64(bit)))
		}
	}
	return strings.Join(names, "|")
}
