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

// probedFields is where long lists of rules usually differ, in the order of their Dims.
var probedFields = []space.Dim{
	ruleset.Proto, ruleset.InIface, ruleset.OutIface, ruleset.State,
	ruleset.Src4, ruleset.Dst4, ruleset.Src6, ruleset.Dst6, ruleset.SrcPort, ruleset.DstPort,
}

// scattered is the probed fields in which a random value is as good an example as any.
var scattered = addressFields | fieldsOf(ruleset.SrcPort, ruleset.DstPort)

// probe tries a few single packets of box: the likeliest, then scattered ones. Most
// answers are yes, and one packet meets few rules where the whole box meets thousands.
// The packets depend on nothing but the box, so neither does the result.
func (q *search) probe(box space.Box, conditions []condition) bool {
	random := rand.NewPCG(1, 2)
	for attempt := range probes {
		point := make(space.Box, 0, len(box)+len(probedFields))
		values := make([]space.Interval, len(probedFields))
		rest := box
		for i, field := range probedFields {
			for ; len(rest) > 0 && rest[0].Dim <= field; rest = rest[1:] {
				if rest[0].Dim != field {
					point = append(point, rest[0])
				}
			}
			v := likelyValue(field, box.Get(field))
			if attempt > 0 && fieldOf(field)&scattered != 0 || attempt > 1 && field == ruleset.Proto {
				v = box.Get(field).Pick(random.Uint64())
			}
			values[i] = space.Interval{Lo: v, Hi: v}
			point = append(point, space.Term{Dim: field, Set: values[i : i+1]})
		}
		blamed := len(q.blamed)
		if q.solve(append(point, rest...), conditions) {
			return true
		}
		q.blamed = q.blamed[:blamed]
	}
	return false
}
