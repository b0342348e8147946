package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// turnsAtOnce is the number of rules that are judged side by side.
const turnsAtOnce = 256

// findRedundant judges the live rules from the last one up, each against what is left.
// Notes are left: nobody is asked to delete them.
//
// A batch of rules is judged in parallel, as if each were the first. A verdict stands
// unless a rule that has gone since shares a packet with its rule.
func (a *auditor) findRedundant() {
	rules := a.rulesWhere(func(c ruleCase) bool { return c.live && c.finding == nil })
	rules = slices.DeleteFunc(rules, func(r *rule) bool { return len(r.stages) > 0 })
	slices.Reverse(rules)
	a.progress(len(a.cases) - len(rules))
	q, turn := newSearch(a.ctx, a.opt), 0
	for batch := range slices.Chunk(rules, turnsAtOnce) {
		verdicts := make([]ruleCase, len(batch))
		inParallel(a.ctx, a.opt, indexes(len(batch)), func(q *search, i int) { verdicts[i] = a.judge(q, batch[i]) })
		if a.ctx.Err() != nil {
			return
		}
		a.progress(len(batch))
		var changed space.Region
		jumps := 0
		for i, r := range batch {
			packets := a.concerns(r)
			// What is left of a chain tells whether a return ends it.
			if changed.Overlaps(packets) || len(changed) > 0 && r.chain.hasExits {
				verdicts[i] = a.judge(q, r)
			}
			judged := &a.cases[r.id]
			*judged, judged.undecided = verdicts[i], judged.undecided || verdicts[i].undecided
			if f := judged.finding; f != nil {
				turn++
				judged.turn, a.gone[r.id] = turn, f.Severity > Note
				if a.remove(r); a.gone[r.id] {
					changed = append(changed, packets)
					if f.Reason == IdleJump {
						jumps++
					}
				}
			}
		}
		// Thousands of repeated jumps would each look at all the others. A rule that is
		// gone but not removable stays in sight, for the proofs that others are removable.
		if jumps > turnsAtOnce/2 {
			a.hiding = true
			defer a.today.hide(a.removed)()
		}
	}
}

// concerns holds the packets that r can act on, today or under any doubt, wherever on
// their way they are looked at.
func (a *auditor) concerns(r *rule) space.Box {
	wary := a.under(doubtAll)
	region := regionOf(r.matches())
	if same := wary.rules[r.id]; same != nil && same != r {
		region = append(region, regionOf(same.beginning())...)
	}
	return forget(hullOf(region), wary.written|a.today.written)
}

// judge asks whether a live rule is redundant, and changes nothing.
func (a *auditor) judge(q *search, r *rule) ruleCase {
	if entry := r.entry(); len(entry) == 1 {
		q.near.Focus(r.chain.index, entry[0].box)
	}
	if q.begin(a.gone); len(r.arms) == 1 && ends(r.arms[0].kind) {
		q.judged = r.arms[0]
	}
	if q.matters(a.today, r) {
		return ruleCase{live: true, undecided: q.exhausted}
	}
	judged := ruleCase{live: true, standsAlone: !q.missed && !a.hiding}
	judged.finding = a.explainRedundant(q, r)
	if judged.undecided = q.exhausted; judged.finding != nil {
		a.settle(q, r, judged.finding, judged.standsAlone, q.matters)
	}
	return judged
}

// matters looks for a packet whose outcome changes when r is deleted.
func (q *search) matters(p *program, r *rule) bool {
	if len(r.stages) > 0 {
		return q.reaches(p, r.beginning())
	}
	find := q.onSomeRoute
	if q.excuse != nil {
		// Only a real route's packet says which rules must go.
		find = q.findRoute
	}
	differs := func(c *clause) bool {
		return find(p, r.chain, c.box, func(rt route) bool {
			return (&race{search: q, route: rt, twins: oneProgram{}}).withAndWithout(c)
		})
	}
	// Most rules matter to a packet that takes no detour, and such paths are few.
	q.direct, q.detoured = true, false
	found := slices.ContainsFunc(r.entry(), differs)
	q.direct = false
	return found || q.detoured && slices.ContainsFunc(r.entry(), differs)
}

