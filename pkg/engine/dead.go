package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// findDead finds the rules that no packet matches, in chains that some packet enters.
func (a *auditor) findDead() {
	entered := make([]bool, len(a.cases))
	inParallel(a.ctx, a.opt, a.today.chains, func(q *search, c *chain) {
		if len(c.rules) > 0 && !a.cases[c.rules[0].id].recalled && q.begin(nil).enters(a.today, c) {
			for _, r := range c.rules {
				entered[r.id] = true
			}
		}
	})
	inParallel(a.ctx, a.opt, a.today.rules, func(q *search, r *rule) {
		defer a.progress(1)
		judged := &a.cases[r.id]
		switch {
		case !entered[r.id]:
		case q.begin(nil).reaches(a.today, r.matches()):
			judged.live, judged.undecided = !q.exhausted, q.exhausted
		default:
			judged.finding = &Finding{Kind: Shadowed, Severity: Warning, Ref: r.ref}
			a.gone[r.id] = len(r.stages) == 0 || !q.begin(nil).reaches(a.today, r.beginning())
		}
	})
}

// explainDead says why each dead rule is dead, and whether it can go.
func (a *auditor) explainDead() {
	dead := a.rulesWhere(func(c ruleCase) bool { return c.finding != nil })
	restore := a.today.hide(a.gone)
	inParallel(a.ctx, a.opt, dead, func(q *search, r *rule) {
		f := a.cases[r.id].finding
		q.begin(nil).unobstructed = true
		if q.reaches(a.today, r.matches()) {
			a.explainShadowed(q, r, f)
		} else {
			a.explainUnmatchable(q, r, f)
		}
		a.settle(q, r, f, true, func(p *program, same *rule) bool {
			if !a.gone[r.id] {
				return q.reaches(p, same.matches())
			}
			return q.reaches(p, same.beginning())
		})
	})
	restore()
	a.loaded = surveyLoaded(a.today)
	for _, r := range dead {
		a.remove(r)
	}
}

// hide takes gone rules that write nothing out of the indexes until restore is called, so
// that judging thousands of equal rules does not look at all of them each time.
func (p *program) hide(gone []bool) (restore func()) {
	whole := map[*chain][2]*space.Index{}
	for _, c := range p.chains {
		if len(c.entries) > turnsAtOnce {
			hidden := func(i int) bool { return gone[c.entries[i].rule.id] && c.entries[i].rule.writes == 0 }
			whole[c] = [2]*space.Index{c.index, c.obstacles}
			c.index, c.obstacles = c.index.Except(hidden), c.obstacles.Except(hidden)
		}
	}
	return func() {
		for c, indexes := range whole {
			c.index, c.obstacles = indexes[0], indexes[1]
		}
	}
}

func (a *auditor) explainUnmatchable(q *search, r *rule, f *Finding) {
	f.Kind = Unmatchable
	atHook := func(ignoring fields) bool {
		return slices.ContainsFunc(r.matches(), func(c *clause) bool { return r.chain.context.Overlaps(forget(c.box, ignoring)) })
	}
	byJumps := func(c *clause) bool {
		return q.begin(nil).findRoute(a.today, r.chain, c.box, func(route) bool { return true })
	}
	var reads, written fields
	for _, c := range r.matches() {
		reads |= c.reads
	}
	for _, base := range r.chain.bases {
		written |= base.writes
	}
	switch {
	case len(r.matches()) == 0:
		f.Reason = ContradictsItself
	case !atHook(fieldsOf(ruleset.Fragment)):
		f.Reason = ContradictsHook
	case !atHook(0):
		f.Reason = NoFragments
	case reads&written != 0 && slices.ContainsFunc(r.matches(), byJumps):
		f.Reason = ContradictsWrites
	default:
		f.Reason = ContradictsJumps
		for _, hop := range r.chain.callers {
			if len(hop.rule.chain.bases) > 0 && len(f.Causes) < maxCauses && !slices.Contains(f.Causes, hop.rule.ref) {
				f.Causes = append(f.Causes, hop.rule.ref)
			}
		}
	}
}

