package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const tcpSYN = 0x02

var notLoopback = ruleset.InIface.All().Subtract(space.Set{ruleset.IfaceName("lo")})

// ordinaryTerms describes the packet that an admin has in mind when a rule does not
// say otherwise: one that opens a connection from another host.
var ordinaryTerms = []space.Term{
	{Dim: ruleset.InIface, Set: notLoopback},
	{Dim: ruleset.OutIface, Set: notLoopback},
	ruleset.Is(ruleset.State, ruleset.StateNew),
	ruleset.Is(ruleset.Fragment, ruleset.Whole),
	ruleset.Is(ruleset.TCPFlags, tcpSYN),
}

// ordinary narrows b to ordinary packets, in each field in which it has some.
func ordinary(b space.Box) space.Box {
	terms := make(space.Box, 0, 8)
	for _, t := range ordinaryTerms {
		if b.Get(t.Dim).Overlaps(t.Set) {
			terms = append(terms, t)
		}
	}
	b, _ = b.Intersect(slices.Clone(terms))
	return b
}

var everydayProtocols = space.Box{ruleset.Is(ruleset.Proto, ruleset.ProtoTCP, ruleset.ProtoUDP)}

// lifelike narrows b to ordinary packets of an everyday protocol, as far as it has some.
func lifelike(b space.Box) space.Box {
	if both, ok := b.Intersect(everydayProtocols); ok {
		b = both
	}
	return ordinary(b)
}

// likeness grades how good an example a box has to offer.
func likeness(b space.Box) (grade int) {
	for _, t := range slices.Concat(ordinaryTerms, everydayProtocols) {
		if b.Get(t.Dim).Overlaps(t.Set) {
			grade += 2
		}
	}
	if fieldsIn(b)&unknownFields == 0 {
		grade++
	}
	return grade
}

// example solves for a lifelike packet. It returns nil if there is none at all.
func (q *search) example(root *chain, box space.Box, conditions []condition) *Packet {
	box, ok := box.Intersect(anyPacket)
	if !ok || !q.satisfy(box, conditions) || q.exhausted {
		return nil
	}
	witness := q.witness
	// Where the first packet found is odd, an everyday one may exist too.
	plain := ordinary(box)
	tries := []space.Box{plain}
	if everyday, ok := plain.Intersect(everydayProtocols); ok {
		tries = []space.Box{everyday, plain}
	}
	for _, try := range tries {
		if both, ok := witness.Intersect(try); ok {
			witness = both
			break
		}
		if q.satisfy(try, conditions) && !q.exhausted {
			witness = q.witness
			break
		}
	}
	p := packetIn(witness, baseOf(root).Hook)
	p.Assumes = p.Assumes || slices.ContainsFunc(q.fired, func(r *rule) bool { return r.ref.Rule != nil && !r.ref.Rule.Exact() })
	return p
}

// exampleOf is a packet that matches r.
func (q *search) exampleOf(p *program, r *rule) (example *Packet) {
	for _, c := range r.matches() {
		if q.findRoute(p, r.chain, c.box, func(rt route) bool {
			example = q.example(rt.root, anyPacket, rt.appendTo(appendReaching(nil, c, passes)))
			return example != nil
		}) {
			break
		}
	}
	return example
}