// withAndWithout races the packets that match a clause against themselves without
// its rule. Once the two meet again the race is won: should they come to the rule a
// second time, that is another route's race.
func (r *race) withAndWithout(c *clause) bool {
	at := r.route.start(c.rule.chain, c.rule.pos)
	without := at.nextRule()
	without.skip = c.rule
	p, ok := path{box: r.route.box}.and(upTo(passes, c.rule.chain, c.rule.pos)).matching(c)
	return ok && r.differs(at.fire(c), without, p)
}

// explainRedundant finds who takes over from a rule that does not matter. It returns
// nil if the rule lies behind a jump that is gone, or if the budget runs out.
func (a *auditor) explainRedundant(q *search, r *rule) *Finding {
	f := &Finding{Kind: Redundant, Reason: LaterRules, Severity: Warning, Ref: r.ref}
	heirs, byPolicy := a.findHeirs(q, r, f)
	if len(heirs) == 0 && !q.reaches(a.today, r.matches()) || q.exhausted {
		return nil
	}
	f.Causes = refsOf(heirs)
	switch {
	case r.idle() || leadsToCounter(r):
		f.Reason, f.Severity = OnlyCounts, Note
	case len(r.arms) == 1 && r.arms[0].kind == ruleset.Return && a.endsChain(r):
		f.Reason, f.Severity = EndsChain, Note
	case byPolicy:
		f.Reason, f.Severity = SamePolicy, Note
	case len(heirs) == 0:
		f.Reason = IdleJump
		f.Causes = a.earlierJump(r)
	}
	return f
}

// findHeirs lists the verdicts that give r's packets the same outcome without it,
// and fills in the finding's example.
func (a *auditor) findHeirs(q *search, r *rule, f *Finding) (heirs []*arm, byPolicy bool) {
	q.begin(a.gone)
	for _, c := range r.entry() {
		q.findRoute(a.today, r.chain, c.box, func(rt route) bool {
			run := &race{search: q, route: rt, twins: oneProgram{}}
			run.agreed = func(own, heir *arm, p path) bool {
				policy := own.rule == nil || heir.rule == nil
				news := policy && !byPolicy || len(heirs) < maxCauses && !slices.Contains(heirs, heir)
				switch {
				case own == heir || !news:
					return false
				case f.Example == nil:
					if f.Example = q.example(rt.root, rt.packets(), rt.appendTo(p.conditions())); f.Example == nil {
						return false
					}
					f.Decider = &heir.ref
				case !run.plausible(p):
					return false
				}
				byPolicy = byPolicy || policy
				heirs = append(heirs, heir)
				return false
			}
			run.withAndWithout(c)
			return false
		})
	}
	return byOverlap(r, heirs), byPolicy
}

// leadsToCounter reports whether r is a jump to accounting rules, and to no verdict.
func leadsToCounter(r *rule) bool {
	counts := false
	for _, a := range r.arms {
		if a.target == nil || a.target.decides {
			return false
		}
		for c := range a.target.reachable() {
			counts = counts || slices.ContainsFunc(c.rules, (*rule).idle)
		}
	}
	return counts
}

func (a *auditor) endsChain(r *rule) bool {
	return !slices.ContainsFunc(r.chain.rules[r.pos+1:], func(later *rule) bool { return !a.gone[later.id] })
}

// earlierJump is the rule that has already sent r's packets to the same chain, if any.
func (a *auditor) earlierJump(r *rule) []Ref {
	for _, own := range r.arms {
		if own.target == nil {
			continue
		}
		for _, hop := range own.target.callers {
			if hop.rule.chain == r.chain && hop.rule.pos < r.pos && !a.gone[hop.rule.id] && regionOf(own.tests).Overlaps(hop.box) {
				return []Ref{hop.rule.ref}
			}
		}
	}
	return nil
}
