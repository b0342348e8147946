package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// route is one way into a chain.
type route struct {
	// hops is the jumps and gotos that lead there, the innermost first.
	hops []*clause
	// root is where it begins: a base chain, or a chain that unknown rules call.
	root *chain
	// arrivals is the packets that come to root.
	arrivals space.Box
	// box holds the packets in question, in the fields that no rule writes.
	box space.Box
}

// packets holds the packets in question wherever on the route they are.
func (r route) packets() space.Box {
	box, _ := r.box.Intersect(anyPacket)
	return box
}

// appendTo appends the conditions for taking the route.
func (r route) appendTo(list []condition) []condition {
	for _, hop := range r.hops {
		list = appendReaching(list, hop, passes)
	}
	return append(list, within(r.arrivals))
}

// findRoute calls stop with each route into c that packets in box may take, judging
// by the jumps' own matches, until it returns true. It also returns true if the
// budget runs out.
func (q *search) findRoute(p *program, c *chain, box space.Box, stop func(route) bool) bool {
	var climb func(c *chain, box space.Box, hops []*clause) bool
	climb = func(c *chain, box space.Box, hops []*clause) bool {
		if !q.spend(1 + len(c.callers)/16) {
			return true
		}
		roots := c.arrivals
		if c.open {
			roots = c.context
		}
		for _, arrivals := range roots {
			if both, ok := box.Intersect(forget(arrivals, p.written)); ok && stop(route{hops, c, arrivals, both}) {
				return true
			}
		}
		return !c.open && slices.ContainsFunc(c.callers, func(hop *clause) bool {
			if q.isGone(hop.rule) {
				return false
			}
			both, ok := box.Intersect(forget(hop.box, p.written))
			return ok && climb(hop.rule.chain, both, append(hops, hop))
		})
	}
	return climb(c, forget(box, p.written), nil)
}

// manyRoutes is the number of routes from which a proof for any caller is worth a try.
const manyRoutes = 8

// onSomeRoute is findRoute for a stop that asks a question. A chain with many
// routes is first asked about once, as if anything could call it: a no holds for all.
func (q *search) onSomeRoute(p *program, c *chain, box space.Box, stop func(route) bool) bool {
	if c.routes >= manyRoutes {
		fired := len(q.fired)
		if !slices.ContainsFunc(c.context, func(arrivals space.Box) bool { return stop(route{root: c, arrivals: arrivals}) }) {
			return false
		}
		q.fired = q.fired[:fired]
	}
	return q.findRoute(p, c, box, stop)
}

// along solves for a packet that takes a route and then meets the conditions.
func (q *search) along(r route, conditions []condition) bool {
	return q.satisfy(r.packets(), r.appendTo(conditions))
}

// reaches looks for a packet that gets to one of a rule's clauses and matches it.
func (q *search) reaches(p *program, clauses []*clause) bool {
	return slices.ContainsFunc(clauses, func(c *clause) bool {
		return q.onSomeRoute(p, c.rule.chain, c.box, func(r route) bool {
			return q.along(r, appendReaching(make([]condition, 0, 4), c, passes))
		})
	})
}

// enters looks for a packet that gets into a chain.
func (q *search) enters(p *program, c *chain) bool {
	return q.findRoute(p, c, nil, func(r route) bool { return q.along(r, nil) })
}