// explainShadowed finds the causes of a shadowed rule, and grades it. It is an error
// if the rules that decide the same do not cover it by themselves, or if a rule that
// decides otherwise is proved to take an ordinary packet from it. Otherwise almost
// every duplicate below "ct state invalid drop" or "iif lo accept" would be one.
func (a *auditor) explainShadowed(q *search, r *rule, f *Finding) {
	alive := func(taker *arm) bool { return a.cases[taker.rule.id].finding == nil }
	agrees := agreesWith(r)
	reached := func() bool { return q.reaches(a.today, r.matches()) }

	cover, agreed := q.smallCover(nil, r, reached, func(taker *arm) bool { return alive(taker) && agrees(taker) })
	var conflict *taking
	if agreed {
		conflict = q.begin(nil).findTaker(a.today, r, ordinaryTaken, func(taker *arm) bool { return alive(taker) && !agrees(taker) })
	} else {
		cover, _ = q.smallCover(nil, r, reached, alive)
		conflict = q.begin(nil).findTaker(a.today, r, matchingTaken, func(taker *arm) bool { return !agrees(taker) && slices.Contains(cover, taker) })
	}

	f.Reason = SameDecision
	shown := conflict
	if conflict != nil {
		f.Conflict, f.MoveAbove = &conflict.taker.ref, &conflict.via.ref
		if !slices.Contains(cover, conflict.taker) {
			// The rules that decide the same may get nothing at all.
			if q.begin(nil).obstructs = func(taker *arm) bool { return taker == conflict.taker }; !reached() {
				cover = nil
			}
			f.Repeats = len(cover) > 0
			cover = byOverlap(r, append(cover, conflict.taker))
		}
	} else {
		shown = q.begin(nil).findTaker(a.today, r, matchingTaken, func(taker *arm) bool { return slices.Contains(cover, taker) })
		for how := matchingTaken; how <= anyPacketTaken && shown == nil; how++ {
			// The cover proves the finding, though other rules take its packets first.
			shown = q.begin(nil).findTaker(a.today, r, how, alive)
		}
		if at := slices.IndexFunc(cover, func(taker *arm) bool { return !agrees(taker) }); at >= 0 {
			f.Conflict = &cover[at].ref
		}
	}
	if f.Conflict != nil {
		f.Severity, f.Reason = Error, OtherDecision
	}
	if shown != nil {
		f.Example, f.Decider = shown.example, &shown.taker.ref
		if shown.via != shown.taker.rule {
			f.Via = &shown.via.ref
		}
	}
	f.Causes = refsOf(cover)
}

// agreesWith tells whether an earlier verdict does with a packet what r would.
func agreesWith(r *rule) func(*arm) bool {
	below := map[*arm]map[*chain]bool{}
	for _, own := range r.arms {
		below[own] = own.target.reachable()
	}
	agrees := func(own, taker *arm) bool {
		switch {
		case own.kind == ruleset.Continue:
			return len(r.stages) == 0
		case own.sameVerdict(taker) || below[own][taker.rule.chain]:
			return true
		}
		return ends(taker.kind) && own.target != nil && own.target.decides && decidesOnly(below[own], taker)
	}
	return func(taker *arm) bool {
		return !slices.ContainsFunc(r.arms, func(own *arm) bool {
			return !agrees(own, taker) && (len(r.arms) == 1 || regionOf(own.tests).Intersect(regionOf(taker.tests)) != nil)
		})
	}
}

func decidesOnly(chains map[*chain]bool, verdict *arm) bool {
	for c := range chains {
		for _, r := range c.rules {
			if slices.ContainsFunc(r.arms, func(a *arm) bool { return ends(a.kind) && !a.sameVerdict(verdict) }) {
				return false
			}
		}
	}
	return true
}

func regionOf(tests []*clause) space.Region {
	region := make(space.Region, len(tests))
	for i, test := range tests {
		region[i] = test.box
	}
	return region
}
