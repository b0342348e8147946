package spell

import (
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Case is the verdict for some values of a map's key.
type Case struct {
	Values  space.Set
	Verdict ruleset.Verdict
}

// mapKey says how to look a field up.
type mapKey struct {
	selector string
	// notation is zero for interfaces, whose intervals must be single names.
	notation
	// implied is what reading the field implies.
	implied space.Term
}

var mapKeys = map[space.Dim]mapKey{
	ruleset.Src4:     {"ip saddr", addresses(ruleset.Src4), ruleset.Is(ruleset.Version, ruleset.IPv4)},
	ruleset.Dst4:     {"ip daddr", addresses(ruleset.Dst4), ruleset.Is(ruleset.Version, ruleset.IPv4)},
	ruleset.Src6:     {"ip6 saddr", addresses(ruleset.Src6), ruleset.Is(ruleset.Version, ruleset.IPv6)},
	ruleset.Dst6:     {"ip6 daddr", addresses(ruleset.Dst6), ruleset.Is(ruleset.Version, ruleset.IPv6)},
	ruleset.Proto:    {"meta l4proto", protocols, space.Term{Dim: ruleset.Version, Set: bothVersions}},
	ruleset.SrcMAC:   {"ether saddr", macs, ruleset.Is(ruleset.Ethernet, 1)},
	ruleset.InIface:  {selector: "iifname"},
	ruleset.OutIface: {selector: "oifname"},
	ruleset.InIndex:  {selector: "iif"},
	ruleset.OutIndex: {selector: "oif"},
	ruleset.SrcPort:  {"sport", decimals, ruleset.PayloadReadable()},
	ruleset.DstPort:  {"dport", decimals, ruleset.PayloadReadable()},
}

// Choice spells the rules that give the packets of a box the verdict of their case, by a
// map over the field dim. If that is 0 there is one case, for all of them.
func (s Scope) Choice(box space.Box, dim space.Dim, cases []Case) ([]string, error) {
	if len(cases) == 0 {
		return nil, nil
	}
	if dim == 0 {
		return s.Piece(box, cases[0].Verdict, false)
	}
	key, ok := mapKeys[dim]
	if !ok {
		return nil, fmt.Errorf("field %#x is no key of a map", uint64(dim))
	}
	var implied space.Box
	switch {
	case key.value == nil:
	case key.implied.Dim != ruleset.Fragment:
		implied = space.Box{key.implied}
	default:
		var header string
		header, implied = portHeader(box)
		key.selector = header + " " + key.selector
	}
	if s.Context, ok = s.Context.Intersect(implied); !ok {
		return nil, nil
	}
	type element struct {
		span    space.Interval
		verdict string
	}
	var elements []element
	for _, c := range cases {
		verdict, err := spellVerdict(c.Verdict)
		if err != nil {
			return nil, err
		}
		for _, span := range c.Values {
			elements = append(elements, element{span, verdict})
		}
	}
	slices.SortFunc(elements, func(a, b element) int { return a.span.Lo.Compare(b.span.Lo) })
	var pairs []string
	for _, e := range elements {
		items, err := key.elements(e.span)
		if err != nil {
			return nil, err
		}
		for _, item := range items {
			pairs = append(pairs, item+" : "+e.verdict)
		}
	}
	matches, err := s.Box(box)
	return withVerdict(matches, key.selector+" vmap "+braces(pairs)), err
}

func (k mapKey) elements(span space.Interval) ([]string, error) {
	if k.value != nil {
		return k.items(space.Set{span}), nil
	}
	name := ruleset.IfaceOf(span.Lo)
	quoted, ok := pattern{text: name}.quote()
	if !ok {
		return nil, fmt.Errorf("nft's %s cannot look up the interface name %q", k.selector, name)
	}
	return []string{quoted}, nil
}

// portHeader is the word for the header that holds the ports of a box, and what reading
// them implies.
func portHeader(box space.Box) (header string, implied space.Box) {
	d := draft{packets: box}
	header = d.header()
	return header, d.given
}
