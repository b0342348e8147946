package brute

import "slices"

// A firewall is one table.
type firewall struct {
	iptables bool
	// backend is what the parser is told of an iptables firewall, if anything.
	backend string
	// inet firewalls see IPv6 too.
	inet   bool
	chains []*chain
	// members is the sources that the named set holds today.
	members values
	// twinLimits spells every rate limit alike.
	twinLimits bool
}

type chain struct {
	name string
	// hook is empty in a regular chain.
	hook     string
	priority int
	policy   action
	rules    []*rule
}

type rule struct {
	steps   []step
	verdict verdict
	// cases, if any, are a verdict map. They test one field for distinct values.
	cases []mapCase
}

type mapCase struct {
	key     step
	verdict verdict
}

type action int

const (
	next action = iota
	accept
	drop
	rejectPort
	rejectAdmin
	back
	jump
	goTo
)

func (a action) final() bool { return a >= accept && a <= rejectAdmin }

type verdict struct {
	action action
	target string
}

type stepKind int

const (
	testSource stepKind = iota
	testProto
	testPort
	testIface
	testState
	testMark
	testSet
	testOpaque
	// testFunc stands for a piece of a rewritten rule, and has no spelling.
	testFunc
	limit
	log
	writeMark
)

type step struct {
	kind    stepKind
	negated bool
	values  values
	// proto is the protocol that a testPort implies.
	proto int
	// mask and value serve marks. value also names an opaque test, limit or log.
	mask, value int
	holds       func(packet) bool
}

func (s step) isEffect() bool { return s.kind >= limit }

// values is a set of small numbers.
type values uint8

func (v values) has(n int) bool { return v>>n&1 == 1 }

func (v values) list() []int {
	var list []int
	for n := range 8 {
		if v.has(n) {
			list = append(list, n)
		}
	}
	return list
}

// A packet stands for all real packets that no generated test tells from it. So
// each field has a value for all that the rules never name.
type packet struct{ source, proto, port, fragment, iface, state, mark int }

// Sources 0 to 3 are 10.0.0.0 to 10.0.0.3.
const (
	otherSource = 4 + iota
	ipv6Source
)

const (
	tcp = iota
	udp
	otherProto
)

// Ports 0 to 2 are 21 to 23.
const (
	firstPort = 21
	otherPort = 3
)

const (
	whole = iota
	later
	// misread is a later fragment on a kernel that reads ports from its data.
	misread
)

const (
	eth0 = iota
	eth1
	otherEth
	otherIface
	noIface
	anyEth values = 1<<eth0 | 1<<eth1 | 1<<otherEth
)

const otherState = 3

// The third bit of a mark stands for all its upper bits.
const wholeMark = 7

var (
	protoNames = []string{"tcp", "udp"}
	ifaceNames = []string{"eth0", "eth1", "eth7", "wlan0", ""}
	stateNames = []string{"invalid", "established", "new", "related"}
)

func (r *rule) hasEffect() bool { return slices.ContainsFunc(r.steps, step.isEffect) }

func (r *rule) verdicts() []verdict {
	list := []verdict{r.verdict}
	for _, c := range r.cases {
		list = append(list, c.verdict)
	}
	return list
}

func (r *rule) uses(kind stepKind) bool {
	return slices.ContainsFunc(r.steps, func(s step) bool { return s.kind == kind }) ||
		len(r.cases) > 0 && r.cases[0].key.kind == kind
}

// isBlank holds for the regular chains that programs make in order to fill them later.
func (c *chain) isBlank() bool {
	return c.hook == "" && !slices.ContainsFunc(c.rules, func(r *rule) bool { return len(r.steps) > 0 || r.verdict.action != back })
}

// mayWrite reports whether r, or a chain that it leads to, can change the packet.
func (f *firewall) mayWrite(r *rule) bool {
	return r.uses(writeMark) || slices.ContainsFunc(r.verdicts(), func(v verdict) bool {
		c := f.chain(v.target)
		return c != nil && (c.isBlank() || slices.ContainsFunc(c.rules, f.mayWrite))
	})
}

func (f *firewall) uses(kinds ...stepKind) bool {
	for _, c := range f.chains {
		for _, r := range c.rules {
			if slices.ContainsFunc(kinds, r.uses) {
				return true
			}
		}
	}
	return false
}

func (f *firewall) chain(name string) *chain {
	for _, c := range f.chains {
		if c.name == name {
			return c
		}
	}
	return nil
}

// bases lists the base chains in the order of their priorities.
func (f *firewall) bases() []*chain {
	bases := slices.DeleteFunc(slices.Clone(f.chains), func(c *chain) bool { return c.hook == "" })
	slices.SortStableFunc(bases, func(a, b *chain) int { return a.priority - b.priority })
	return bases
}

// rewritten is a copy of f in which each rule has given way to its replacements.
func (f *firewall) rewritten(replace func(*rule) []*rule) *firewall {
	out := *f
	out.chains = nil
	for _, c := range f.chains {
		copied := *c
		copied.rules = nil
		for _, r := range c.rules {
			copied.rules = append(copied.rules, replace(r)...)
		}
		out.chains = append(out.chains, &copied)
	}
	return &out
}

type ruleSet map[*rule]bool

func (f *firewall) without(gone ruleSet) *firewall {
	return f.rewritten(func(r *rule) []*rule {
		if gone[r] {
			return nil
		}
		return []*rule{r}
	})
}

func (f *firewall) replacing(old *rule, with ...*rule) *firewall {
	return f.rewritten(func(r *rule) []*rule {
		if r == old {
			return with
		}
		return []*rule{r}
	})
}

func (f *firewall) rules() []*rule {
	var all []*rule
	for _, c := range f.chains {
		all = append(all, c.rules...)
	}
	return all
}
