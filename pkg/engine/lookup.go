package engine

import (
	"maps"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const (
	// A run of plain rules becomes a lookup if it has defaultLongRun rules or pieces, or if
	// parting it would add maxGrowth rules. Below that a scan costs little, and reads better.
	defaultLongRun = 64
	maxGrowth      = 24
	// maxDepth is the number of jumps and gotos that the kernel lets follow each other.
	maxDepth = 15

	// A lookup's budget, for each box that a chain may grow to.
	sizePerBox = 16
	rowsPerBox = 1500
	// pathsPerElement is the number of paths that cost as much at load as one element of a map.
	pathsPerElement = 8
)

// The fields in the order of each tree that is tried. The size of a tree depends on it, and no
// one order suits all rule lists. Those not named come first; each follows those it implies.
var (
	sources      = []space.Dim{ruleset.Src4, ruleset.Src6}
	destinations = []space.Dim{ruleset.Dst4, ruleset.Dst6}
	protocols    = []space.Dim{ruleset.Proto, ruleset.ExtHeader}
	transport    = []space.Dim{ruleset.Fragment, ruleset.DstPort, ruleset.SrcPort, ruleset.ICMPType, ruleset.ICMPCode, ruleset.TCPFlags}
	link         = []space.Dim{ruleset.Ethernet, ruleset.SrcMAC}

	fieldOrders = [][]space.Dim{
		slices.Concat(protocols, destinations, sources, transport, link),
		slices.Concat(sources, destinations, protocols, transport, link),
		slices.Concat(protocols, transport, destinations, sources, link),
	}
)

// mayFold reports whether another chain can give the verdicts of the open run. It can
// stand in for a return only by deciding nothing, at the end of the chain; and then
// a rule for later fragments would take the misread ones that were to return.
func (d *disjoiner) mayFold(last bool) bool {
	tellsFragments := slices.ContainsFunc(d.run, func(e runEntry) bool { return slices.ContainsFunc(e.region, d.tellsFragments) })
	return d.lifted == nil && !slices.ContainsFunc(d.run, func(e runEntry) bool {
		kind := e.verdict.Kind
		return kind == ruleset.NAT || kind == ruleset.Queue || kind == ruleset.Return && (!last || tellsFragments)
	})
}

// fold puts a lookup in the place of the open run, and stops the rewrite if that outgrows the
// budget. It reports false if the lookup would nest too deep, or beat no scan of so many rules.
func (d *disjoiner) fold(rules int) bool {
	root, ok := d.smallestDiagram()
	if !ok {
		d.boxes = d.opt.MaxBoxes + 1
		return true
	}
	var lookup *Lookup
	if root != nil {
		l := layout{frame: d.frame, lookups: map[*node]*Lookup{}, costs: map[*Lookup]cost{}}
		lookup = l.lookupOf(root)
		if c := l.costs[lookup]; d.chain.depth()+c.chains > maxDepth || c.rules >= max(rules, defaultLongRun) {
			return false
		}
	}
	for _, e := range d.run {
		d.changes[e.pos] = Change{Rule: d.changes[e.pos].Rule, Fate: Folded}
		d.foldsTransport = d.foldsTransport || slices.ContainsFunc(e.region, readsTransport)
	}
	d.changes[d.run[len(d.run)-1].pos].Lookup = lookup
	return true
}

func (d *disjoiner) smallestDiagram() (root *node, ok bool) {
	limit := sizePerBox*d.opt.MaxBoxes - d.folded
	for _, order := range fieldOrders {
		g := newDiagram(d.frame, order, d.run, func(g *diagram) bool {
			return g.size >= limit || g.work > rowsPerBox*d.opt.MaxBoxes || d.ctx.Err() != nil
		})
		n := g.build(0, indexes(len(g.rows)), anyProto)
		if n != nil {
			// The kernel walks every path when it checks for loops.
			g.size += n.paths / pathsPerElement
		}
		if !g.tooLarge(g) {
			root, limit, ok = n, g.size, true
		}
	}
	d.folded += limit
	return root, ok
}

// depth is the most jumps and gotos that lead to a chain one after another.
func (c *chain) depth() int {
	for depth, level := 0, []*chain{c}; ; depth++ {
		callers := map[*chain]bool{}
		for _, callee := range level {
			for _, hop := range callee.callers {
				callers[hop.rule.chain] = true
			}
		}
		if level = slices.Collect(maps.Keys(callers)); len(level) == 0 {
			return depth
		}
	}
}
