package spell

import (
	"math/rand/v2"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// generator makes the boxes that the engine does: one match, less some others.
type generator struct {
	*rand.Rand
	family ruleset.Family
}

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) boxes() space.Region {
	region := g.match()
	for range g.IntN(4) {
		region, _ = region.Subtract(g.match(), 1000)
	}
	return region.Intersect(space.Region{universe(g.family)}).Merge()
}

func (g generator) match() space.Region {
	var terms []space.Term
	for range 1 + g.IntN(3) {
		test := g.test()
		if last := len(test) - 1; g.IntN(4) == 0 {
			test[last] = not(test[last])
		}
		terms = append(terms, test...)
	}
	return space.Where(terms...)
}

// test is a term after those that it implies.
func (g generator) test() []space.Term {
	ip := space.Term{Dim: ruleset.Version, Set: bothVersions}
	switch g.IntN(14) {
	case 0:
		return []space.Term{v4, g.values(pick(g, ruleset.Src4, ruleset.Dst4))}
	case 1:
		return []space.Term{v6, g.values(pick(g, ruleset.Src6, ruleset.Dst6))}
	case 2:
		return []space.Term{ip, ruleset.Is(ruleset.Proto, pick[uint64](g, 1, 6, 17, 47, 58, 132))}
	case 3, 4:
		protos := pick(g, []uint64{6}, []uint64{17}, []uint64{6, 17}, []uint64{132})
		return []space.Term{ip, ruleset.Is(ruleset.Proto, protos...), readable, g.values(pick(g, ruleset.SrcPort, ruleset.DstPort))}
	case 5:
		implied := pick(g, []space.Term{v4, ruleset.Is(ruleset.Proto, 1)}, []space.Term{v6, ruleset.Is(ruleset.Proto, 58)})
		return append(implied, readable, g.values(pick(g, ruleset.ICMPType, ruleset.ICMPCode)))
	case 6:
		mask := g.Uint64N(256)
		return []space.Term{ip, tcp, readable, flags(mask, mask&g.Uint64N(256))}
	case 7:
		names := []string{"lo", "e+", "eth+", "eth1+", "eth1", "eth10", "a*", "a$b;#", "br-0123456789ab"}
		return []space.Term{or(iface(pick(g, names...)), iface(pick(g, names...)))}
	case 8:
		return []space.Term{ruleset.Is(ruleset.State, g.Uint64N(5), g.Uint64N(5))}
	case 9:
		return []space.Term{ruleset.Tracked(), pick(g, ruleset.Is(ruleset.DNAT, 1), ruleset.Is(ruleset.SNAT, 1), g.values(ruleset.ConnMark))}
	case 10:
		return []space.Term{pick(g, g.values(ruleset.Mark), ruleset.Is(ruleset.Masked(ruleset.Mark, 0xf0), g.Uint64N(16)<<4))}
	case 11:
		if !onLinkLayer(g.family) {
			return []space.Term{ruleset.Is(ruleset.Ethernet, 1), g.values(ruleset.SrcMAC)}
		}
	case 12:
		return []space.Term{v6, ruleset.Is(ruleset.ExtHeader, 0), ruleset.Is(ruleset.Proto, pick[uint64](g, 6, 58))}
	}
	return []space.Term{v4, whole}
}

// values favours the edges of a field and of its prefixes.
func (g generator) values(dim space.Dim) space.Term {
	var intervals []space.Interval
	for range 1 + g.IntN(3) {
		top := space.Ones(dim.Width())
		v := pick(g, space.V(g.Uint64N(20)), top, space.Value{High: g.Uint64() & top.High, Low: g.Uint64() & top.Low})
		block := space.Block(v, g.IntN(dim.Width()))
		intervals = append(intervals, pick(g, space.Interval{Lo: v, Hi: v}, block, space.Interval{Lo: v, Hi: block.Hi}))
	}
	return space.Term{Dim: dim, Set: space.Normalize(intervals)}
}
