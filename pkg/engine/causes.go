package engine

import (
	"cmp"
	"math"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const (
	// maxCauses bounds the lists of causes that only illustrate a finding.
	maxCauses = 8
	// A cover of up to maxMinimised verdicts is cut down until none can be spared.
	maxMinimised = 24
)

// smallCover picks, from the verdicts that among selects, a few that are enough to
// make a question's answer no, the largest overlap with r first. It reports false if
// all of them together are not enough.
func (q *search) smallCover(gone []bool, r *rule, possible func() bool, among func(*arm) bool) ([]*arm, bool) {
	q.begin(gone)
	q.obstructs, q.blaming = among, true
	if possible() {
		return nil, false
	}
	cover := byOverlap(r, slices.DeleteFunc(slices.Clone(q.blamed), func(a *arm) bool { return a.kind == ruleset.Jump }))
	enough := func(some []*arm) bool {
		chosen := make(map[*arm]bool, len(some))
		for _, a := range some {
			chosen[a] = true
		}
		q.begin(gone).obstructs = func(a *arm) bool { return chosen[a] }
		return !possible()
	}
	for n := 1; n < len(cover); n *= 2 {
		if enough(cover[:n]) {
			cover = cover[:n]
		}
	}
	if len(cover) <= maxMinimised {
		for i := len(cover) - 1; i >= 0 && len(cover) > 1; i-- {
			if rest := slices.Delete(slices.Clone(cover), i, i+1); enough(rest) {
				cover = rest
			}
		}
	}
	return cover, true
}

// byOverlap lists each verdict once, by its share of r's match and then in rule order.
func byOverlap(r *rule, arms []*arm) []*arm {
	shares := make(map[*arm]float64, len(arms))
	arms = slices.DeleteFunc(arms, func(a *arm) bool {
		_, seen := shares[a]
		if !seen {
			shares[a] = shareOf(r, a)
		}
		return seen
	})
	order := func(a *arm) int {
		if a.rule == nil {
			return math.MaxInt
		}
		return a.rule.id
	}
	slices.SortStableFunc(arms, func(a, b *arm) int {
		return cmp.Or(cmp.Compare(shares[b], shares[a]), cmp.Compare(order(a), order(b)))
	})
	return arms
}

func shareOf(r *rule, a *arm) (share float64) {
	own := r.matches()
	for _, c := range own[:min(len(own), maxMinimised)] {
		for _, test := range a.tests {
			share += c.box.Share(test.box)
		}
	}
	return share
}

func refsOf(arms []*arm) []Ref {
	var refs []Ref
	seen := make(map[Ref]bool, len(arms))
	for _, a := range arms {
		if !seen[a.ref] {
			seen[a.ref] = true
			refs = append(refs, a.ref)
		}
	}
	return refs
}

// taking is a packet that an earlier verdict takes from a rule.
type taking struct {
	taker *arm
	// via is the taker, or the jump to it in a chain on the way to the rule.
	via     *rule
	example *Packet
}

// takenHow says which packets count as taken from a rule.
type takenHow int

const (
	// ordinaryTaken: ordinary ones that match it, with no unknown match, ban or set having a say.
	ordinaryTaken takenHow = iota
	// matchingTaken: any that match it when they are taken.
	matchingTaken
	// anyPacketTaken: any that match it in the fields that no rule writes.
	anyPacketTaken
)

// findTaker looks for the earliest wanted verdict that takes a packet from r.
func (q *search) findTaker(p *program, r *rule, how takenHow, wanted func(*arm) bool) (found *taking) {
	for _, own := range r.matches() {
		q.findRoute(p, r.chain, own.box, func(rt route) bool {
			t := takerSearch{search: q, program: p, strict: how == ordinaryTaken, wanted: wanted, box: rt.box, searched: map[*chain]int{}}
			if both, ok := rt.box.Intersect(own.box); ok && r.ownWrites == 0 && how != anyPacketTaken {
				t.box = both
			}
			if how == ordinaryTaken {
				t.box = ordinary(t.box)
			}
			hops := append([]*clause{own}, rt.hops...)
			for level := len(hops) - 1; level >= 0 && found == nil; level-- {
				rt.hops = hops[level+1:]
				found = t.in(hops[level].rule.chain, hops[level].rule.pos, rt, nil)
			}
			return found != nil
		})
		if found != nil || q.exhausted {
			break
		}
	}
	return found
}

// isLasting reports whether a rule is exact, and no ban or blocklist that comes and goes.
func isLasting(ref Ref) bool {
	m := managerOf(ref)
	return ref.Rule.Exact() && len(setsOf(ref.Rule)) == 0 && (m == nil || m.given != nil)
}

type takerSearch struct {
	*search
	program *program
	strict  bool
	wanted  func(*arm) bool
	box     space.Box
	// searched counts the ways by which each chain has been tried.
	searched map[*chain]int
}

// in searches the first rules of a chain. via is the jump by which the search left
// the way to the shadowed rule, or nil while it is still on that way.
func (t takerSearch) in(c *chain, before int, rt route, via *rule) (found *taking) {
	c.findArm(forget(t.box, t.program.written), 0, before, func(test *clause) bool {
		a, first := test.arm, cmp.Or(via, test.rule)
		leavesChain := a.kind == ruleset.Return || a.kind == ruleset.Goto
		switch {
		case !t.spend(1):
			return true
		case t.strict && !isLasting(test.rule.ref):
			return leavesChain && via != nil
		case (ends(a.kind) || leavesChain) && t.wanted(a) && (ends(a.kind) || via == nil):
			conditions := rt.appendTo(appendReaching(nil, test, passes))
			if example := t.example(rt.root, t.box, conditions); example != nil {
				found = &taking{a, first, example}
			}
		case a.target != nil && a.target.decides && (via != nil || a.kind == ruleset.Jump) && t.searched[a.target] < maxMinimised:
			t.searched[a.target]++
			inner := rt
			inner.hops = append([]*clause{test}, rt.hops...)
			found = t.in(a.target, len(a.target.rules), inner, first)
		}
		return found != nil
	})
	return found
}
