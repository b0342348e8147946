package brute

import "slices"

// A question is something that a packet does not tell.
type question struct {
	kind stepKind
	// which tells questions of a kind apart, and when tells one's askings apart.
	which, when int
}

type answer struct {
	question
	yes bool
}

// A world is one packet and the answers that it has had so far.
type world struct {
	packet  packet
	answers []answer
}

func (w *world) ask(q question) bool {
	for _, a := range w.answers {
		if a.question == q {
			return a.yes
		}
	}
	w.answers = append(w.answers, answer{question: q})
	return false
}

// everyAnswer calls try once for each way to answer the questions that it asks,
// until it returns false.
func (w *world) everyAnswer(p packet, try func() bool) bool {
	w.packet, w.answers = p, w.answers[:0]
	for try() {
		for len(w.answers) > 0 && w.answers[len(w.answers)-1].yes {
			w.answers = w.answers[:len(w.answers)-1]
		}
		if len(w.answers) == 0 {
			return true
		}
		w.answers[len(w.answers)-1].yes = true
	}
	return false
}

// A universe is the packets at each hook, and what other programs may have done.
type universe struct {
	packets map[string][]packet
	// future lets the named set hold anything, and the chains in fillable do anything.
	future   bool
	fillable []string
}

// today holds every packet that the firewalls can tell apart.
func today(firewalls ...*firewall) universe { return newUniverse(firewalls, later) }

// anyDay adds what a deletion must also withstand.
func anyDay(firewalls ...*firewall) universe {
	u := newUniverse(firewalls, misread)
	u.future = true
	for _, c := range firewalls[0].chains {
		if c.isBlank() {
			u.fillable = append(u.fillable, c.name)
		}
	}
	return u
}

func newUniverse(firewalls []*firewall, lastFragment int) universe {
	uses := func(kinds ...stepKind) bool {
		return slices.ContainsFunc(firewalls, func(f *firewall) bool { return f.uses(kinds...) })
	}
	reassembles := !slices.ContainsFunc(firewalls, func(f *firewall) bool { return !f.uses(testState) })
	lastSource := otherSource
	if firewalls[0].inet {
		lastSource = ipv6Source
	}
	all := []packet{{source: otherSource}}
	vary := func(matters bool, last int, field func(*packet) *int) {
		if !matters {
			return
		}
		varied := make([]packet, 0, len(all)*(last+1))
		for _, p := range all {
			for n := 0; n <= last; n++ {
				*field(&p) = n
				varied = append(varied, p)
			}
		}
		all = varied
	}
	vary(uses(testSource, testSet) || firewalls[0].inet && uses(testPort), lastSource, func(p *packet) *int { return &p.source })
	vary(uses(testProto, testPort), otherProto, func(p *packet) *int { return &p.proto })
	vary(uses(testPort), otherPort, func(p *packet) *int { return &p.port })
	vary(uses(testPort) && !reassembles, lastFragment, func(p *packet) *int { return &p.fragment })
	vary(uses(testIface), otherIface, func(p *packet) *int { return &p.iface })
	vary(uses(testState), otherState, func(p *packet) *int { return &p.state })
	vary(uses(testMark), wholeMark, func(p *packet) *int { return &p.mark })

	u := universe{packets: map[string][]packet{}}
	for _, base := range firewalls[0].bases() {
		var packets []packet
		for _, p := range all {
			switch {
			case p.fragment != whole && (base.hook == "output" || base.hook == "input" && p.source != ipv6Source):
			case p.port != 0 && p.proto == otherProto: // it has no port
			case base.hook != "output":
				packets = append(packets, p)
			case p.iface == eth0:
				p.iface = noIface
				packets = append(packets, p)
			}
		}
		u.packets[base.hook] = packets
	}
	return u
}

// concerning leaves out the packets that fail one of r's tests of a field that never changes.
func (u universe) concerning(r *rule) universe {
	all, m := u.packets, &machine{}
	u.packets = map[string][]packet{}
	for hook, packets := range all {
		for _, m.packet = range packets {
			if !slices.ContainsFunc(r.steps, func(s step) bool {
				return s.kind <= testState && m.packet.fragment == whole && !m.passes(&s)
			}) {
				u.packets[hook] = append(u.packets[hook], m.packet)
			}
		}
	}
	return u
}

// everyWorld calls try for each packet of the hook and each way to answer.
func (u universe) everyWorld(hook string, try func(*world) bool) bool {
	w := &world{}
	once := func() bool { return try(w) }
	for _, p := range u.packets[hook] {
		if !w.everyAnswer(p, once) {
			return false
		}
	}
	return true
}
