package spell

import (
	"fmt"
	"math/bits"
	"net"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// notation is a way to write the values of a field.
type notation struct {
	value func(space.Value) string
	// word, if set, names some values. An interval of named values is listed.
	word func(uint64) (string, bool)
	// width is the number of bits in a value, if blocks are written as prefixes.
	width int
	// equals is the operator of a positive test, where it may not be left out.
	equals string
}

var (
	decimals     = notation{value: func(v space.Value) string { return strconv.FormatUint(v.Low, 10) }}
	hexadecimals = notation{value: func(v space.Value) string { return fmt.Sprintf("%#x", v.Low) }}
	macs         = notation{value: func(v space.Value) string {
		b := v.Bytes()
		return net.HardwareAddr(b[10:]).String()
	}}
	protocols = notation{value: decimals.value, word: func(n uint64) (string, bool) {
		word := vocab.NftProtocol(n)
		return word, word[0] > '9'
	}}
)

func named(names vocab.Names) notation { return notation{value: decimals.value, word: names.Name} }

func words(names ...string) notation {
	return notation{word: func(n uint64) (string, bool) { return names[n], true }}
}

func addresses(dim space.Dim) notation {
	return notation{width: dim.Width(), value: func(v space.Value) string { return ruleset.AddrOf(dim, v).String() }}
}

// test spells a term for packets whose value is in given: as its values, as the
// values that it lacks, or as a prefix with exceptions, whichever reads best.
func (n notation) test(key string, t space.Term, given space.Set) phrase {
	set := t.Set.Intersect(given)
	best := join(key, n.equals, n.values(set))
	// Any other spelling is harder to read, so it has to be clearly shorter.
	consider := func(p phrase) {
		if len(p)+2 < len(best) {
			best = p
		}
	}
	if len(t.Set) <= len(set) && !t.Set.Equal(set) {
		consider(join(key, n.equals, n.values(t.Set)))
	}
	for _, lacking := range []space.Set{given.Subtract(set), t.Dim.All().Subtract(t.Set)} {
		if len(lacking) > 0 && len(lacking) <= len(set) {
			p := join(key, "!=", n.values(lacking))
			if consider(p); len(p) <= len(best) && n.allNamed(lacking) && !n.allNamed(set) {
				best = p
			}
		}
	}
	if n.width > 0 && len(set) > 1 {
		hull := space.Set{enclosingBlock(set)}
		if p := join(key, n.values(hull), key, "!=", n.values(hull.Subtract(set))); 5*len(p) < 4*len(best) {
			best = p
		}
	}
	return best
}

// enclosingBlock is the smallest prefix that holds all of set.
func enclosingBlock(set space.Set) space.Interval {
	lo, hi := set[0].Lo, set[len(set)-1].Hi
	if lo.High != hi.High {
		return space.Block(lo, 64+bits.Len64(lo.High^hi.High))
	}
	return space.Block(lo, bits.Len64(lo.Low^hi.Low))
}

// values spells the right side of a test.
func (n notation) values(set space.Set) string { return list(n.items(set)) }

func (n notation) items(set space.Set) []string {
	var items []string
	for _, i := range set {
		free, isBlock := i.FreeBits()
		switch names := n.names(i); {
		case names != nil:
			items = append(items, names...)
		case i.Lo == i.Hi:
			items = append(items, n.value(i.Lo))
		case isBlock && n.width > 0:
			items = append(items, n.value(i.Lo)+"/"+strconv.Itoa(n.width-free))
		default:
			items = append(items, n.value(i.Lo)+"-"+n.value(i.Hi))
		}
	}
	return items
}

// names is the words for all values of i, or nil if one has none.
func (n notation) names(i space.Interval) []string {
	if n.word == nil {
		return nil
	}
	var names []string
	for v := i.Lo.Low; v <= i.Hi.Low; v++ {
		name, ok := n.word(v)
		if !ok {
			return nil
		}
		names = append(names, name)
	}
	return names
}

func (n notation) allNamed(set space.Set) bool {
	return !slices.ContainsFunc(set, func(i space.Interval) bool { return n.names(i) == nil })
}

// list is one item, or an anonymous set of several.
func list(items []string) string {
	if len(items) == 1 {
		return items[0]
	}
	return braces(items)
}

func braces(items []string) string { return "{ " + strings.Join(items, ", ") + " }" }
