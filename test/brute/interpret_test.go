package brute

import (
	"fmt"
	"slices"
)

type event struct {
	kind        stepKind
	mask, value int
}

// A machine takes one packet through a firewall.
type machine struct {
	f *firewall
	u universe
	// ghost lets the packet go on past every verdict but those of the solid rules.
	ghost bool
	solid ruleSet
	// reassembles shows the firewall a later fragment's whole packet.
	reassembles bool

	w      *world
	packet packet
	// writes counts the marks written. Each gives every opaque test a new answer.
	writes   int
	events   []event
	byPolicy bool
	// applied is the rules whose verdict applied, and affected those with an
	// effect that ran. entries is the packet as it entered each chain.
	applied, affected []*rule
	entries           []entry
}

type entry struct {
	chain  *chain
	packet packet
}

// run takes the world's packet through base chains, as long as they accept it.
func (m *machine) run(w *world, bases ...*chain) action {
	m.w, m.packet, m.writes = w, w.packet, 0
	if m.reassembles {
		m.packet.fragment = whole
	}
	m.events, m.applied, m.affected, m.entries = m.events[:0], m.applied[:0], m.affected[:0], m.entries[:0]
	for _, base := range bases {
		result := m.walk(base)
		if m.byPolicy = result == back; m.byPolicy {
			result = base.policy
		}
		if result != accept {
			return result
		}
	}
	return accept
}

// walk gives a final action, or back.
func (m *machine) walk(c *chain) action {
	m.entries = append(m.entries, entry{c, m.packet})
	if at := slices.Index(m.u.fillable, c.name); at >= 0 {
		m.events = append(m.events, event{kind: testFunc, value: at})
		if m.w.ask(question{testFunc, at, m.writes}) {
			return drop
		}
	}
	for _, r := range c.rules {
		v, applies := m.evaluate(r)
		if !applies {
			continue
		}
		m.applied = append(m.applied, r)
		result := v.action
		if result == jump || result == goTo {
			if result = m.walk(m.f.chain(v.target)); result != back {
				return result
			}
		}
		if v.action != next && v.action != jump && (!m.ghost || m.solid[r]) {
			return result
		}
	}
	return back
}

func (m *machine) evaluate(r *rule) (verdict, bool) {
	for i := range r.steps {
		s := &r.steps[i]
		if s.kind >= limit {
			m.affected = append(m.affected, r)
			m.events = append(m.events, event{s.kind, s.mask, s.value})
		}
		if !m.passes(s) {
			return verdict{}, false
		}
	}
	for i := range r.cases {
		if m.passes(&r.cases[i].key) {
			return r.cases[i].verdict, true
		}
	}
	return r.verdict, len(r.cases) == 0
}

func (m *machine) passes(s *step) bool {
	p := &m.packet
	switch s.kind {
	case testSource:
		return p.source != ipv6Source && s.values.has(p.source) != s.negated
	case testProto:
		return s.values.has(p.proto) != s.negated
	case testPort:
		readable := p.fragment == whole || p.fragment == misread && m.misreads(s)
		return p.proto == s.proto && readable && s.values.has(p.port) != s.negated
	case testIface:
		return s.values.has(p.iface) != s.negated
	case testState:
		return s.values.has(p.state) != s.negated
	case testMark:
		return (p.mark&s.mask == s.value) != s.negated
	case testSet:
		if m.u.future {
			return p.source != ipv6Source && m.w.ask(question{kind: testSet}) != s.negated
		}
		return p.source != ipv6Source && m.f.members.has(p.source) != s.negated
	case testOpaque:
		return m.w.ask(question{testOpaque, s.value, m.writes}) != s.negated
	case testFunc:
		return s.holds(*p)
	case limit:
		return m.w.ask(question{limit, s.value, len(m.events)})
	case writeMark:
		p.mark = p.mark&^s.mask | s.value
		m.writes++
	}
	return true
}

// misreads reports whether a port test reads a later fragment's data. Those of
// xtables do not, and iptables-nft leaves multiport to xtables. A file that does not
// name its backend is taken to behave as its nft translation does.
func (m *machine) misreads(s *step) bool {
	const multiport = 0b101
	return m.f.backend == "" || m.f.backend == "iptables-nft" && s.values != multiport
}

// differ describes a world in which a base chain's outcome is not the same in both
// firewalls. It is nil if there is none.
func (u universe) differ(a, b *firewall) (err error) {
	left := &machine{f: a, u: u, reassembles: a.uses(testState)}
	right := &machine{f: b, u: u, reassembles: b.uses(testState)}
	for _, base := range a.bases() {
		twin := b.chain(base.name)
		same := u.everyWorld(base.hook, func(w *world) bool {
			before, after := left.run(w, base), right.run(w, twin)
			if before != after || !slices.Equal(left.events, right.events) {
				err = &difference{base.name, *w, before, after}
			}
			return err == nil
		})
		if !same {
			break
		}
	}
	return err
}

func differOnAnyDay(a, b *firewall) error { return anyDay(a, b).differ(a, b) }

type difference struct {
	chain         string
	world         world
	before, after action
}

func (d *difference) Error() string {
	return fmt.Sprintf("in %s the effects or the actions (%d, %d) differ for %+v", d.chain, d.before, d.after, d.world)
}

// traffic is all that some packet does in a firewall, each base chain taken alone.
type traffic struct {
	applied, affected ruleSet
	entered           map[string]bool
}

func (m *machine) traffic() traffic {
	t := traffic{ruleSet{}, ruleSet{}, map[string]bool{}}
	for _, base := range m.f.bases() {
		m.u.everyWorld(base.hook, func(w *world) bool {
			m.run(w, base)
			for _, r := range m.applied {
				t.applied[r] = true
			}
			for _, r := range m.affected {
				t.affected[r] = true
			}
			for _, e := range m.entries {
				t.entered[e.chain.name] = true
			}
			return true
		})
	}
	return t
}
