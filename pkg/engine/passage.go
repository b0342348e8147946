package engine

import (
	"cmp"
	"math"
	"slices"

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

func placesOf(base *chain) []place {
	families := []ruleset.Family{base.ref.Table.Family}
	if families[0] == ruleset.Inet {
		families = []ruleset.Family{ruleset.IP, ruleset.IP6}
	}
	devices := baseOf(base).Devices
	if len(devices) == 0 {
		devices = []string{""}
	}
	var places []place
	for _, family := range families {
		for _, device := range devices {
			places = append(places, place{family, baseOf(base).Hook, device})
		}
	}
	return places
}

// arrivals is the packets that come to a place.
func (at place) arrivals(tracked versions) space.Region {
	return arrivals(Ref{
		Table: &ruleset.Table{Family: at.family},
		Chain: &ruleset.Chain{Base: &ruleset.Base{Hook: at.hook}},
	}, tracked, 0)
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
