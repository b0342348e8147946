package lab

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// These bound the search. It is a heuristic: a probe that misses its rule still
// tests the ruleset, and counters tell how many rules were reached.
const (
	visitsPerChain = 4
	boxesPerRule   = 16
	stepsPerProbe  = 48
)

// Probes aims at most limit probes at the rules: first one at the inside of each
// rule, by way of the jumps that lead to it and past the rules before it, then
// others on both sides of each rule's edges. Equal rulesets get equal probes.
func Probes(limit int, rulesets ...*ruleset.Ruleset) []Probe {
	a := &aimer{random: rand.New(rand.NewPCG(1, 2)), names: interfaceNames(rulesets)}
	for _, rs := range rulesets {
		for _, t := range rs.Tables {
			for _, c := range t.Chains {
				if c.Base != nil {
					a.aimAtBase(t, c)
				}
			}
		}
	}
	for _, probes := range [][]Probe{a.insides, a.edges} {
		a.random.Shuffle(len(probes), func(i, j int) { probes[i], probes[j] = probes[j], probes[i] })
	}
	var probes []Probe
	seen := map[Probe]bool{}
	for _, p := range slices.Concat(a.insides, a.edges) {
		if len(probes) < limit && !seen[p] {
			probes, seen[p] = append(probes, p), true
		}
	}
	// The routes change with the way out, so probes that share one go together.
	slices.SortStableFunc(probes, func(p, q Probe) int { return cmp.Compare(p.Out, q.Out) })
	return probes
}

type aimer struct {
	random         *rand.Rand
	names          []string
	insides, edges []Probe

	// The walk in progress.
	table  *ruleset.Table
	hook   ruleset.Hook
	visits map[*ruleset.Chain]int
}

// ways is the kinds of probe that pass each hook.
var ways = map[ruleset.Hook][]ruleset.Hook{
	ruleset.Ingress:     {ruleset.Input, ruleset.Forward},
	ruleset.Prerouting:  {ruleset.Input, ruleset.Forward},
	ruleset.Input:       {ruleset.Input},
	ruleset.Forward:     {ruleset.Forward},
	ruleset.Output:      {ruleset.Output},
	ruleset.Postrouting: {ruleset.Forward, ruleset.Output},
}

var versions = map[ruleset.Family][]uint64{
	ruleset.IP:     {ruleset.IPv4},
	ruleset.IP6:    {ruleset.IPv6},
	ruleset.Inet:   {ruleset.IPv4, ruleset.IPv6},
	ruleset.Netdev: {ruleset.IPv4, ruleset.IPv6},
}

func (a *aimer) aimAtBase(t *ruleset.Table, c *ruleset.Chain) {
	for _, hook := range ways[c.Base.Hook] {
		for _, version := range versions[t.Family] {
			a.table, a.hook, a.visits = t, hook, map[*ruleset.Chain]int{}
			all := a.sendable(version, c.Base.Devices)
			a.aim(all, all, a.walk(c, all, nil)) // at the policy
		}
	}
}

// walk aims at the rules of a chain that the packets in context enter, unless they
// are in gone. It returns the packets that do not come back from the chain.
func (a *aimer) walk(c *ruleset.Chain, context space.Box, gone space.Region) (taken space.Region) {
	if c == nil || a.visits[c] == visitsPerChain {
		return nil
	}
	a.visits[c]++
	gone = slices.DeleteFunc(slices.Clone(gone), func(b space.Box) bool { return !b.Overlaps(context) })
	var returned space.Region
	for _, r := range c.Rules {
		for _, branch := range branches(r) {
			var ends space.Region
			for i, own := range branch.Region {
				box, ok := own.Intersect(context)
				if !ok {
					continue
				}
				if i < boxesPerRule {
					p := a.aim(box, own, gone)
					if !r.Exact() { // among the matches not modelled, those of the TTL are common
						for _, p.TTL = range []uint8{1, 255} {
							a.edges = append(a.edges, p)
						}
					}
				}
				switch branch.Verdict.Kind {
				case ruleset.Continue:
				case ruleset.Jump:
					ends = append(ends, a.walk(a.table.Chain(branch.Verdict.Target), box, gone)...)
				case ruleset.Goto:
					a.walk(a.table.Chain(branch.Verdict.Target), box, gone)
					fallthrough
				default:
					ends = append(ends, box)
				}
			}
			if !r.Exact() {
				continue
			}
			gone = append(gone, ends...)
			if branch.Verdict.Kind == ruleset.Return {
				returned = append(returned, ends...)
			} else if rest, ok := ends.Subtract(returned, len(ends)+boxesPerRule); ok {
				taken = append(taken, rest...)
			}
		}
	}
	return taken
}

// branches is the packets that the rule may match, by verdict.
func branches(r *ruleset.Rule) []ruleset.Case {
	region := space.Region{nil}
	for _, step := range r.Steps {
		switch s := step.(type) {
		case ruleset.Match:
			region = region.Intersect(byName(s.Region))
		case ruleset.Lookup:
			if !s.Negated && len(s.Members) > 0 {
				region = region.Intersect(byName(s.Members))
			}
		}
	}
	if r.Map == nil {
		return []ruleset.Case{{Region: region, Verdict: r.Verdict}}
	}
	cases := slices.Clone(r.Map.Cases)
	for i := range cases {
		cases[i].Region = region.Intersect(byName(cases[i].Region))
	}
	return cases
}

// byName takes interface indexes for names: a lab never makes an interface anew.
func byName(region space.Region) (named space.Region) {
	for _, box := range region {
		terms := slices.Clone(box)
		for i, t := range terms {
			switch t.Dim {
			case ruleset.InIndex:
				terms[i].Dim = ruleset.InIface
			case ruleset.OutIndex:
				terms[i].Dim = ruleset.OutIface
			}
		}
		named = append(named, space.Where(terms...)...)
	}
	return named
}

// aim adds a probe in box, and its neighbours at the edges of the rule's own box.
func (a *aimer) aim(box, own space.Box, gone space.Region) Probe {
	steps := stepsPerProbe
	inside, ok := a.dodge(box, gone, &steps)
	if !ok {
		inside = a.pick(box)
	}
	a.insides = append(a.insides, inside.probe(a.hook))
	for _, t := range own {
		for _, v := range a.edgesOf(t, inside) {
			edge := inside
			edge.set(t.Dim, v)
			a.edges = append(a.edges, edge.probe(a.hook))
		}
	}
	return inside.probe(a.hook)
}

// dodge looks for a point in box and outside gone.
func (a *aimer) dodge(box space.Box, gone space.Region, steps *int) (point, bool) {
	p := a.pick(box)
	at := slices.IndexFunc(gone, p.in)
	if at < 0 {
		return p, true
	}
	// Later fields are addresses and ports, which give more ordinary packets.
	for _, piece := range slices.Backward(box.Subtract(gone[at])) {
		if *steps--; *steps < 0 {
			break
		}
		if p, ok := a.dodge(piece, gone, steps); ok {
			return p, true
		}
	}
	return point{}, false
}
