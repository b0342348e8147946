package engine

import (
	"context"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// suspicion is the packets at a place that are not proved to fare alike on both sides.
// They are given as some chain sees them, in the fields that no rule writes.
type suspicion struct {
	place
	region space.Region
}

type suspicions []suspicion

func (all *suspicions) add(base *chain, region space.Region) {
	if len(region) == 0 {
		return
	}
	for _, at := range placesOf(base) {
		i := slices.IndexFunc(*all, func(s suspicion) bool { return s.place == at })
		if i < 0 {
			i, *all = len(*all), append(*all, suspicion{place: at})
		}
		(*all)[i].region = append((*all)[i].region, region...)
	}
}

// suspects runs the proof of equality to its end, and collects the packets for which it fails.
func (w *pairing) suspects(ctx context.Context, opt Options, old, updated *program) (all suspicions) {
	for _, bases := range w.bases {
		switch {
		case bases[0].doesNothing() && bases[1].doesNothing() && bases[0].policy.sameVerdict(bases[1].policy):
		case w.twin[bases[0]] == bases[1] && w.keepsTurn(bases, old, updated) &&
			(w.comparable(bases) || !newSearch(ctx, opt).reachesPolicy(bases[0])):
			all.add(bases[0], w.suspectsUnder(ctx, opt, old, bases))
		default:
			all.add(rootOf(bases), everything)
		}
	}
	return all
}

func (q *search) reachesPolicy(base *chain) bool {
	return slices.ContainsFunc(base.arrivals, func(arrivals space.Box) bool {
		return q.begin(nil).along(route{root: base, arrivals: arrivals}, []condition{overAll(returns, base)})
	})
}

// edited is the rules without an anchor, under base chains that have a twin.
func (w *pairing) edited() map[*ruleset.Rule]bool {
	edited := map[*ruleset.Rule]bool{}
	for _, bases := range w.bases {
		if w.twin[bases[0]] != bases[1] {
			continue
		}
		for _, base := range bases {
			for c := range base.reachable() {
				for _, r := range c.rules {
					edited[r.ref.Rule] = true
				}
			}
		}
	}
	for a, b := range w.anchor {
		edited[a.ref.Rule], edited[b.ref.Rule] = false, false
	}
	return edited
}

// keepsTurn reports whether a pair of base chains has the same pairs before it on both
// sides. Among chains of equal priority, the order of their declarations decides that.
func (w *pairing) keepsTurn(bases [2]*chain, old, updated *program) bool {
	return !slices.ContainsFunc(w.bases, func(other [2]*chain) bool {
		return !other[0].doesNothing() && other[0].arrivals != nil && other[1].arrivals != nil &&
			baseOf(other[0]).Hook == baseOf(bases[0]).Hook && baseOf(other[0]).Priority == baseOf(bases[0]).Priority &&
			old.declaresFirst(other[0], bases[0]) != updated.declaresFirst(other[1], bases[1])
	})
}

func (p *program) declaresFirst(a, b *chain) bool {
	return slices.Index(p.chains, a) < slices.Index(p.chains, b)
}

func (w *pairing) suspectsUnder(ctx context.Context, opt Options, old *program, bases [2]*chain) space.Region {
	gaps := w.gapsUnder(old, bases[0])
	found := make([]space.Region, len(gaps))
	inParallel(ctx, opt, indexes(len(gaps)), func(q *search, i int) {
		g := gaps[i]
		if !w.raceAcross(q.begin(nil), old, bases, g) {
			return
		}
		if q.begin(nil).findRoute(old, g.chain, g.first.box, func(rt route) bool {
			if w.raceOn(q, rt, old, bases, g) {
				found[i] = append(found[i], forget(rt.box, unknownFields))
			}
			return q.exhausted
		}) {
			found[i] = space.Region{forget(g.first.box, old.written|unknownFields)}
		}
	})
	return slices.Concat(found...)
}

// addUsers adds all packets that may run one of the effects.
func (all *suspicions) addUsers(q *search, effects map[*effect]bool, written fields, programs ...*program) {
	for _, p := range programs {
		for _, r := range p.rules {
			if !slices.ContainsFunc(r.stages, func(s stage) bool { return effects[s.effect] }) {
				continue
			}
			for _, entry := range r.entry() {
				if q.begin(nil).findRoute(p, r.chain, entry.box, func(rt route) bool {
					all.add(rt.root, space.Region{forget(rt.box, written|unknownFields)})
					return false
				}) {
					for _, base := range r.chain.bases {
						all.add(base, everything)
					}
				}
			}
		}
	}
}
