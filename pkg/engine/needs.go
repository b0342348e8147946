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
		member, size := group[at], len(group)
		// All members with an earlier turn are deleted by now, so a rule that is met is none.
		q.begin(deleted).excuse = func() bool {
			before := len(group)
			for _, met := range q.fired {
				if met.id >= 0 && candidates[met.id] && !deleted[met.id] && turn(met) < turn(member) {
					group, deleted[met.id] = append(group, a.today.rules[met.id]), true
				}
			}
			if len(group) > before {
				q.steps, q.nextPoll = 0, 0
			}
			// The search may still be below a jump that has just joined. It is run again anyway.
			return len(group) > size
		}
		if turn(member) > 0 && q.matters(p, p.rules[member.id]) && len(group) == size {
			return group, false
		}
		if len(group) == size {
			deleted[member.id] = true
			at++
			continue
		}
		earliest := turn(slices.MinFunc(group[size:], func(x, y *rule) int { return turn(x) - turn(y) }))
		slices.SortStableFunc(group, func(x, y *rule) int { return turn(x) - turn(y) })
		at = slices.IndexFunc(group, func(r *rule) bool { return turn(r) >= earliest })
		for _, later := range group[at:] {
			deleted[later.id] = false
		}
	}
	return group, true
}
