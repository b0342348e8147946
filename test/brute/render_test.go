package brute

import (
	"fmt"
	"strings"
)

func (f *firewall) String() string {
	if f.iptables {
		return f.iptablesText()
	}
	return f.nftText()
}

func baseName(f *firewall, hook string) string {
	if f.iptables {
		return strings.ToUpper(hook)
	}
	return hook
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func sourceName(n int) string { return fmt.Sprintf("10.0.0.%d", n) }
func portName(n int) string   { return fmt.Sprint(firstPort + n) }
func stateName(n int) string  { return stateNames[n] }

func (v values) join(separator string, name func(int) string) string {
	var names []string
	for _, n := range v.list() {
		names = append(names, name(n))
	}
	return strings.Join(names, separator)
}

// bounds reports false if v has a gap.
func (v values) bounds() (lo, hi int, ok bool) {
	list := v.list()
	lo, hi = list[0], list[len(list)-1]
	return lo, hi, hi-lo+1 == len(list)
}

func (s step) realMask() uint32 {
	if s.mask == wholeMark {
		return 1<<32 - 1
	}
	return uint32(s.mask)
}

func (s step) iface(wildcard string) string {
	if s.values == anyEth {
		return "eth" + wildcard
	}
	return ifaceNames[s.values.list()[0]]
}

func (f *firewall) rate(s step) int {
	if f.twinLimits {
		return 1
	}
	return s.value
}

func (f *firewall) nftText() string {
	var b strings.Builder
	fmt.Fprintf(&b, "table %s t {\n", map[bool]string{false: "ip", true: "inet"}[f.inet])
	if f.uses(testSet) {
		fmt.Fprintf(&b, "\tset s { type ipv4_addr; elements = { %s }; }\n", f.members.join(", ", sourceName))
	}
	for _, c := range f.chains {
		fmt.Fprintf(&b, "\tchain %s {\n", c.name)
		if c.hook != "" {
			fmt.Fprintf(&b, "\t\ttype filter hook %s priority %d; policy %s;\n", c.hook, c.priority, f.nftVerdict(verdict{action: c.policy}))
		}
		for _, r := range c.rules {
			fmt.Fprintf(&b, "\t\t%s\n", f.nftRule(r))
		}
		b.WriteString("\t}\n")
	}
	return b.String() + "}\n"
}

func (f *firewall) nftRule(r *rule) string {
	var words, cases []string
	for _, s := range r.steps {
		left, right := f.nftStep(s)
		words = append(words, left+when(s.negated, " !=")+when(right != "", " "+right))
	}
	for _, c := range r.cases {
		_, right := f.nftStep(c.key)
		cases = append(cases, right+" : "+f.nftVerdict(c.verdict))
	}
	switch {
	case len(cases) > 0:
		left, _ := f.nftStep(r.cases[0].key)
		words = append(words, left+" vmap { "+strings.Join(cases, ", ")+" }")
	case r.verdict.action == next:
		words = append(words, "counter")
	default:
		words = append(words, f.nftVerdict(r.verdict))
	}
	return strings.Join(words, " ")
}

func nftValues(v values, ranges bool, name func(int) string) string {
	switch lo, hi, ok := v.bounds(); {
	case lo == hi:
		return name(lo)
	case ok && ranges:
		return name(lo) + "-" + name(hi)
	}
	return "{ " + v.join(", ", name) + " }"
}

// nftStep spells what stands left and right of a test's operator.
func (f *firewall) nftStep(s step) (left, right string) {
	switch s.kind {
	case testSource:
		return "ip saddr", nftValues(s.values, true, sourceName)
	case testProto:
		return "meta l4proto", protoNames[s.values.list()[0]]
	case testPort:
		return protoNames[s.proto] + " dport", nftValues(s.values, true, portName)
	case testIface:
		return "iifname", `"` + s.iface("*") + `"`
	case testState:
		return "ct state", nftValues(s.values, false, stateName)
	case testMark:
		return "meta mark" + when(s.mask != wholeMark, fmt.Sprintf(" & %#x", s.mask)), when(!s.negated, "== ") + fmt.Sprint(s.value)
	case testSet:
		return "ip saddr", "@s"
	case testOpaque:
		return []string{"meta length", "meta cpu"}[s.value], "100"
	case limit:
		return fmt.Sprintf("limit rate %d/second", f.rate(s)), ""
	case log:
		return fmt.Sprintf(`log prefix "p%d"`, s.value), ""
	}
	return "meta mark set", when(s.mask != wholeMark, fmt.Sprintf("meta mark & %#x | ", ^s.realMask())) + fmt.Sprint(s.value)
}

func (f *firewall) nftVerdict(v verdict) string {
	return [...]string{
		next: "continue", accept: "accept", drop: "drop", rejectPort: "reject", back: "return", jump: "jump ", goTo: "goto ",
		rejectAdmin: "reject with icmp" + when(f.inet, "x") + " type admin-prohibited",
	}[v.action] + v.target
}

var iptablesTargets = [...]string{
	accept: " -j ACCEPT", drop: " -j DROP", rejectPort: " -j REJECT", back: " -j RETURN", jump: " -j ", goTo: " -g ",
	rejectAdmin: " -j REJECT --reject-with icmp-admin-prohibited",
}

func (f *firewall) iptablesText() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# backend %q\n*filter\n", f.backend)
	for _, c := range f.chains {
		policy := "-"
		if c.hook != "" {
			policy = strings.TrimPrefix(iptablesTargets[c.policy], " -j ")
		}
		fmt.Fprintf(&b, ":%s %s [0:0]\n", c.name, policy)
	}
	for _, c := range f.chains {
		for _, r := range c.rules {
			b.WriteString("-A " + c.name)
			for i, s := range r.steps {
				b.WriteString(" " + f.iptablesStep(s, i == 0))
			}
			b.WriteString(iptablesTargets[r.verdict.action] + r.verdict.target + "\n")
		}
	}
	return b.String() + "COMMIT\n"
}

func (f *firewall) iptablesStep(s step, first bool) string {
	not := when(s.negated, "! ")
	switch s.kind {
	case testSource:
		lo, hi, _ := s.values.bounds()
		if size := hi - lo + 1; first && size != 3 && lo%size == 0 {
			return fmt.Sprintf("%s-s %s/%d", not, sourceName(lo), 32-size/2)
		}
		return fmt.Sprintf("-m iprange %s--src-range %s-%s", not, sourceName(lo), sourceName(hi))
	case testProto:
		return not + "-p " + protoNames[s.values.list()[0]]
	case testPort:
		if lo, hi, ok := s.values.bounds(); ok {
			return fmt.Sprintf("-m %s %s--dport %s%s", protoNames[s.proto], not, portName(lo), when(lo < hi, ":"+portName(hi)))
		}
		return "-m multiport " + not + "--dports " + s.values.join(",", portName)
	case testIface:
		return not + "-i " + s.iface("+")
	case testState:
		return "-m conntrack " + not + "--ctstate " + strings.ToUpper(s.values.join(",", stateName))
	case testMark:
		return fmt.Sprintf("-m mark %s--mark %#x/%#x", not, s.value, s.realMask())
	case testOpaque:
		return fmt.Sprintf([]string{"-m length %s--length 100", "-m pkttype %s--pkt-type broadcast"}[s.value], not)
	case limit:
		return fmt.Sprintf("-m limit --limit %d/sec", f.rate(s))
	case log:
		return fmt.Sprintf("-j LOG --log-prefix p%d", s.value)
	}
	return fmt.Sprintf("-j MARK --set-xmark %#x/%#x", s.value, s.realMask())
}
