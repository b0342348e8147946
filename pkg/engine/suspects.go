package engine

import (
	"context"
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// suspicion is the packets at a place that are not proved to fare alike on both sides.
type suspicion struct {
	place
	region space.Region
}

// suspects runs the proof of equality to its end, and collects the packets for which it fails.
func (w *pairing) suspects(ctx context.Context, opt Options, old *program) []suspicion {
	var all []suspicion
	for _, bases := range w.bases {
		region := space.Region{nil}
		if w.comparable(bases) {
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
			region = slices.Concat(found...)
		}
		if len(region) == 0 {
			continue
		}
		for _, at := range placesOf(rootOf(bases)) {
			i := slices.IndexFunc(all, func(s suspicion) bool { return s.place == at })
			if i < 0 {
				i, all = len(all), append(all, suspicion{place: at})
			}
			all[i].region = append(all[i].region, region...)
		}
	}
	return all
}
