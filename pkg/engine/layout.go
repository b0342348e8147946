package engine

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// A field with more than maxTests ways out gets a map, and a chain takes in the rules of
// the next ones up to maxInlined. That spares anonymous sets, which load in quadratic time.
const (
	maxTests   = 5
	maxInlined = 8
)

// Verdict maps hold intervals of the first fields, and single names of the second.
var (
	intervalKeys = fieldsOf(ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6, ruleset.Proto, ruleset.SrcPort, ruleset.DstPort, ruleset.SrcMAC)
	nameKeys     = fieldsOf(ruleset.InIface, ruleset.OutIface, ruleset.InIndex, ruleset.OutIndex)
)

// layout turns a diagram into chains.
type layout struct {
	frame   space.Box
	lookups map[*node]*Lookup
	costs   map[*Lookup]cost
}

// cost is the most chains, and the most rules, that a packet meets in a lookup.
type cost struct{ chains, rules int }

func (l layout) lookupOf(n *node) *Lookup {
	if l.lookups[n] != nil {
		return l.lookups[n]
	}
	lookup := &Lookup{Rules: l.rulesOf(n)}
	var most cost
	for i, r := range lookup.Rules {
		lookup.reads |= fieldsIn(r.Box) | fieldOf(r.Key)
		for _, b := range r.Branches {
			if b.Next != nil {
				lookup.reads |= b.Next.reads
			}
			below := l.costs[b.Next]
			most = cost{max(most.chains, 1+below.chains), max(most.rules, i+1+below.rules)}
		}
	}
	l.lookups[n], l.costs[lookup] = lookup, most
	return lookup
}

func (l layout) branchTo(n *node, values space.Set) Branch {
	if n.edges == nil {
		return Branch{Values: values, Verdict: n.verdict}
	}
	return Branch{Values: values, Verdict: ruleset.Verdict{Kind: ruleset.Goto}, Next: l.lookupOf(n)}
}

func (l layout) rulesOf(n *node) []LookupRule {
	if n.edges == nil {
		return []LookupRule{{Branches: []Branch{l.branchTo(n, nil)}}}
	}
	tests, keyed := l.testsOf(n), LookupRule{Box: n.implied, Key: n.dim}
	if len(tests) > maxTests && slices.ContainsFunc(n.edges, func(e edge) bool { return e.fitsMap(n.dim) }) {
		tests = nil
		for _, e := range n.edges {
			if !e.fitsMap(n.dim) {
				tests = append(tests, e)
			} else {
				keyed.Branches = append(keyed.Branches, l.branchTo(e.to, e.values))
			}
		}
	}
	var rules []LookupRule
	if keyed.Branches != nil {
		rules = append(rules, keyed)
	}
	for i, e := range tests {
		guard := n.implied.With(n.dim, e.values)
		below := l.lookupOf(e.to).Rules
		hasMap := slices.ContainsFunc(below, func(r LookupRule) bool { return r.Key != 0 })
		copied := e.to.parents > 1 || len(tests) > len(n.edges) || len(e.values) > 1 && !l.isHole(n.dim, e.values)
		if len(rules)+len(below)+len(tests[i+1:]) > maxInlined && len(below) > 1 || hasMap && copied {
			below = []LookupRule{{Branches: []Branch{l.branchTo(e.to, nil)}}}
		}
		for _, r := range below {
			r.Box, _ = r.Box.Intersect(guard)
			rules = append(rules, r)
		}
	}
	return rules
}

// fitsMap reports whether a verdict map can hold the edge.
func (e edge) fitsMap(dim space.Dim) bool {
	noName := func(span space.Interval) bool {
		name := ruleset.IfaceOf(span.Lo)
		return span != ruleset.IfaceName(name) || name == "" || strings.Contains(name, "*")
	}
	return e.to.verdict.Kind != ruleset.Reject &&
		(fieldOf(dim)&intervalKeys != 0 || fieldOf(dim)&nameKeys != 0 && !slices.ContainsFunc(e.values, noName))
}

// isHole reports whether values lacks just one interval, so that "!=" tests it.
func (l layout) isHole(dim space.Dim, values space.Set) bool {
	return len(l.frame.Get(dim).Subtract(values)) == 1
}

// testsOf is a node's edges, cut where that spares a set.
func (l layout) testsOf(n *node) []edge {
	var tests []edge
	for _, e := range n.edges {
		if fieldOf(n.dim)&intervalKeys == 0 || l.isHole(n.dim, e.values) {
			tests = append(tests, e)
			continue
		}
		for i := range e.values {
			tests = append(tests, edge{e.values[i : i+1], e.to})
		}
	}
	if n.dim == ruleset.Fragment {
		slices.SortStableFunc(tests, func(a, b edge) int { return laterLast(a.values, b.values) })
	}
	return tests
}
