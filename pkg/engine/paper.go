package engine

import (
	"math"
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// Entry is a rule in the sense of the paper: Cuppens, Cuppens-Boulahia and
// García-Alfaro, "Misconfiguration Management of Network Security Components".
//
// The flags describe the rewritten list. Deleting the flagged entries from the
// original list can change its policy; Audit says what can be deleted.
type Entry struct {
	Condition           space.Region
	Decision            string
	Shadowed, Redundant bool
}

// Exclusion is the paper's Algorithm 2: b without the packets that a matches.
// It takes a's boxes away one after another, since the paper's union over all
// pairs of boxes would put back what another box of a has taken.
func Exclusion(b, a Entry) Entry {
	condition, _ := b.Condition.Subtract(a.Condition, math.MaxInt)
	return Entry{Condition: condition, Decision: b.Decision}
}

// Detection is the paper's Algorithm 1. It returns an equivalent list in which no
// two entries overlap, with the entries that nothing is left of marked Shadowed.
func Detection(entries []Entry) []Entry {
	l := newEntryList(entries)
	l.detection()
	return l.entries
}

// TestRedundancy is the paper's Algorithm 3. It reports whether the later entries
// with the same decision cover entries[i], counting from 0.
func TestRedundancy(entries []Entry, i int) bool { return newEntryList(entries).testRedundancy(i) }

// CompleteDetection is the paper's Algorithm 4. It is Detection, except that an entry
// which later ones make unnecessary is emptied and marked Redundant. An entry that is
// empty by its turn is only Shadowed.
func CompleteDetection(entries []Entry) []Entry {
	l := newEntryList(entries)
	l.completeDetection()
	return l.entries
}

// entryList runs the algorithms. Conditions only shrink, so an index of the
// original ones tells which pairs can overlap at all.
type entryList struct {
	entries []Entry
	hulls   []space.Box
	index   *space.Index
	// exclude is Exclusion, or one that also merges and counts boxes.
	exclude func(b, a Entry) Entry
	// stopped, if set, tells when the result is no longer wanted.
	stopped func() bool
}

func newEntryList(entries []Entry) *entryList {
	l := &entryList{entries: slices.Clone(entries), hulls: make([]space.Box, len(entries)), exclude: Exclusion}
	for i, e := range entries {
		l.hulls[i] = hullOf(e.Condition)
		l.entries[i].Shadowed = len(e.Condition) == 0
	}
	l.index = space.NewIndex(l.hulls)
	return l
}

// hullOf is a box that holds a region. It gives up on being small for a huge one.
func hullOf(region space.Region) space.Box {
	if len(region) == 0 || len(region) > maxComplement {
		return nil
	}
	hull := region[0]
	for _, box := range region[1:] {
		hull = hull.Hull(box)
	}
	return hull
}

// findLater calls stop with the later entries that may overlap entry i.
func (l *entryList) findLater(i int, stop func(j int) bool) bool {
	return len(l.entries[i].Condition) > 0 && l.index.Find(l.hulls[i], i+1, len(l.entries), func(j int) bool {
		return l.stopped != nil && l.stopped() || len(l.entries[j].Condition) > 0 && stop(j)
	})
}

func (l *entryList) excludeFromLater(i int, applies func(earlier, later Entry) bool) {
	l.findLater(i, func(j int) bool {
		if applies(l.entries[i], l.entries[j]) {
			l.entries[j] = l.exclude(l.entries[j], l.entries[i])
			l.entries[j].Shadowed = len(l.entries[j].Condition) == 0
		}
		return false
	})
}

func (l *entryList) testRedundancy(i int) bool {
	rest := l.entries[i]
	return l.findLater(i, func(j int) bool {
		if l.entries[j].Decision == rest.Decision {
			rest = l.exclude(rest, l.entries[j])
		}
		return len(rest.Condition) == 0
	})
}

func (l *entryList) detection() {
	for i := range l.entries {
		l.excludeFromLater(i, func(Entry, Entry) bool { return true })
	}
}

func (l *entryList) completeDetection() {
	for i := range l.entries {
		l.firstPhase(i)
	}
	for i := range l.entries {
		l.secondPhase(i)
	}
}

// firstPhase parts entry i from the later ones that decide otherwise.
func (l *entryList) firstPhase(i int) {
	l.excludeFromLater(i, func(earlier, later Entry) bool { return earlier.Decision != later.Decision })
}

// secondPhase empties entry i if later ones cover it, and else parts it from them.
func (l *entryList) secondPhase(i int) {
	if l.testRedundancy(i) {
		l.entries[i] = Entry{Decision: l.entries[i].Decision, Redundant: true}
		return
	}
	l.excludeFromLater(i, func(earlier, later Entry) bool { return earlier.Decision == later.Decision })
}
