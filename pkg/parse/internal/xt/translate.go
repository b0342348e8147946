package xt

import (
	"fmt"
	"net/netip"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// The matches in this file are not modelled, but nft has exact equals for most of their forms.

func limit(b *builder, u *use) {
	// The kernel keeps the time between packets in these ticks.
	const ticks = 10000
	units := []string{"second", "minute", "hour", "day"}
	lengths := []uint64{ticks, 60 * ticks, 3600 * ticks, 86400 * ticks}

	first, unit, hasUnit := strings.Cut(u.valueOr("limit", "3/hour"), "/")
	rate, rateOK := number32(strings.TrimLeft(first, "0")) // decimal, unlike the burst
	burst, burstOK := number32(u.valueOr("limit-burst", "5"))
	i := 0
	if hasUnit {
		i = pick(unit, units...)
	}
	if !rateOK || !burstOK || i < 0 || rate == 0 || rate > lengths[i] || burst == 0 {
		if !blanked(u.valueOr("limit", "") + "," + u.valueOr("limit-burst", "")) {
			b.failf("limit needs a rate such as 3/min and a burst above 0")
		}
		stateful(b, u)
		return
	}
	// Take the shortest unit that the period nearly divides, as iptables does.
	period := lengths[i] / rate
	for i = len(units) - 1; i > 0 && period <= lengths[i-1] && lengths[i-1]/period >= lengths[i-1]%period; {
		i--
	}
	b.effect(u, fmt.Sprintf("limit rate %d/%s burst %d packets", lengths[i]/period, units[i], burst), ruleset.Effect{Stateful: true})
}

var addrTypes = strings.Fields("unspec unicast local broadcast anycast multicast blackhole unreachable prohibit")

func addrType(b *builder, u *use) {
	if u.has("limit-iface-in") || u.has("limit-iface-out") {
		pure(b, u)
		return
	}
	for _, o := range u.options {
		bits, _ := pickBits(o.value(), addrTypes...)
		types := strings.Join(named(bits, addrTypes...), ", ")
		if strings.Contains(types, ",") {
			types = "{ " + types + " }"
		}
		switch {
		case b.ipv6() && types == "multicast":
			b.testAddr(sideOf(o), b.set(ruleset.PrefixValues(netip.MustParsePrefix("ff00::/8"))), o.negated)
		case types == "", b.ipv6() && types != "local":
			// In IPv6 the types overlap here, while nft gives each address one.
			pure(b, u.part(o))
		default:
			b.opaque(u.part(o), fmt.Sprintf("fib %s type %s%s", sideOf(o).nft, o.operator(), types))
		}
	}
}

func packetType(b *builder, u *use) {
	o, text := u.options[0], ""
	name := map[string]string{"unicast": "host", "host": "host", "broadcast": "broadcast", "bcast": "broadcast",
		"multicast": "multicast", "mcast": "multicast", "otherhost": "other"}[strings.ToLower(o.value())]
	if name != "" {
		text = "meta pkttype " + o.operator() + name
	}
	b.opaque(u, text)
}

// owner has no spelling when negated: it then passes packets that have no
// socket, and nft's test fails them.
func owner(b *builder, u *use) {
	if u.has("suppl-groups") {
		pure(b, u)
		return
	}
	for _, o := range u.options {
		text, negated := "", o.negated
		o.negated = false
		if lo, hi, ok := bounds(o.value(), "-", 1<<32-2, number32); ok && lo <= hi {
			text = fmt.Sprintf("meta sk%s %s", o.name[:3], spellBounds(lo, hi))
		} else if only(o.value(), lowers+digits+"_-.") && !blanked(o.value()) {
			text = fmt.Sprintf(`meta sk%s "%s"`, o.name[:3], o.value())
		}
		if !negated {
			b.opaque(u.part(o), text)
			continue
		}
		test := ruleset.Opaque{Key: b.keyOf(u.part(o))}
		if rule := b.translate(text); rule != nil && len(rule.Steps) == 1 {
			if positive, ok := rule.Steps[0].(ruleset.Opaque); ok {
				test = positive
			}
		}
		b.step(ruleset.Opaque{Key: test.Key, Negated: !test.Negated})
	}
}

func hopLimit(field string) func(*builder, *use) {
	return func(b *builder, u *use) {
		o, text := u.options[0], ""
		if n, ok := number(o.value(), 8); ok && len(u.options) == 1 {
			operator := map[string]string{"eq": o.operator(), "lt": "< ", "gt": "> "}[o.name[len(o.name)-2:]]
			text = fmt.Sprintf("%s %s%d", field, operator, n)
		}
		b.opaque(u, text)
	}
}

// spellRange is the nft test of a field against an option's "n" or "lo:hi".
func spellRange(field string, o option, most uint64) string {
	if lo, hi, ok := bounds(o.value(), ":", most, number32); ok && lo <= hi {
		return field + " " + o.operator() + spellBounds(lo, hi)
	}
	return ""
}

func length(b *builder, u *use) { b.opaque(u, spellRange("meta length", u.options[0], 1<<16-1)) }

// dscpValue reads a number, or a class if the option's name says so.
func dscpValue(o option) (uint64, bool) {
	if !strings.HasSuffix(o.name, "class") {
		return number(o.value(), 6)
	}
	switch class := strings.ToUpper(o.value()); {
	case class == "BE":
		return 0, true
	case class == "EF":
		return 46, true
	case len(class) == 3 && class[:2] == "CS" && only(class[2:], "01234567"):
		return uint64(class[2]-'0') << 3, true
	case len(class) == 4 && class[:2] == "AF" && only(class[2:3], "1234") && only(class[3:], "123"):
		return uint64(class[2]-'0')<<3 | uint64(class[3]-'0')<<1, true
	}
	return 0, false
}

func dscp(b *builder, u *use) {
	o, text := u.options[0], ""
	if n, ok := dscpValue(o); ok && len(u.options) == 1 {
		text = fmt.Sprintf("%s dscp %s%d", b.table.Family, o.operator(), n)
	}
	b.opaque(u, text)
}

func routingHeader(b *builder, u *use) {
	tests := []string{}
	for _, o := range u.options {
		test := ""
		if field, ok := map[string]string{"rt-type": "rt type", "rt-segsleft": "rt seg-left"}[o.name]; ok {
			test = spellRange(field, o, 255)
		}
		if test == "" {
			pure(b, u)
			return
		}
		tests = append(tests, test)
	}
	if len(tests) == 0 {
		tests = append(tests, "exthdr rt exists")
	}
	b.opaque(u, strings.Join(tests, " "))
}

// reversePath has no spelling in IPv6, where it passes every packet from the
// unspecified address and nft does not.
func reversePath(b *builder, u *use) {
	if b.ipv6() || u.has("accept-local") {
		pure(b, u)
		return
	}
	text, result := "fib saddr", " oif exists"
	if u.has("validmark") {
		text += " . mark"
	}
	if !u.has("loose") {
		text += " . iif"
	}
	if u.has("invert") {
		result = " oif missing"
	}
	b.opaque(u, text+result)
}
