package engine

import (
	"cmp"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// findOverridden finds the accepts whose every packet another base chain drops.
func (a *auditor) findOverridden() {
	accepts := slices.DeleteFunc(a.rulesWhere(func(c ruleCase) bool { return c.live }), func(r *rule) bool { return !a.hooks.mayOverride(r) })
	inParallel(a.ctx, a.opt, accepts, func(q *search, r *rule) {
		judged := &a.cases[r.id]
		survives := func() bool { return q.getsThrough(a.today, a.hooks, r) }
		if q.begin(nil); survives() {
			judged.undecided = q.exhausted
			return
		}
		f := &Finding{Kind: Overridden, Severity: Error, Ref: r.ref}
		cover, _ := q.smallCover(nil, r, survives, func(taker *arm) bool { return taker.rule == nil || !a.gone[taker.rule.id] })
		f.Causes = refsOf(slices.DeleteFunc(cover, func(taker *arm) bool {
			// The verdicts that lead the packet to r are no causes.
			return !refuses(taker.kind) || taker.rule != nil && slices.Equal(taker.rule.chain.bases, r.chain.bases)
		}))
		if len(f.Causes) == 1 {
			f.Decider = &f.Causes[0]
		}
		f.Example = q.begin(nil).exampleOf(a.today, r)
		a.settle(q, r, f, true, func(p *program, same *rule) bool { return q.getsThrough(p, newHookOrder(p), same) })
		judged.finding = f
	})
}

// getsThrough looks for a packet that r accepts and that no base chain of the hook drops.
func (q *search) getsThrough(p *program, hooks hookOrder, r *rule) bool {
	return slices.ContainsFunc(r.matches(), func(c *clause) bool {
		return q.findRoute(p, r.chain, c.box, func(rt route) bool {
			return rt.root.policy == nil || slices.ContainsFunc(hooks[rt.root], func(around surroundings) bool {
				conditions := rt.appendTo(appendReaching(slices.Clone(around.after), c, passes))
				return q.satisfy(around.version, append(conditions, around.before...))
			})
		})
	})
}

// hookOrder gives, for each filtering base chain, its surroundings in each IP version.
type hookOrder map[*chain][]surroundings

// surroundings is what a packet must get through at a hook besides one base chain.
type surroundings struct {
	version       space.Box
	before, after []condition
	opposed       bool
}

// unopposed reports whether no other base chain can drop what base accepts.
func (h hookOrder) unopposed(base *chain) bool {
	return !slices.ContainsFunc(h[base], func(s surroundings) bool { return s.opposed })
}

// mayOverride reports whether r is an accept that another base chain could undo, on
// whichever hook it runs.
func (h hookOrder) mayOverride(r *rule) bool {
	return len(r.arms) == 1 && r.arms[0].kind == ruleset.Accept && len(r.chain.bases) > 0 &&
		!slices.ContainsFunc(r.chain.bases, h.unopposed)
}

func baseOf(c *chain) *ruleset.Base { return c.ref.Chain.Base }

func newHookOrder(p *program) hookOrder {
	type place struct {
		hook    ruleset.Hook
		version uint64
	}
	peers := map[place][]*chain{}
	var natWrites fields
	for _, c := range p.chains {
		switch {
		case c.policy == nil || baseOf(c).Hook == ruleset.Ingress:
		case baseOf(c).Type == "nat":
			// These see only the first packet of a connection, at the kernel's own priority.
			natWrites |= c.writes
		default:
			for _, version := range versionsOf(c.ref.Table).list() {
				at := place{baseOf(c).Hook, version}
				peers[at] = append(peers[at], c)
			}
		}
	}
	order := hookOrder{}
	for _, c := range p.chains {
		for _, version := range versionsOf(c.ref.Table).list() {
			if c.policy != nil {
				if all := peers[place{baseOf(c).Hook, version}]; slices.Contains(all, c) {
					order[c] = append(order[c], surround(c, all, version, natWrites))
				}
			}
		}
	}
	return order
}

// surround lists the conditions around own, the latest first. Chains of equal priority
// run in an order that no listing shows, so if one of them writes, none but own is
// relied on.
func surround(own *chain, peers []*chain, version uint64, natWrites fields) surroundings {
	s := surroundings{version: anyPacket.With(ruleset.Version, space.Of(version))}
	peers = slices.SortedStableFunc(slices.Values(peers), func(a, b *chain) int {
		return cmp.Compare(baseOf(b).Priority, baseOf(a).Priority)
	})
	list := &s.after
	later := baseOf(peers[0]).Priority
	for _, c := range peers {
		base := baseOf(c)
		unordered := unorderedWrites(peers, base.Priority)
		*list = append(*list, applying(scramble(unordered|kernelWrites(base.Hook, base.Priority, later, natWrites))))
		switch {
		case c == own:
			list = &s.before
			*list = append(*list, applying(scramble(unordered)))
		case unordered == 0:
			*list = append(*list, overAll(cleared, c))
			s.opposed = s.opposed || c.decides || refuses(c.policy.kind)
		}
		later = base.Priority
	}
	return s
}

// unorderedWrites is the exact fields that the chains of one priority write, if there
// are several.
func unorderedWrites(peers []*chain, priority int) (writes fields) {
	tied := 0
	for _, c := range peers {
		if baseOf(c).Priority == priority {
			tied++
			writes |= c.writes | c.requeues
		}
	}
	if tied == 1 {
		return 0
	}
	return writes &^ unknownFields
}

// kernelWrites is what may change in a packet between two priorities of a hook, both
// included. Whether or not this ruleset has NAT rules, the host may.
func kernelWrites(hook ruleset.Hook, from, to int, natWrites fields) fields {
	// Equal opaque texts in two tables may name different sets.
	changed := unknownFields
	crosses := func(priority int) bool { return from <= priority && priority <= to }
	early := hook == ruleset.Prerouting || hook == ruleset.Output
	nat := natWrites | fieldsOf(ruleset.DNAT, ruleset.SNAT)
	if early && crosses(priorityDefrag) {
		changed |= writableFields
	}
	if early && crosses(priorityConntrack) {
		changed |= conntrackFields
	}
	if early && crosses(priorityDstNAT) {
		changed |= nat | fieldsOf(ruleset.Dst4, ruleset.Dst6, ruleset.DstPort)
	}
	if !early && hook != ruleset.Forward && crosses(prioritySrcNAT) {
		changed |= nat | fieldsOf(ruleset.Src4, ruleset.Src6, ruleset.SrcPort)
	}
	if hook == ruleset.Output && from != to {
		changed |= fieldsOf(ruleset.OutIface, ruleset.OutIndex)
	}
	return changed
}
