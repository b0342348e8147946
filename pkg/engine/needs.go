package engine

import (
	"slices"
	"sync"
)

// findNeeds finds, for each redundant rule, the findings that must go with it.
func (a *auditor) findNeeds() {
	// Each search gets a list of deleted rules, and hands it back empty.
	lists := sync.Pool{New: func() any { return new(make([]bool, len(a.cases))) }}
	redundant := a.rulesWhere(func(c ruleCase) bool { return c.turn > 0 && (!c.standsAlone || a.doubts != 0) })
	inParallel(a.ctx, a.opt, redundant, func(q *search, r *rule) {
		deleted := lists.Get().(*[]bool)
		defer lists.Put(deleted)
		judged := &a.cases[r.id]
		group, ok := a.groupOf(q, r, *deleted)
		judged.undecided = judged.undecided || !ok
		slices.SortFunc(group, func(x, y *rule) int { return x.id - y.id })
		for _, other := range group {
			if other != r {
				judged.finding.Needs = append(judged.finding.Needs, other.ref)
			}
		}
	})
}

// groupOf grows a group of findings around r until deleting just that group from the
// original is safe. It deletes the members in the order in which they were judged.
// Where one matters, the packet that shows it has met a rule that was gone at that
// member's turn, and that rule joins the group.
func (a *auditor) groupOf(q *search, r *rule, deleted []bool) (group []*rule, ok bool) {
	p, candidates := a.today, a.gone
	if a.removed[r.id] {
		p, candidates = a.under(doubtAll), a.removed
	}
	turn := func(r *rule) int { return a.cases[r.id].turn }
	group = []*rule{r}
	defer func() {
		for _, member := range group {
			deleted[member.id] = false
		}
	}()
	for at := 0; at < len(group); {
		member := group[at]
		if turn(member) == 0 || !q.begin(deleted).matters(p, p.rules[member.id]) {
			deleted[member.id] = true
			at++
			continue
		}
		size := len(group)
		for _, met := range q.fired {
			if met.id < 0 {
				continue
			}
			if met = a.today.rules[met.id]; candidates[met.id] && turn(met) < turn(member) && !slices.Contains(group, met) {
				place, _ := slices.BinarySearchFunc(group, turn(met), func(r *rule, t int) int { return turn(r) - t })
				group, at = slices.Insert(group, place, met), min(at, place)
			}
		}
		if q.exhausted || len(group) == size {
			return group, false
		}
		for _, later := range group[at:] {
			deleted[later.id] = false
		}
	}
	return group, true
}
