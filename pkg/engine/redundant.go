package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
)

// findRedundant judges the live rules from the last one up, each against what is left.
// Notes are left: nobody is asked to delete them.
func (a *auditor) findRedundant() {
	q, turn := newSearch(a.ctx, a.opt), 0
	for _, r := range slices.Backward(a.today.rules) {
		judged := &a.cases[r.id]
		if a.ctx.Err() != nil {
			return
		}
		if !judged.live || judged.finding != nil || len(r.stages) > 0 {
			continue
		}
		if q.begin(a.gone).matters(a.today, r) {
			judged.undecided = judged.undecided || q.exhausted
			continue
		}
		f := a.explainRedundant(q, r)
		judged.undecided = judged.undecided || q.exhausted
		if f == nil {
			continue
		}
		turn++
		judged.finding, judged.turn = f, turn
		a.settle(q, r, f, q.matters)
		a.gone[r.id] = f.Severity > Note
		a.remove(r)
	}
}

// matters looks for a packet whose outcome changes when r is deleted.
func (q *search) matters(p *program, r *rule) bool {
	if len(r.stages) > 0 {
		return q.reaches(p, r.beginning())
	}
	return slices.ContainsFunc(r.entry(), func(c *clause) bool {
		return q.onSomeRoute(p, r.chain, c.box, func(rt route) bool {
			return (&race{search: q, route: rt, twins: oneProgram{}}).withAndWithout(c)
		})
	})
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
	if !q.begin(a.gone).reaches(a.today, r.matches()) || q.exhausted {
		return nil
	}
	heirs, byPolicy := a.findHeirs(q, r, f)
	if q.exhausted {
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
				if own == heir || !news || !run.plausible(p) {
					return false
				}
				byPolicy = byPolicy || policy
				heirs = append(heirs, heir)
				if f.Example == nil {
					f.Example, f.Decider = q.example(rt.root, anyPacket, rt.appendTo(p.conditions())), &heir.ref
				}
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
