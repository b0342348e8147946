package engine

// buckets pairs each stateful effect with the one that stands in its place on the other
// side. One limit in the place of two is not the same, however it is spelled.
type buckets struct {
	pairing  *pairing
	partners map[*effect]*effect
}

// same pairs two stateful effects if both are still free.
func (b *buckets) same(x, y *effect) bool {
	if x.key != y.key || x.stateful != y.stateful {
		return false
	}
	if x.stateful && b.partners[x] == nil && b.partners[y] == nil {
		b.partners[x], b.partners[y] = y, x
	}
	return !x.stateful || b.partners[x] == y
}

// settle lets the pairs of the proof go first, so that the blame falls on what has changed.
func (b *buckets) settle(ends []pairOfEnds) {
	for _, pair := range ends {
		before, after := pair[0].trail.effects(), pair[1].trail.effects()
		for i := range min(len(before), len(after)) {
			if x, y := before[i].effect, after[i].effect; !b.pairing.sameEffect(x, y) || !b.same(x, y) {
				break
			}
		}
	}
}

func (b *buckets) firstDifference(pair pairOfEnds) (refs [2]Ref, differs bool) {
	before, after := pair[0].trail.effects(), pair[1].trail.effects()
	for len(before) > 0 && len(after) > 0 && b.same(before[0].effect, after[0].effect) {
		before, after = before[1:], after[1:]
	}
	// Where one side has only added an effect, the next one of the other is not to blame.
	switch {
	case len(before) > 0 && len(after) > len(before) && endsWith(after, before):
		before = nil
	case len(after) > 0 && len(before) > len(after) && endsWith(before, after):
		after = nil
	}
	for side, rest := range [][]*trail{before, after} {
		if len(rest) > 0 {
			refs[side], differs = rest[0].step.Ref, true
		}
	}
	return refs, differs
}

func endsWith(long, short []*trail) bool {
	for i, t := range long[len(long)-len(short):] {
		if t.effect.key != short[i].effect.key {
			return false
		}
	}
	return true
}

// strays is the effects that have another partner than in the proof and are not in seen,
// to which it adds them.
func (b *buckets) strays(seen map[*effect]bool) map[*effect]bool {
	strays := map[*effect]bool{}
	for x, y := range b.partners {
		if !seen[x] && b.pairing.instance[x] != "" && !b.pairing.sameEffect(x, y) {
			strays[x], seen[x] = true, true
		}
	}
	return strays
}
