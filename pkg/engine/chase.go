package engine

import (
	"math"
	"math/rand/v2"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const (
	// A question that meets more than chaseFrom obstacles is chased.
	chaseFrom = 24
	// A box is left to solve after spareProbes packets that no single rule explains, or
	// once it has been cut maxCuts times.
	spareProbes = 3
	maxCuts     = 200
)

// solveOrChase begins with solve, and chases if that meets many obstacles.
func (q *search) solveOrChase(box space.Box, conditions []condition) bool {
	blamed := len(q.blamed)
	q.patience = chaseFrom
	found := q.solve(box, conditions)
	gaveUp := q.patience < 0
	if q.patience = math.MaxInt; found || !gaveUp {
		return found
	}
	q.blamed = q.blamed[:blamed]
	s := sieve{q: q, box: box}
	c := chase{search: q, conditions: conditions, random: *rand.NewPCG(1, 2)}
	for _, cond := range conditions {
		c.written |= cond.writes()
	}
	return s.narrowAll(conditions) && c.through(s.box, 0)
}

// A chase solves for a wide box without collecting the thousands of rules that touch it.
// It tries one packet. If that is stopped, it cuts the box by the largest rule that stops
// the packet, and goes on with the pieces. Its packets depend on nothing but the question,
// so neither does the answer.
type chase struct {
	*search
	conditions []condition
	written    fields
	random     rand.PCG
	probes     int
}

func (c *chase) through(box space.Box, cuts int) bool {
	for range spareProbes {
		if !c.spend(weight(box)) {
			return true
		}
		point := c.probe(box)
		if cut := c.largestAt(point, box); cut != nil {
			if cuts == maxCuts {
				break
			}
			c.blame(cut.arm)
			return slices.ContainsFunc(box.Subtract(cut.box), func(piece space.Box) bool { return c.through(piece, cuts+1) })
		}
		blamed := len(c.blamed)
		if c.solve(point, c.conditions) {
			return true
		}
		c.blamed = c.blamed[:blamed]
	}
	return c.solve(box, c.conditions)
}

// largestAt is the obstacle that meets point and takes most of box, among those that stand
// directly on the path and read nothing that it writes.
func (c *chase) largestAt(point, box space.Box) (largest *clause) {
	most := -1.0
	point = forget(point, c.written)
	for _, cond := range c.conditions {
		if cond.kind != passes && cond.kind != misses || c.unobstructed {
			continue
		}
		run := cond.stretch
		if c.near.Find(run.indexFor(cond.kind), point, run.chain.firstEntry[run.from], run.chain.firstEntry[run.to], func(i int) bool {
			entry := run.chain.entries[i]
			c.steps++
			if entry.reads&(c.written|run.ignoring) != 0 || run.treatmentOf(entry) != followed || entry.rule == run.skip || c.isGone(entry.rule) ||
				cond.kind == passes && (entry.arm == nil || entry.arm.kind == ruleset.Jump || !c.heeds(entry.arm)) || c.dodger.dodges(entry) {
				return false
			}
			if share := box.Share(entry.box); share > most {
				largest, most = entry, share
			}
			return largest == entry && entry.box.Contains(box)
		}) {
			break
		}
	}
	return largest
}

// probedFields is where long lists of rules usually differ, in the order of their Dims.
var probedFields = []space.Dim{
	ruleset.Proto, ruleset.InIface, ruleset.OutIface, ruleset.State,
	ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6, ruleset.SrcPort, ruleset.DstPort,
}

// scattered is the probed fields in which a random value is as good an example as any.
var scattered = addressFields | fieldsOf(ruleset.SrcPort, ruleset.DstPort)

// probe narrows box to one value in each probed field: the likeliest at first, then
// scattered ones.
func (c *chase) probe(box space.Box) space.Box {
	c.probes++
	point := make(space.Box, 0, len(box)+len(probedFields))
	values := make([]space.Interval, len(probedFields))
	for i, field := range probedFields {
		set := field.All()
		for ; len(box) > 0 && box[0].Dim <= field; box = box[1:] {
			if box[0].Dim == field {
				set = box[0].Set
			} else {
				point = append(point, box[0])
			}
		}
		v := likelyValue(field, set)
		if c.probes > 1 && fieldOf(field)&scattered != 0 {
			v = set.Pick(c.random.Uint64())
		}
		values[i] = space.Interval{Lo: v, Hi: v}
		point = append(point, space.Term{Dim: field, Set: values[i : i+1]})
	}
	return append(point, box...)
}
