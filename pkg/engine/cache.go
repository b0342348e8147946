package engine

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
)

// Cache carries what one audit has proved over to the next, for the tables that have not
// changed. The zero value is empty. It serves one audit at a time, and keeps the last
// ruleset alive.
type Cache struct {
	tables []*ruleset.Table
	cases  map[tableKey]cachedTable
}

// tableKey is a digest of a table and of all else that its findings depend on.
type tableKey [sha256.Size]byte

type cachedTable struct {
	table *ruleset.Table
	cases []ruleCase
}

// tableKeys gives each table's key. A table is judged by itself, but for connection
// tracking, the fields in use, and the chains that may override its accepts.
func (a *auditor) tableKeys() map[*ruleset.Table]tableKey {
	own := map[*ruleset.Table]tableKey{}
	var all []byte
	for _, t := range a.rs.Tables {
		digest := digestOf(t)
		own[t], all = digest, append(all, digest[:]...)
	}
	shared := fmt.Appendf(nil, "%v %v %v %v %v %v %v", a.today.reassembled(), a.under(doubtAll).reassembled(),
		a.doubts, a.dims.read, a.dims.written, a.dims.edges, a.opt.Budget)
	opposed := map[*ruleset.Table]bool{}
	for _, r := range a.today.rules {
		opposed[r.ref.Table] = opposed[r.ref.Table] || a.hooks.mayOverride(r)
	}
	keys := map[*ruleset.Table]tableKey{}
	for i, t := range a.rs.Tables {
		digest := own[t]
		if key := slices.Concat(shared, digest[:]); opposed[t] {
			keys[t] = sha256.Sum256(fmt.Appendf(key, "%d %s", i, all))
		} else {
			keys[t] = sha256.Sum256(key)
		}
	}
	return keys
}

// digestOf covers what a table means, and not its lines, handles or counters.
func digestOf(t *ruleset.Table) tableKey {
	h := sha256.New()
	fmt.Fprintf(h, "%q %q %q %t %t", t.Family, t.Name, t.Backend, t.Dormant, t.Held)
	for _, c := range t.Chains {
		fmt.Fprintf(h, "\n%q %t %v", c.Name, c.Inline, c.Base)
		for _, r := range c.Rules {
			fmt.Fprintf(h, "\n\t%t %d %p %q %s", r.Conntrack, ignoreOf(r), OwnerOf(Ref{t, c, r}), setsOf(r), tailKey(r, 0))
		}
	}
	return tableKey(h.Sum(nil))
}

// recall fills in the cases of the tables that the cache knows, and takes their chains
// off the agenda.
func (c *Cache) recall(a *auditor, keys map[*ruleset.Table]tableKey) (reused int) {
	first := 0
	for _, t := range a.rs.Tables {
		if known, ok := c.cases[keys[t]]; ok {
			move := c.mover(known.table, t, a.rs)
			for i, judged := range known.cases {
				judged.finding, judged.recalled = judged.finding.moved(move), true
				a.cases[first+i], a.gone[first+i] = judged, judged.gone
			}
			reused++
		}
		first += countRules(t)
	}
	return reused
}

func (c *Cache) remember(a *auditor, keys map[*ruleset.Table]tableKey) {
	c.tables, c.cases = a.rs.Tables, map[tableKey]cachedTable{}
	first := 0
	for _, t := range a.rs.Tables {
		cases := a.cases[first : first+countRules(t)]
		for i := range cases {
			cases[i].gone = a.gone[first+i]
		}
		if !slices.ContainsFunc(cases, func(judged ruleCase) bool { return judged.finding != nil && dependsOnAll(judged.finding) }) {
			c.cases[keys[t]] = cachedTable{t, cases}
		}
		first += len(cases)
	}
}

func countRules(t *ruleset.Table) (n int) {
	for _, c := range t.Chains {
		n += len(c.Rules)
	}
	return n
}

// mover turns references into the last ruleset into ones into rs. A finding refers to
// another table only if its key covers all tables, in order.
func (c *Cache) mover(from, to *ruleset.Table, rs *ruleset.Ruleset) func(Ref) Ref {
	chains := map[*ruleset.Chain]*ruleset.Chain{}
	rules := map[*ruleset.Rule]*ruleset.Rule{}
	return func(old Ref) Ref {
		table := to
		if old.Table != from {
			table = rs.Tables[slices.Index(c.tables, old.Table)]
		}
		if chains[old.Chain] == nil {
			for i, chain := range old.Table.Chains {
				chains[chain] = table.Chains[i]
				for j, r := range chain.Rules {
					rules[r] = table.Chains[i].Rules[j]
				}
			}
		}
		return Ref{table, chains[old.Chain], rules[old.Rule]}
	}
}

// moved is a copy of f with all its references moved.
func (f *Finding) moved(move func(Ref) Ref) *Finding {
	if f == nil {
		return nil
	}
	moved := *f
	moved.Ref, moved.Causes, moved.Needs = move(f.Ref), slices.Clone(f.Causes), slices.Clone(f.Needs)
	for _, refs := range [][]Ref{moved.Causes, moved.Needs} {
		for i := range refs {
			refs[i] = move(refs[i])
		}
	}
	for _, ref := range []**Ref{&moved.Conflict, &moved.MoveAbove, &moved.Decider, &moved.Via} {
		if *ref != nil {
			*ref = new(move(**ref))
		}
	}
	return &moved
}
