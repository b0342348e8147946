package engine

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// place is a hook as the packets of one kind meet it.
type place struct {
	// family is IP or IP6 for the tables of those families and of inet.
	family ruleset.Family
	hook   ruleset.Hook
	device string
}

func familiesIn(family ruleset.Family) []ruleset.Family {
	if family == ruleset.Inet {
		return []ruleset.Family{ruleset.IP, ruleset.IP6}
	}
	return []ruleset.Family{family}
}

func placesOf(base *chain) []place {
	devices := baseOf(base).Devices
	if len(devices) == 0 {
		devices = []string{""}
	}
	var places []place
	for _, family := range familiesIn(base.ref.Table.Family) {
		for _, device := range devices {
			places = append(places, place{family, baseOf(base).Hook, device})
		}
	}
	return places
}

// arrivals is the packets that come to the first chain of some passages at one place.
func (at place) arrivals(tracked versions, passages ...passage) space.Region {
	first := &ruleset.Base{Hook: at.hook}
	for _, w := range passages {
		if len(w.chains) > 0 {
			first.Priority = min(first.Priority, baseOf(w.chains[0]).Priority)
		}
	}
	return arrivals(Ref{Table: &ruleset.Table{Family: at.family}, Chain: &ruleset.Chain{Base: first}}, tracked, 0).Intersect(at.onDevice())
}

// onDevice is the packets that use the place's device, if it has one.
func (at place) onDevice() space.Region {
	if at.device == "" {
		return everything
	}
	term := space.Term{Dim: ruleset.InIface, Set: space.Set{ruleset.IfaceName(at.device)}}
	if prefix, ok := strings.CutSuffix(at.device, "*"); ok {
		term.Set = space.Set{ruleset.IfacePrefix(prefix)}
	}
	if at.hook == ruleset.Egress {
		term.Dim = ruleset.OutIface
	}
	return space.Where(term)
}

// natPriority is where the kernel runs the NAT chains of a place, whatever their own
// priorities say.
func (at place) natPriority() int {
	switch {
	case familyVersions(at.family) == 0 || at.hook == ruleset.Forward || at.hook == ruleset.Ingress:
		return math.MaxInt
	case at.hook == ruleset.Prerouting || at.hook == ruleset.Output:
		return priorityDstNAT
	}
	return prioritySrcNAT
}

// translation is the effect of NAT at a place.
func (at place) translation(key string) *effect {
	e := scramble(kernelWrites(at.hook, at.natPriority(), at.natPriority(), 0))
	e.key = "nat " + key
	return e
}

// passage is the base chains of one program at a place, in the order in which they run.
type passage struct {
	place
	chains []*chain
	// translatesAt is the first chain that runs after NAT, or with it.
	translatesAt int
	// reassemblesAt is the first chain that sees no later fragments, or -1.
	reassemblesAt int
}

func (at place) priorityOf(c *chain) int {
	if baseOf(c).Type == "nat" {
		return at.natPriority()
	}
	return baseOf(c).Priority
}

// passageOf orders the chains at a place. Of those with equal priority, the kernel
// runs the one that was added last first.
func (p *program) passageOf(at place) passage {
	way := passage{place: at}
	for _, c := range slices.Backward(p.chains) {
		if c.arrivals != nil && slices.Contains(placesOf(c), at) {
			way.chains = append(way.chains, c)
		}
	}
	slices.SortStableFunc(way.chains, func(a, b *chain) int {
		return cmp.Or(cmp.Compare(at.priorityOf(a), at.priorityOf(b)), cmp.Compare(baseOf(a).Priority, baseOf(b).Priority))
	})
	for way.translatesAt < len(way.chains) && at.priorityOf(way.chains[way.translatesAt]) < at.natPriority() {
		way.translatesAt++
	}
	fragments := at.arrivals(0).Intersect(space.Region{laterFragments})
	way.reassemblesAt = slices.IndexFunc(way.chains, func(c *chain) bool { return !slices.ContainsFunc(fragments, c.arrivals.Overlaps) })
	return way
}

// beforeConntrack reports whether a chain runs before the packet has its state.
func (w passage) beforeConntrack(c *chain) bool {
	return w.natPriority() == priorityDstNAT && w.priorityOf(c) < priorityConntrack
}

// straddlesNAT reports whether rules of the passages run both before and after NAT, so
// that it matters how the later packets of a translated connection change there.
func straddlesNAT(passages ...passage) bool {
	var before, after bool
	for _, w := range passages {
		for i, c := range w.chains {
			if len(c.rules) > 0 && baseOf(c).Type != "nat" {
				before, after = before || i < w.translatesAt, after || i >= w.translatesAt
			}
		}
	}
	return before && after
}

// changesOnTheWay is the fields in which a chain may see a packet otherwise than it
// arrived, the rules' own writes aside.
func (w passage) changesOnTheWay(straddles bool) (changing fields) {
	for i, c := range w.chains {
		nat := baseOf(c).Type == "nat"
		if nat && len(c.rules) > 0 || straddles {
			changing |= w.translation("").writes
		}
		if w.beforeConntrack(c) && c.reads&conntrackFields != 0 {
			changing |= conntrackFields
		}
		if i < len(w.chains)-1 && c.requeues != 0 && c.queues() {
			changing |= writableFields
		}
	}
	return changing
}

func (c *chain) queues() bool {
	for below := range c.reachable() {
		for _, r := range below.rules {
			if slices.ContainsFunc(r.arms, func(a *arm) bool { return a.kind == ruleset.Queue }) {
				return true
			}
		}
	}
	return false
}
