package engine

// A race runs two cursors on the same packets, in step from effect to effect, and
// looks for a packet on which they part.
type race struct {
	*search
	route route
	// twins tells which places and effects correspond.
	twins twins
	// agreed, if set, is told of equal verdicts, and may end the race by returning true.
	agreed func(a, b *arm, p path) bool
	// parted is where the cursors stood when they were found to differ.
	parted [2]cursor
}

// twins relates the two sides of a race.
type twins interface {
	sameEffect(a, b *effect) bool
	// meet gives the next rules, in the cursors' chains, from which on nothing more
	// needs proving. It reports false if there are none.
	meet(a, b cursor) (posA, posB int, ok bool)
}

// oneProgram relates two cursors in the same program.
type oneProgram struct{}

func (oneProgram) sameEffect(a, b *effect) bool {
	return a == b || !a.stateful && !b.stateful && a.key == b.key
}

func (oneProgram) meet(a, b cursor) (int, int, bool) {
	pos := max(a.pos, b.pos)
	return pos, pos, a.chain == b.chain && sameStack(a.stack, b.stack, func(x, y *rule) bool { return x == y })
}

func sameStack(a, b *frame, same func(x, y *rule) bool) bool {
	for a != b {
		if a == nil || b == nil || !same(a.jump, b.jump) {
			return false
		}
		a, b = a.up, b.up
	}
	return true
}

func (r *race) possible(p path) bool { return r.along(r.route, p.conditions()) }

// plausible is possible for a path that is only worth pruning.
func (r *race) plausible(p path) bool {
	fired := len(r.fired)
	defer func() { r.fired = r.fired[:fired] }()
	return r.possible(p)
}

// differs looks for a packet on the path to which the cursors give different outcomes.
func (r *race) differs(a, b cursor, p path) bool { return r.goOn(a, b, p, false) }

// goOn is differs for cursors of which one may just have come back from a chain.
func (r *race) goOn(a, b cursor, p path, cameBack bool) bool {
	if a.stopped() && b.stopped() {
		return r.judge(a, b, p)
	}
	limitA, limitB := len(a.chain.rules), len(b.chain.rules)
	var moveA bool
	switch {
	case a.stopped() || b.stopped():
		moveA = b.stopped()
	case a.step > 0 || b.step > 0:
		moveA = a.step > 0
	default:
		if posA, posB, ok := r.twins.meet(a, b); ok {
			if a.pos == posA && b.pos == posB {
				return false
			}
			moveA, limitA, limitB = a.pos < posA, posA, posB
		} else if depthA, depthB := a.stack.height(), b.stack.height(); depthA != depthB {
			// The deeper one may come back to where the other waits,
			moveA = depthA > depthB
		} else {
			// and the higher one may go to where the other has gone.
			moveA = a.chain.height >= b.chain.height
		}
	}
	// Paths multiply with each chain that comes back, so drop the empty ones there.
	if cameBack && !r.plausible(p) {
		return false
	}
	if moveA {
		return r.move(a, limitA, b, p, func(next cursor, p path) bool { return r.goOn(next, b, p, next.passedRules(a)) })
	}
	return r.move(b, limitB, a, p, func(next cursor, p path) bool { return r.goOn(a, next, p, next.passedRules(b)) })
}

// passedRules reports whether c has just come back from a chain that is not empty.
func (c cursor) passedRules(at cursor) bool { return c.cameBackFrom(at) && len(at.chain.rules) > 0 }

func (r *race) move(at cursor, limit int, other cursor, p path, stop func(cursor, path) bool) bool {
	var dull func(*arm) bool
	if other.verdict != nil && other.verdict != toCaller && r.agreed == nil {
		dull = other.verdict.sameVerdict
	}
	// An excuse needs to know every rule that the packet has met.
	at.merges, at.mergesEffects = r.excuse == nil, other.verdict != nil
	return r.advance(at, limit, p, dull, stop)
}

func (r *race) judge(a, b cursor, p path) bool {
	switch {
	case a.verdict != nil && b.verdict != nil && a.verdict.sameVerdict(b.verdict):
		return r.agreed != nil && r.agreed(a.verdict, b.verdict, p)
	case a.effect != nil && b.effect != nil && r.twins.sameEffect(a.effect, b.effect):
		if !r.plausible(p) {
			return false
		}
		p = p.undergoing(a.effect)
		return r.differs(a.pastEffect(), b.pastEffect(), p) || a.effect.stateful && r.differs(a.nextRule(), b.nextRule(), p)
	}
	r.parted = [2]cursor{a, b}
	return r.possible(p) && !r.excused()
}

func (r *race) excused() bool {
	if r.excuse == nil || r.exhausted || !r.excuse() {
		return false
	}
	r.fired = r.fired[:0]
	return true
}
