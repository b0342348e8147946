package engine

import (
	"fmt"
	"slices"
	"sort"

	"example.com/mirage-agent/pkg/space"
)

// align finds the anchors of a chain: rules that its twin has too, in the same order.
func (w *pairing) align(c, twin *chain) {
	// What holds for every packet in both chains need not be tested in both rules.
	given := hullOf(slices.Concat(c.context, twin.context))
	places := map[string][]int{}
	for _, r := range c.rules {
		key := w.signature(r, given, func(target *chain) *chain { return w.twin[target] })
		places[key] = append(places[key], r.pos)
	}
	next := 0
	var anchors [][2]int
	for _, r := range twin.rules {
		same := places[w.signature(r, given, func(target *chain) *chain { return target })]
		if at, _ := slices.BinarySearch(same, next); at < len(same) {
			anchors = append(anchors, [2]int{same[at], r.pos})
			w.anchor[c.rules[same[at]]] = r
			next = same[at] + 1
		}
	}
	w.anchors[c] = append(anchors, [2]int{len(c.rules), len(twin.rules)})
}

// signature is equal for an old and a new rule only if they do the same to the packets
// in given, provided that the chains they lead to do.
func (w *pairing) signature(r *rule, given space.Box, newChain func(*chain) *chain) string {
	var key []byte
	addTests := func(tests []*clause) {
		for _, test := range tests {
			if box, ok := test.box.Intersect(given); ok {
				key = box.AppendKey(append(key, 'b'))
			}
		}
	}
	for _, s := range r.stages {
		addTests(s.tests)
		key = fmt.Appendf(key, "e%q%q", s.effect.key, w.instance[s.effect])
		if s.effect.stateful && w.instance[s.effect] == "" {
			key = fmt.Appendf(key, "%p", s.effect)
		}
	}
	for _, a := range r.arms {
		addTests(a.tests)
		key = append(key, 'v', byte(a.kind))
		if a.target != nil {
			key = fmt.Appendf(key, "%p;", newChain(a.target))
		} else if a.key != "" {
			key = fmt.Appendf(key, "%q", a.key)
		}
	}
	return string(key)
}

// meet is the first anchor that both cursors can still come to.
func (w *pairing) meet(a, b cursor) (int, int, bool) {
	if w.twin[a.chain] != b.chain || !sameStack(a.stack, b.stack, func(x, y *rule) bool { return w.anchor[x] == y }) {
		return 0, 0, false
	}
	anchors := w.anchors[a.chain]
	at := sort.Search(len(anchors), func(i int) bool { return anchors[i][0] >= a.pos && anchors[i][1] >= b.pos })
	return anchors[at][0], anchors[at][1], true
}

// gap is one question about the rules between two anchors.
type gap struct {
	chain *chain
	// from is where the gap begins in the chain and in its twin, and to where it ends
	// in the chain.
	from [2]int
	to   int
	// first is the first entry in the gap that the packets match: of the old chain or,
	// if there is none, of the new.
	first *clause
}

func (w *pairing) gapsIn(c *chain) []gap {
	var gaps []gap
	var from [2]int
	for _, anchor := range w.anchors[c] {
		for side, in := range []*chain{c, w.twin[c]} {
			for _, entry := range in.entries[in.firstEntry[from[side]]:in.firstEntry[anchor[side]]] {
				gaps = append(gaps, gap{c, from, anchor[0], entry})
			}
		}
		from = [2]int{anchor[0] + 1, anchor[1] + 1}
	}
	return gaps
}
