package brute

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// A generator draws each firewall from a few kinds of step, so that rules overlap
// often and the packets stay few.
type generator struct {
	*rand.Rand
	f       *firewall
	palette []stepKind
	limits  int
}

const maxLimits = 3

func generate(seed uint64) (*firewall, *generator) {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 1)), f: &firewall{}}
	f := g.f
	f.iptables = g.chance(45)
	f.inet = !f.iptables && g.chance(40)
	f.members = g.subset(4)
	f.twinLimits = g.chance(30)
	g.choosePalette()
	if f.iptables {
		f.backend = []string{"", "iptables-nft", "iptables-legacy"}[seed%7%3]
	}

	hooks := []string{"input", "forward", "output"}
	g.Shuffle(len(hooks), func(i, j int) { hooks[i], hooks[j] = hooks[j], hooks[i] })
	for _, hook := range hooks[:pick(g, 1, 1, 1, 2)] {
		f.chains = append(f.chains, &chain{name: baseName(f, hook), hook: hook, policy: pick(g, accept, drop)})
	}
	if !f.iptables && g.chance(20) {
		f.chains = append(f.chains, &chain{name: "second", hook: hooks[0], priority: pick(g, -10, 10), policy: pick(g, accept, drop)})
	}
	bases := len(f.chains)
	var targets []string
	for i := range pick(g, 0, 0, 1, 1, 2, 2, 3) {
		targets = append(targets, fmt.Sprintf("c%d", i))
		f.chains = append(f.chains, &chain{name: targets[i]})
	}
	for i, c := range f.chains {
		size := 1 + g.IntN(6)
		if i >= bases {
			// A chain leads only to later ones, so there is no loop.
			targets, size = targets[1:], pick(g, 0, 1, 1, 2, 2, 2, 3, 3, 4)
		}
		for range size {
			c.rules = append(c.rules, g.rule(c, targets))
		}
	}
	movable := f.chains
	if f.iptables {
		movable = movable[bases:]
	}
	g.Shuffle(len(movable), func(i, j int) { movable[i], movable[j] = movable[j], movable[i] })
	return f, g
}

func (g *generator) choosePalette() {
	fields := []stepKind{testSource, testSource, testPort, testPort, testIface, testState, testMark}
	for range 1 + g.IntN(3) {
		kind := pick(g, fields...)
		g.palette = append(g.palette, kind, kind, kind)
		switch kind {
		case testPort:
			g.palette = append(g.palette, testProto)
		case testMark:
			g.palette = append(g.palette, writeMark, writeMark)
		}
	}
	for _, extra := range []stepKind{testOpaque, testOpaque, limit, log, testSet} {
		if g.chance(22) && (extra != testSet || !g.f.iptables) {
			g.palette = append(g.palette, extra)
		}
	}
}

func (g *generator) chance(percent int) bool { return g.IntN(100) < percent }

func pick[T any](g *generator, options ...T) T { return options[g.IntN(len(options))] }

// subset is a set of numbers below n that is not empty.
func (g *generator) subset(n int) values { return values(1 + g.IntN(1<<n-1)) }

func (g *generator) interval(n int) values {
	lo := g.IntN(n)
	return values(1<<(1+g.IntN(n-lo))-1) << lo
}

func (g *generator) rule(in *chain, targets []string) *rule {
	r := &rule{verdict: g.verdict(targets)}
	proto := pick(g, tcp, tcp, udp)
	for range pick(g, 0, 1, 1, 1, 1, 1, 2, 2, 2, 2, 3) {
		r.steps = append(r.steps, g.step(pick(g, g.palette...), proto))
	}
	if r.hasEffect() && g.chance(50) {
		r.verdict = verdict{}
	}
	if key := pick(g, g.palette...); !g.f.iptables && g.chance(12) && (key == testSource || key == testPort || key == testState) {
		r.verdict = verdict{}
		for _, n := range g.subset(3).list() {
			v := g.verdict(targets)
			if v.action == rejectPort || v.action == rejectAdmin {
				v.action = drop // a map cannot hold a reject
			}
			r.cases = append(r.cases, mapCase{step{kind: key, values: 1 << n, proto: proto}, v})
		}
	}
	if r.uses(testPort) {
		// Both languages refuse a port test under another protocol.
		r.steps = slices.DeleteFunc(r.steps, func(s step) bool { return s.kind == testProto })
	}
	if g.f.iptables {
		fitIptables(r, in, proto)
	}
	return r
}

func (g *generator) verdict(targets []string) verdict {
	if len(targets) > 0 && g.chance(35) {
		return verdict{pick(g, jump, jump, jump, goTo), pick(g, targets...)}
	}
	return verdict{action: pick(g, accept, accept, accept, accept, accept, drop, drop, drop, drop, rejectPort, rejectAdmin, back, back, next)}
}

func (g *generator) step(kind stepKind, proto int) step {
	s := step{kind: kind, negated: kind < limit && g.chance(25)}
	switch kind {
	case testSource:
		if s.values = g.interval(4); !g.f.iptables && g.chance(30) {
			s.values = g.subset(4)
		}
	case testProto:
		s.values = 1 << proto
	case testPort:
		s.values, s.proto = g.subset(3), proto
	case testIface:
		s.values = pick(g, 1<<eth0, 1<<eth1, anyEth)
	case testState:
		s.values = g.subset(3)
	case testMark, writeMark:
		s.mask = pick(g, 1, 2, 3, wholeMark)
		s.value = g.IntN(4) & s.mask
	case testOpaque, log:
		s.value = g.IntN(2)
	case limit:
		if g.limits == maxLimits {
			return g.step(log, proto)
		}
		g.limits++
		s.value = g.limits
	}
	return s
}

// fitIptables bends a rule to what iptables can say: one interface and one
// protocol, tested before all else, and a log or mark only as the target.
func fitIptables(r *rule, in *chain, proto int) {
	var first, matches, target []step
	if r.uses(testPort) {
		first = append(first, step{kind: testProto, values: 1 << proto})
	}
	for _, s := range r.steps {
		switch s.kind {
		case testIface, testProto:
			repeated := slices.ContainsFunc(first, func(t step) bool { return t.kind == s.kind })
			if !repeated && (s.kind != testIface || in.hook != "output") {
				first = append(first, s)
			}
		case log, writeMark:
			target, r.verdict = []step{s}, verdict{}
		default:
			matches = append(matches, s)
		}
	}
	r.steps = slices.Concat(first, matches, target)
}

// mutate is f with one small change, which may or may not change what it does.
func (g *generator) mutate(f *firewall) *firewall {
	out := f.without(nil)
	c := pick(g, out.chains...)
	if len(c.rules) == 0 {
		c = out.bases()[0]
	}
	if len(c.rules) == 0 {
		return out
	}
	at := g.IntN(len(c.rules))
	switch changed := *c.rules[at]; g.IntN(5) {
	case 0:
		c.rules = slices.Delete(c.rules, at, at+1)
	case 1:
		other := g.IntN(len(c.rules))
		c.rules[at], c.rules[other] = c.rules[other], c.rules[at]
	case 2:
		c.rules = slices.Insert(c.rules, at, g.rule(c, nil))
	case 3:
		c.policy = pick(g, accept, drop)
	default:
		changed.steps = slices.Clone(changed.steps)
		if last := len(changed.steps) - 1; last >= 0 && !changed.steps[last].isEffect() {
			changed.steps[last].negated = !changed.steps[last].negated
		}
		c.rules[at] = &changed
	}
	return out
}
