package engine

import (
	"cmp"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// sieve is one pass over the conditions. It applies those that need no choice,
// drops those that cannot fail, and leaves the rest in the search's scratch.
type sieve struct {
	q    *search
	box  space.Box
	base int
	// dirty is the fields written, and live the fields read, by the conditions kept
	// so far. Those are later in time than the one at hand.
	dirty, live fields
	// narrowed says that box has shrunk since some kept condition was looked at.
	narrowed bool
	// slabs is obstacles that cover box in all dimensions but one.
	slabs []slab
	// returned is the chains that the packet comes back from in the state that box describes.
	returned []*chain
	// cut is the obstacle with the largest share of box.
	cut   *clause
	share float64
}

type slab struct {
	term space.Term
	arm  *arm
}

// narrowAll applies all matches, in the fields that nothing writes after them.
func (s *sieve) narrowAll(conditions []condition) bool {
	var dirty fields
	for _, c := range conditions {
		if c.kind == matches && !s.narrow(forget(c.clause.box, dirty)) {
			return false
		}
		dirty |= c.writes()
	}
	return true
}

// run reports false if no packet can meet the conditions.
func (s *sieve) run(conditions []condition) bool {
	// Narrow first, so that the index returns fewer rules.
	if !s.narrowAll(conditions) {
		return false
	}
	s.slabs = s.q.slabs[:0]
	s.narrowed = false
	s.q.dodger.note(s.box)
	for _, c := range conditions {
		if !s.take(c) {
			return false
		}
	}
	ok := s.removeSlabs()
	s.q.dodger.note(s.box)
	return ok
}

func (s *sieve) narrow(to space.Box) (ok bool) {
	if !to.Contains(s.box) {
		s.narrowed = true
		s.box, ok = s.box.Intersect(to)
		return ok
	}
	return true
}

// known is what box says about the packet at the time of the condition at hand,
// if that may itself write the given fields.
func (s *sieve) known(writes fields) space.Box { return forget(s.box, s.dirty|writes) }

func (s *sieve) keep(c condition, reads fields) bool {
	s.q.scratch = append(s.q.scratch, c)
	s.dirty |= c.writes()
	s.live |= reads
	return true
}

// noticed reports whether anything later depends on the given fields.
func (s *sieve) noticed(writes fields) bool { return writes&(s.live|fieldsIn(s.box)) != 0 }

func (s *sieve) take(c condition) bool {
	switch c.kind {
	case matches:
		if c.clause.reads&s.dirty != 0 {
			return s.keep(c, c.clause.reads)
		}
		if c.clause.rule != nil {
			s.q.fired = append(s.q.fired, c.clause.rule)
		}
		return s.narrow(c.clause.box)
	case avoids:
		return !s.known(0).Overlaps(c.clause.box) || s.takeObstacle(c.clause)
	case survivesJump:
		return !s.known(0).Overlaps(c.clause.box) || s.takeJump(c.clause)
	case survivesRule:
		return s.takeWriter(c.clause.rule)
	case undergoes:
		return s.takeEffect(c)
	case misses, passes, outlives:
		return s.takeRules(c)
	case returns:
		return s.takeReturn(c.stretch.chain)
	}
	return s.keep(c, ^fields(0))
}

// takeObstacle takes a box that overlaps what is known and must be avoided.
func (s *sieve) takeObstacle(c *clause) bool {
	// A probe leaves the unknowns open, and so would meet their rules all the same.
	if c.reads&unknownFields == 0 {
		if s.q.patience -= 1 + weight(c.box)/64; s.q.patience < 0 {
			return false
		}
	}
	if c.reads&s.dirty != 0 {
		return s.keep(is(avoids, c), c.reads)
	}
	s.q.overhang = s.box.Overhang(c.box, s.q.overhang[:0])
	switch len(s.q.overhang) {
	case 0:
		s.q.blame(c.arm)
		return false
	case 1:
		s.slabs = append(s.slabs, slab{s.q.overhang[0], c.arm})
		s.live |= c.reads
		return true
	}
	if share := s.box.RoughShare(s.q.overhang); s.cut == nil || share > s.share {
		s.cut, s.share = c, share
	}
	return s.keep(is(avoids, c), c.reads)
}

// removeSlabs takes all slabs away at once: one by one, a long blocklist would cost
// quadratic time.
func (s *sieve) removeSlabs() bool {
	if s.q.slabs = s.slabs; len(s.slabs) == 0 {
		return true
	}
	slices.SortStableFunc(s.slabs, func(a, b slab) int { return cmp.Compare(a.term.Dim, b.term.Dim) })
	var left space.Box
	for slabs := s.slabs; len(slabs) > 0; {
		dim, n := slabs[0].term.Dim, 1
		for n < len(slabs) && slabs[n].term.Dim == dim {
			n++
		}
		set := s.box.Get(dim).Subtract(s.unite(slabs[:n]))
		if len(set) == 0 {
			return false
		}
		left, slabs = append(left, space.Term{Dim: dim, Set: set}), slabs[n:]
	}
	s.box, _ = s.box.Intersect(left)
	s.narrowed = true
	return true
}

func (s *sieve) unite(slabs []slab) space.Set {
	var taken []space.Interval
	for _, sl := range slabs {
		s.q.blame(sl.arm)
		if s.q.steps += 1 + len(sl.term.Set)/16; len(slabs) == 1 {
			return sl.term.Set
		}
		taken = append(taken, sl.term.Set...)
	}
	return space.Normalize(taken)
}

// takeJump takes a jump that overlaps what is known, to a chain that writes nothing.
func (s *sieve) takeJump(c *clause) bool {
	if c.box.Contains(s.known(0)) {
		s.live |= c.reads
		return s.takeReturn(c.arm.target)
	}
	s.q.patience--
	return s.q.patience >= 0 && s.keep(is(survivesJump, c), ^fields(0))
}

// takeWriter takes a rule that changes the packet, itself or by a jump.
func (s *sieve) takeWriter(r *rule) bool {
	known := s.known(r.writes)
	at := slices.IndexFunc(r.entry(), func(c *clause) bool { return c.box.Overlaps(known) })
	s.q.spend(len(r.entry()))
	if at < 0 || !s.noticed(r.writes) && r.harmless() {
		s.returned = nil
		return true
	}
	s.q.patience--
	return s.q.patience >= 0 && s.keep(is(survivesRule, r.entry()[at]), ^fields(0))
}

// harmless reports whether every packet can get past the rule.
func (r *rule) harmless() bool {
	return r.mayFail || !slices.ContainsFunc(r.arms, func(a *arm) bool {
		return a.kind != ruleset.Continue && (a.kind != ruleset.Jump || a.target.decides)
	})
}

func (s *sieve) takeEffect(c condition) (ok bool) {
	e := c.stretch.effect
	switch {
	case !s.noticed(e.writes):
		s.returned = nil
		return true
	case e.writes&(s.live|s.dirty) != 0:
		return s.keep(c, 0)
	}
	s.q.dodger.note(s.box)
	s.box, ok = e.before(s.box)
	s.narrowed, s.returned = true, nil
	return ok
}

// seen reports whether the packet, in the same state, is already bound to come back from c.
func (s *sieve) seen(c *chain) bool {
	if s.dirty&c.reads != 0 {
		return false
	}
	if slices.Contains(s.returned, c) {
		return true
	}
	if len(s.returned) < maxRemembered {
		s.returned = append(s.returned, c)
	}
	return false
}

const maxRemembered = 64

// takeReturn goes straight into a chain that has only one way out.
func (s *sieve) takeReturn(c *chain) bool {
	if !c.decides && !s.noticed(c.writes) {
		s.returned = nil
		return true
	}
	if !s.q.spend(1) || c.writes == 0 && s.seen(c) {
		return true
	}
	ways := 0
	var only *clause
	s.q.findExit(c, s.known(c.writes), func(exit *clause) bool {
		ways, only = ways+1, exit
		return ways > 1
	})
	if ways > 1 {
		return s.keep(overAll(returns, c), ^fields(0))
	}
	for _, step := range leaving(c, only) {
		if !s.take(step) {
			return false
		}
	}
	return true
}

// takeRules takes a run of rules, as far as they overlap what is known.
func (s *sieve) takeRules(c condition) bool {
	run, inOrder := c.stretch, c.writes() != 0
	if s.q.unobstructed && !inOrder {
		return true
	}
	entries := run.chain.entries
	known, from, to := s.known(c.writes()), run.chain.firstEntry[run.from], run.chain.firstEntry[run.to]
	var found []*clause
	var last *rule
	looked := 0
	blocks := func(i int) bool {
		entry, r := entries[i], entries[i].rule
		if s.q.steps++; s.q.dodger.dodges(entry) {
			return false
		}
		// Rules that are passed over try the patience too, only less.
		if looked++; looked%8 == 0 {
			s.q.patience--
		}
		switch {
		case s.q.patience < 0:
			return true
		case r == run.skip || s.q.isGone(r):
			return false
		case c.kind == misses:
			return !s.takeMissed(entry, run.treatmentOf(entry))
		case r == last && (entry.arm == nil || r.writes != 0):
			return false
		}
		last = r
		if inOrder && !r.steady() {
			found = append(found, entry)
			return false
		}
		return !s.takeRule(c, entry)
	}
	if s.q.near.Find(run.indexFor(c.kind), known, from, to, blocks) {
		return false
	}
	for _, entry := range slices.Backward(found) {
		if !s.takeRule(c, entry) {
			return false
		}
	}
	return true
}

// takeMissed takes one entry of a run that a walk has gone past.
func (s *sieve) takeMissed(entry *clause, how treatment) bool {
	if how == followed {
		return s.takeObstacle(entry)
	}
	return how == repeated || !entry.arm.target.decides || s.takeJump(entry)
}

// steady reports whether a rule does the same wherever in its chain the packet meets it.
func (r *rule) steady() bool { return r.writes == 0 && r.reads&r.chain.writes == 0 }

// takeRule takes one entry of a run that the packet passes or outlives.
func (s *sieve) takeRule(run condition, entry *clause) bool {
	r, ignoring := entry.rule, run.stretch.ignoring
	if r.writes != 0 {
		return ignoring != 0 || s.takeWriter(r)
	}
	if r.mayFail {
		return true
	}
	tests := []*clause{entry}
	if entry.arm == nil {
		tests = r.testsAt(len(r.stages))
	}
	for _, test := range tests {
		switch a := test.arm; {
		case test.reads&ignoring != 0:
		case a.kind == ruleset.Jump:
			if a.target.decides && a.target.reads&ignoring == 0 && !s.take(is(survivesJump, test)) {
				return false
			}
		case a.kind == ruleset.Return && run.kind == outlives:
		case s.q.heeds(a) && !s.take(is(avoids, test)):
			return false
		}
	}
	return true
}
