package engine

import (
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// pairing says which parts of two programs correspond. Any pairing is sound, since
// the proof checks all that it uses; a good one makes the proof short.
type pairing struct {
	bases [][2]*chain
	// twin maps a chain of the old program to one of the new.
	twin map[*chain]*chain
	// anchor maps a rule of the old program to the same rule in its chain's twin.
	anchor map[*rule]*rule
	// anchors lists an old chain's anchors, and last its end, as positions in it and
	// in its twin. Both ascend.
	anchors map[*chain][][2]int
	// instance numbers stateful effects, so that each has at most one equal.
	instance map[*effect]string
}

func pairUp(q *search, old, updated *program) *pairing {
	w := &pairing{
		twin: map[*chain]*chain{}, anchor: map[*rule]*rule{},
		anchors: map[*chain][][2]int{}, instance: map[*effect]string{},
	}
	w.pairBases(old, updated)
	paired := map[*chain]bool{}
	for _, pair := range w.bases {
		tables := [2][]*chain{old.chainsIn(pair[0].ref.Table), updated.chainsIn(pair[1].ref.Table)}
		if len(tables[0]) == 0 || len(tables[1]) == 0 {
			continue
		}
		w.twin[pair[0]] = pair[1]
		if paired[tables[0][0]] || paired[tables[1][0]] {
			continue
		}
		paired[tables[0][0]], paired[tables[1][0]] = true, true
		w.pairChains(tables)
		w.numberStateful(q, [2]*program{old, updated}, tables)
	}
	for c, twin := range w.twin {
		w.align(c, twin)
	}
	return w
}

func (p *program) chainsIn(t *ruleset.Table) []*chain {
	return slices.DeleteFunc(slices.Clone(p.chains), func(c *chain) bool { return c.ref.Table != t })
}

// pairBases prefers partners with equal names. A base chain that finds none is paired
// with an empty one.
func (w *pairing) pairBases(old, updated *program) {
	active := func(p *program) []*chain {
		return slices.DeleteFunc(slices.Clone(p.chains), func(c *chain) bool { return c.arrivals == nil })
	}
	olds, news := active(old), active(updated)
	for _, alike := range []func(a, b *chain) bool{
		func(a, b *chain) bool {
			return a.ref.Chain.Name == b.ref.Chain.Name && a.ref.Table.Name == b.ref.Table.Name && a.ref.Table.Backend == b.ref.Table.Backend
		},
		func(a, b *chain) bool { return a.ref.Chain.Name == b.ref.Chain.Name && !a.doesNothing() },
		func(a, b *chain) bool { return !a.doesNothing() && !b.doesNothing() },
	} {
		olds = slices.DeleteFunc(olds, func(a *chain) bool {
			at := slices.IndexFunc(news, func(b *chain) bool {
				return (old.only != "" || a.ref.Table.Family == b.ref.Table.Family) && sameAttachment(a.ref, b.ref) && alike(a, b)
			})
			if at >= 0 {
				w.bases = append(w.bases, [2]*chain{a, news[at]})
				news = slices.Delete(news, at, at+1)
			}
			return at >= 0
		})
	}
	empty := &chain{firstEntry: []int{0}, index: space.NewIndex(nil), obstacles: space.NewIndex(nil), policy: &arm{kind: ruleset.Accept}}
	for _, c := range olds {
		w.bases = append(w.bases, [2]*chain{c, empty})
	}
	for _, c := range news {
		w.bases = append(w.bases, [2]*chain{empty, c})
	}
}

func (c *chain) doesNothing() bool { return len(c.rules) == 0 && c.policy.kind == ruleset.Accept }

func sameAttachment(a, b Ref) bool {
	x, y := a.Chain.Base, b.Chain.Base
	return x.Hook == y.Hook && x.Type == y.Type && x.Priority == y.Priority &&
		slices.Equal(slices.Sorted(slices.Values(x.Devices)), slices.Sorted(slices.Values(y.Devices)))
}

// pairChains pairs the regular chains of two tables by name, and then, if equally
// many are left on both sides, those in order.
func (w *pairing) pairChains(tables [2][]*chain) {
	regular := func(chains []*chain) []*chain {
		return slices.DeleteFunc(slices.Clone(chains), func(c *chain) bool { return c.policy != nil })
	}
	olds, news := regular(tables[0]), regular(tables[1])
	byName := make(map[string]*chain, len(news))
	for _, c := range news {
		byName[c.ref.Chain.Name] = c
	}
	olds = slices.DeleteFunc(olds, func(c *chain) bool {
		twin := byName[c.ref.Chain.Name]
		if twin != nil {
			w.twin[c] = twin
			delete(byName, c.ref.Chain.Name)
		}
		return twin != nil
	})
	if news = slices.DeleteFunc(news, func(c *chain) bool { return byName[c.ref.Chain.Name] == nil }); len(news) == len(olds) {
		for i, c := range olds {
			w.twin[c] = news[i]
		}
	}
}

// numberStateful pairs the n-th stateful effect of a kind in a chain with the n-th in
// its twin. Where their numbers differ, those that no packet reaches do not count.
func (w *pairing) numberStateful(q *search, programs [2]*program, tables [2][]*chain) {
	type site struct {
		rule  *rule
		stage int
	}
	names := map[*chain]string{}
	for _, pair := range w.bases {
		if pair[0].ref.Chain != nil && pair[1].ref.Chain != nil {
			names[pair[0]], names[pair[1]] = pair[0].ref.Chain.Name, pair[0].ref.Chain.Name
		}
	}
	for _, c := range tables[0] {
		if twin := w.twin[c]; twin != nil {
			names[c], names[twin] = c.ref.Chain.Name, c.ref.Chain.Name
		}
	}
	sites := map[string][2][]site{}
	for side, chains := range tables {
		for _, c := range chains {
			for _, r := range c.rules {
				for i, s := range r.stages {
					if s.effect.stateful {
						kind := fmt.Sprintf("%p %q %q", tables[0][0], names[c], s.effect.key)
						both := sites[kind]
						both[side] = append(both[side], site{r, i})
						sites[kind] = both
					}
				}
			}
		}
	}
	for kind, both := range sites {
		for side, list := range both {
			if len(both[0]) != len(both[1]) {
				list = slices.DeleteFunc(list, func(s site) bool { return !q.begin(nil).reaches(programs[side], s.rule.beginning()) })
			}
			for n, s := range list {
				w.instance[s.rule.stages[s.stage].effect] = fmt.Sprint(kind, n)
			}
		}
	}
}

func (w *pairing) sameEffect(a, b *effect) bool {
	if a.stateful || b.stateful {
		return w.instance[a] != "" && w.instance[a] == w.instance[b]
	}
	return a.key == b.key
}
