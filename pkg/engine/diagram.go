package engine

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"math"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// node is a part of a decision diagram: a test of one field or, without edges, a verdict.
// The nil node decides nothing.
type node struct {
	id      int
	verdict ruleset.Verdict
	// implied is the protocol whose header the field is in, if that is known.
	implied space.Box
	dim     space.Dim
	// edges do not overlap, and lead to different nodes.
	edges   []edge
	parents int
	// paths counts the ways from here to a verdict.
	paths int
}

type edge struct {
	values space.Set
	to     *node
}

// row is one box of an ordered rule list.
type row struct {
	box  space.Box
	leaf *node
	// levels is the number of the diagram's fields up to the last one that box tests.
	levels int
}

// diagram turns an ordered list of rows into a decision diagram with shared parts. It
// cuts one field at a time, and goes on in each interval with the rows that hold it.
type diagram struct {
	frame space.Box
	order []space.Dim
	rows  []row
	// known holds the node for a hash of build's arguments. A collision could only make the
	// proof of the result fail.
	known  map[uint64]*node
	seed   maphash.Seed
	unique map[string]*node
	key    []byte
	// size counts the intervals of all edges and nodeSize for each node, and work the rows
	// that were looked at.
	size, work int
	tooLarge   func(*diagram) bool
}

const (
	anyProto = -1
	// nodeSize is what a chain and its map cost at load, in elements of a map.
	nodeSize = 32
)

func newDiagram(frame space.Box, order []space.Dim, run []runEntry, tooLarge func(*diagram) bool) *diagram {
	g := &diagram{frame: frame, known: map[uint64]*node{}, seed: maphash.MakeSeed(), unique: map[string]*node{}, tooLarge: tooLarge}
	leaves := map[ruleset.Verdict]*node{{Kind: ruleset.Return}: nil}
	for _, e := range run {
		if _, ok := leaves[e.verdict]; !ok {
			leaves[e.verdict] = &node{id: -len(leaves), verdict: e.verdict, paths: 1}
		}
		for _, box := range e.region {
			box = box.Without(func(d space.Dim) bool { return box.Get(d).Contains(frame.Get(d)) })
			g.rows = append(g.rows, row{box: box, leaf: leaves[e.verdict]})
			for _, t := range box {
				if !slices.Contains(g.order, t.Dim) {
					g.order = append(g.order, t.Dim)
				}
			}
		}
	}
	slices.SortFunc(g.order, func(a, b space.Dim) int {
		return cmp.Or(cmp.Compare(slices.Index(order, a), slices.Index(order, b)), cmp.Compare(a, b))
	})
	for i, r := range g.rows {
		for _, t := range r.box {
			g.rows[i].levels = max(g.rows[i].levels, 1+slices.Index(g.order, t.Dim))
		}
	}
	return g
}

// build is the node for packets of a protocol that match the listed rows in the fields
// before level, and no others.
func (g *diagram) build(level int, list []int, proto int) *node {
	if last := slices.IndexFunc(list, func(i int) bool { return g.rows[i].levels <= level }); last >= 0 {
		// The rows just above one that takes all the rest add nothing if they agree with it.
		g.work += last
		leaf := g.rows[list[last]].leaf
		if !slices.ContainsFunc(list[:last], func(i int) bool { return g.rows[i].leaf != leaf }) {
			return leaf
		}
		list = list[:last+1]
	}
	if g.work += 8 + len(list); len(list) == 0 || g.tooLarge(g) {
		return nil
	}
	g.key = append(g.key[:0], byte(level), byte(proto), byte(proto>>8))
	for _, i := range list {
		g.key = binary.AppendUvarint(g.key, uint64(i))
	}
	hash := maphash.Bytes(g.seed, g.key)
	n, ok := g.known[hash]
	if !ok {
		n = g.intern(g.order[level], proto, g.cut(level, list, proto))
		g.known[hash] = n
	}
	return n
}

// cut sweeps along the field of a level, and gives each interval its node.
func (g *diagram) cut(level int, list []int, proto int) []edge {
	type bound struct {
		at  space.Value
		row int
	}
	dim := g.order[level]
	domain := g.frame.Get(dim)
	top := domain[len(domain)-1].Hi
	var bounds []bound
	var active []int
	for _, i := range list {
		if !g.rows[i].box.Confines(dim) {
			active = append(active, i)
			continue
		}
		for _, span := range g.rows[i].box.Get(dim) {
			if bounds = append(bounds, bound{span.Lo, i}); span.Hi.Less(top) {
				bounds = append(bounds, bound{span.Hi.Next(), i})
			}
		}
	}
	slices.SortFunc(bounds, func(a, b bound) int { return a.at.Compare(b.at) })
	g.work += 8 * len(bounds)

	var edges []edge
	places := map[*node]int{}
	for span := (space.Interval{}); ; span.Lo = span.Hi.Next() {
		for ; len(bounds) > 0 && bounds[0].at == span.Lo; bounds = bounds[1:] {
			if at, found := slices.BinarySearch(active, bounds[0].row); found {
				active = slices.Delete(active, at, at+1)
			} else {
				active = slices.Insert(active, at, bounds[0].row)
			}
		}
		if span.Hi = top; len(bounds) > 0 {
			span.Hi = bounds[0].at.Prev()
		}
		if dim == ruleset.Proto {
			if proto = anyProto; span.Lo == span.Hi {
				proto = int(span.Lo.Low)
			}
		}
		if values := domain.Intersect(space.Set{span}); len(values) > 0 {
			if to := g.build(level+1, active, proto); to != nil {
				if _, ok := places[to]; !ok {
					places[to], edges = len(edges), append(edges, edge{to: to})
				}
				edges[places[to]].values = append(edges[places[to]].values, values...)
			}
		}
		if len(bounds) == 0 || g.tooLarge(g) {
			return edges
		}
	}
}

// intern is the one node with the given edges.
func (g *diagram) intern(dim space.Dim, proto int, edges []edge) *node {
	for i, e := range edges {
		edges[i].values = space.Normalize(e.values)
	}
	switch {
	case len(edges) == 0:
		return nil
	case edges[0].values.Equal(g.frame.Get(dim)):
		return edges[0].to
	}
	n := &node{id: len(g.unique), dim: dim, edges: edges}
	if dim >= ruleset.Fragment && proto != anyProto {
		n.implied = space.Box{ruleset.Is(ruleset.Proto, uint64(proto))}
	}
	g.key = n.implied.AppendKey(g.key[:0])
	for _, e := range edges {
		g.key = binary.AppendVarint(space.Box{{Dim: dim, Set: e.values}}.AppendKey(g.key), int64(e.to.id))
	}
	if same := g.unique[string(g.key)]; same != nil {
		return same
	}
	g.unique[string(g.key)] = n
	g.size += nodeSize
	for _, e := range edges {
		e.to.parents++
		n.paths = min(n.paths+len(e.values)*e.to.paths, math.MaxInt32)
		g.size += len(e.values)
	}
	return n
}
