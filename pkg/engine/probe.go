package engine

import (
	"math/rand/v2"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const (
	// A question that meets more than probeFrom obstacles is first tried on single packets.
	probeFrom = 24
	probes    = 4
)

// probedFields is where long lists of rules usually differ.
var probedFields = []space.Dim{
	ruleset.Proto, ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6, ruleset.SrcPort, ruleset.DstPort,
}

// probe tries a few single packets of box: the likeliest, then scattered ones. Most
// answers are yes, and one packet meets few rules where the whole box meets thousands.
// The packets depend on nothing but the box, so neither does the result.
func (q *search) probe(box space.Box, conditions []condition) bool {
	random := rand.NewPCG(1, 2)
	for attempt := range probes {
		terms := append(make([]space.Term, 0, len(box)+len(probedFields)), box...)
		points := make([]space.Interval, len(probedFields))
		for i, field := range probedFields {
			set := box.Get(field)
			v := likelyValue(field, set)
			if attempt > 0 {
				v = set.Pick(random.Uint64())
			}
			points[i] = space.Interval{Lo: v, Hi: v}
			terms = append(terms, space.Term{Dim: field, Set: points[i : i+1]})
		}
		point, _ := space.NewBox(terms...)
		blamed := len(q.blamed)
		if q.solve(point, conditions) {
			return true
		}
		q.blamed = q.blamed[:blamed]
	}
	return false
}
