package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// anyPacket leaves out only the values that no field can take.
var anyPacket = space.Box{
	{Dim: ruleset.Version, Set: space.Range(ruleset.IPv4, ruleset.NotIP)},
	{Dim: ruleset.State, Set: space.Range(ruleset.StateInvalid, ruleset.StateUntracked)},
	{Dim: ruleset.Fragment, Set: space.Range(ruleset.Whole, ruleset.LaterMisread)},
}

var laterFragments = space.Box{ruleset.Is(ruleset.Fragment, ruleset.Later, ruleset.LaterMisread)}

// The priorities at which the kernel's own work changes a packet.
const (
	priorityDefrag    = -400
	priorityConntrack = -200
	priorityDstNAT    = -100
	prioritySrcNAT    = 100
)

// versions is a set of IP versions.
type versions uint8

func (v versions) has(version uint64) bool { return v>>version&1 != 0 }

func (v versions) list() []uint64 {
	return [][]uint64{nil, {ruleset.IPv4}, {ruleset.IPv6}, {ruleset.IPv4, ruleset.IPv6}}[v]
}

// versionsOf is the IP versions whose hooks a table's chains can attach to.
func versionsOf(t *ruleset.Table) versions {
	if t.Dormant {
		return 0
	}
	return familyVersions(t.Family)
}

func familyVersions(f ruleset.Family) versions {
	switch f {
	case ruleset.IP:
		return 1 << ruleset.IPv4
	case ruleset.IP6:
		return 1 << ruleset.IPv6
	case ruleset.Inet:
		return 1<<ruleset.IPv4 | 1<<ruleset.IPv6
	}
	return 0
}

// seesFragments reports whether later fragments can reach a base chain. The stack
// reassembles IPv4 before input and fragments after output. Connection tracking
// reassembles early in prerouting.
func seesFragments(base *ruleset.Base, version uint64, tracked versions) bool {
	switch {
	case base.Hook == ruleset.Output, base.Hook == ruleset.Input && version == ruleset.IPv4:
		return false
	case base.Hook == ruleset.Ingress, base.Hook == ruleset.Prerouting && base.Priority <= priorityDefrag:
		return true
	}
	return !tracked.has(version)
}

// arrivals is the packets that a hook hands to a base chain.
func arrivals(ref Ref, tracked versions, doubts doubt) space.Region {
	fragments := ruleset.Is(ruleset.Fragment, ruleset.Whole, ruleset.Later)
	if doubts&doubtFragments != 0 {
		fragments.Set = anyPacket.Get(ruleset.Fragment)
	}
	served := versionsOf(ref.Table)
	if served == 0 {
		return space.Region{anyPacket}.Intersect(space.Where(fragments))
	}
	var region space.Region
	for _, version := range served.list() {
		terms := slices.Concat(anyPacket, devicesAt(ref.Chain.Base.Hook), []space.Term{ruleset.Is(ruleset.Version, version), fragments})
		if !seesFragments(ref.Chain.Base, version, tracked) {
			terms = append(terms, ruleset.Is(ruleset.Fragment, ruleset.Whole))
		}
		region = append(region, space.Where(terms...)...)
	}
	return region.Merge()
}

// devicesAt says which interfaces a packet has at a hook. In postrouting it may or
// may not have come in by one.
func devicesAt(hook ruleset.Hook) []space.Term {
	none := space.Set{ruleset.IfaceName("")}
	some := ruleset.InIface.All().Subtract(none)
	in, out := space.Term{Dim: ruleset.InIface, Set: some}, space.Term{Dim: ruleset.OutIface, Set: some}
	switch hook {
	case ruleset.Forward:
		return []space.Term{in, out}
	case ruleset.Output:
		return []space.Term{{Dim: ruleset.InIface, Set: none}, out, ruleset.Is(ruleset.Ethernet, 0)}
	case ruleset.Postrouting:
		return []space.Term{out}
	}
	return []space.Term{in, {Dim: ruleset.OutIface, Set: none}}
}

// needsReassembly is the IP versions in which some rule would meet later fragments
// without connection tracking, and could tell them from whole packets.
func (p *program) needsReassembly() versions {
	var needs versions
	telling := fieldsOf(ruleset.Fragment, ruleset.ExtHeader) | unknownFields
	for _, c := range p.chains {
		if !slices.ContainsFunc(c.entries, func(e *clause) bool { return e.reads&telling != 0 || e.arm == nil }) {
			continue
		}
		for _, base := range c.bases {
			for _, version := range versionsOf(c.ref.Table).list() {
				if seesFragments(base.ref.Chain.Base, version, 0) {
					needs |= 1 << version
				}
			}
		}
	}
	return needs
}

// contextOf is a chain's context. An exposed chain is open, or lies below one that is.
func contextOf(c *chain, exposed bool) space.Region {
	if exposed || len(c.bases) == 0 {
		region := space.Region{anyPacket}
		if served := familyVersions(c.ref.Table.Family); served != 0 {
			region = region.Intersect(space.Where(ruleset.Is(ruleset.Version, served.list()...)))
		}
		return region
	}
	var region space.Region
	for _, base := range c.bases {
		for _, box := range base.arrivals {
			box, _ = forget(box, base.writes).Intersect(anyPacket)
			region = append(region, box)
		}
	}
	return region.Merge()
}
