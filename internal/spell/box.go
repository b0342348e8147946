// Package spell writes boxes and rules as nft text.
package spell

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Scope is the place where a rule will stand.
type Scope struct {
	Family ruleset.Family
	// Context holds every packet that gets there. What holds for all of it is not
	// spelled.
	Context space.Box
}

// Box spells the matches of disjoint rules that together take the packets of box.
// The empty match takes every packet.
//
// The result is exact but for ruleset.LaterMisread, which nft cannot always tell
// from its neighbours: it is added to Later, and to Whole in IPv6.
func (s Scope) Box(box space.Box) ([]string, error) {
	given, ok := universe(s.Family).Intersect(s.Context)
	if !ok || !given.Overlaps(box) {
		// No packet of the box gets here, but the rule can still say what it means.
		given = universe(s.Family)
	}
	if !given.Overlaps(box) {
		return nil, nil
	}
	var matches []string
	for _, part := range split(box, given) {
		d := draft{family: s.Family, box: part, given: given, tests: map[int][]phrase{}}
		d.packets, _ = part.Intersect(given)
		if err := d.write(); err != nil {
			return nil, err
		}
		matches = append(matches, d.matches()...)
	}
	return matches, nil
}

// universe is the values that packets of a family really take.
func universe(family ruleset.Family) space.Box {
	versions := space.Range(ruleset.IPv4, ruleset.NotIP)
	switch family {
	case ruleset.IP:
		versions = space.Of(ruleset.IPv4)
	case ruleset.IP6:
		versions = space.Of(ruleset.IPv6)
	case ruleset.Inet:
		versions = space.Of(ruleset.IPv4, ruleset.IPv6)
	case ruleset.ARP:
		versions = space.Of(ruleset.NotIP)
	}
	return space.Box{
		{Dim: ruleset.Version, Set: versions},
		{Dim: ruleset.State, Set: space.Range(ruleset.StateInvalid, ruleset.StateUntracked)},
		{Dim: ruleset.Fragment, Set: space.Range(ruleset.Whole, ruleset.LaterMisread)},
	}
}

// split cuts box where one field's spelling depends on the value of another.
func split(box, given space.Box) []space.Box {
	packets, _ := box.Intersect(given)
	parts := []space.Box{box}
	by := func(dim space.Dim, values ...uint64) {
		var cut []space.Box
		for _, part := range parts {
			rest := packets.Get(dim)
			for _, v := range values {
				if rest.Has(space.V(v)) {
					cut, rest = append(cut, part.With(dim, space.Of(v))), rest.Subtract(space.Of(v))
				}
			}
			if len(rest) > 0 {
				cut = append(cut, part.With(dim, rest))
			}
		}
		parts = cut
	}
	if fragmentGuard(packets.Get(ruleset.Fragment), given.Get(ruleset.Fragment)) != noGuard {
		by(ruleset.Version, ruleset.IPv4, ruleset.IPv6)
	}
	if box.Confines(ruleset.ICMPType) || box.Confines(ruleset.ICMPCode) {
		by(ruleset.Proto, ruleset.ProtoICMP, ruleset.ProtoICMPv6)
	}
	return parts
}

// A phrase is some tests, joined by spaces.
type phrase = string

// draft is one box on its way to text.
type draft struct {
	family ruleset.Family
	box    space.Box
	// packets is the part of box that can occur.
	packets space.Box
	// given is the context and all that the tests written so far imply.
	given space.Box
	// tests holds, for each place in the rule, phrases that exclude each other.
	tests map[int][]phrase
	// namesVersion and namesProto ask for those tests even where they are implied.
	namesVersion, namesProto bool
	// negatesTransport is set once a transport field is compared with "!=".
	negatesTransport bool
}

// write goes through the fields backwards, so that each is seen after those that
// imply it.
func (d *draft) write() error {
	for _, term := range slices.Backward(d.terms()) {
		forced := term.Dim == ruleset.Proto && d.namesProto || term.Dim == ruleset.Version && d.namesVersion
		if term.Set.Contains(d.given.Get(term.Dim)) && !forced {
			continue
		}
		dim, _ := ruleset.Unmask(term.Dim)
		place := slices.IndexFunc(fields, func(f field) bool { return f.dim == dim })
		if place < 0 {
			return fmt.Errorf("field %#x has no nft spelling", uint64(term.Dim))
		}
		phrases, err := fields[place].spell(d, term)
		if err != nil {
			return err
		}
		if later, ok := d.tests[place]; ok {
			phrases = product(phrases, later)
		}
		d.tests[place] = phrases
	}
	return nil
}

// terms is the terms of the box, and those that another test may have to name.
func (d *draft) terms() []space.Term {
	return d.box.With(ruleset.Version, d.packets.Get(ruleset.Version)).With(ruleset.Proto, d.packets.Get(ruleset.Proto))
}

// onLinkLayer tells the families in which nft, left to find the IP version itself,
// may read the EtherType, which a VLAN tag hides.
func onLinkLayer(family ruleset.Family) bool {
	return family == ruleset.Bridge || family == ruleset.Netdev
}

// imply records what a written test implies.
func (d *draft) imply(terms ...space.Term) {
	if implied, ok := d.given.Intersect(terms); ok {
		d.given = implied
	}
}

// is reports whether all packets have one value in a field.
func (d *draft) is(dim space.Dim, value uint64) bool {
	return d.packets.Get(dim).Equal(space.Of(value))
}

func (d *draft) matches() []string {
	matches := []string{""}
	for place := range fields {
		if phrases, ok := d.tests[place]; ok {
			matches = product(matches, phrases)
		}
	}
	return matches
}

// product joins each phrase of left with each of right.
func product(left, right []phrase) []phrase {
	all := make([]phrase, 0, len(left)*len(right))
	for _, l := range left {
		for _, r := range right {
			all = append(all, join(l, r))
		}
	}
	return all
}

// join puts spaces between the words that are not empty.
func join(words ...string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(words), func(w string) bool { return w == "" }), " ")
}
