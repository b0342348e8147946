package nft

import (
	"slices"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

var verdictKinds = map[string]ruleset.VerdictKind{
	"accept": ruleset.Accept, "drop": ruleset.Drop, "continue": ruleset.Continue,
	"return": ruleset.Return, "jump": ruleset.Jump, "goto": ruleset.Goto,
}

func verdictOf(e *expr) ruleset.Verdict {
	v := ruleset.Verdict{Kind: verdictKinds[e.text]}
	if e.left != nil {
		v.Target = e.left.text
	}
	return v
}

// verdict reads a statement that ends the rule, if one begins here.
func (c *compiler) verdict(first int) bool {
	var v ruleset.Verdict
	switch head := c.peek(); head {
	case "reject":
		c.at++
		v = ruleset.Verdict{Kind: ruleset.Reject, Key: "reject " + c.reject()}
	case "queue":
		c.at++
		v = ruleset.Verdict{Kind: ruleset.Queue, Key: c.queue(first)}
	case "snat", "dnat", "masquerade", "redirect":
		c.at++
		v = ruleset.Verdict{Kind: ruleset.NAT, Key: c.nat(head, first)}
	default:
		if !isVerdictWord(head) {
			return false
		}
		v = verdictOf(c.data())
	}
	if v.Key != "" {
		v.Nft = c.since(first)
	}
	c.rule.Verdict, c.ended = v, v.Kind != ruleset.Continue
	return true
}

// The ICMP and ICMPv6 codes that each icmpx code stands for.
var (
	icmpOfICMPx  = []uint64{0, 3, 1, 13}
	icmp6OfICMPx = []uint64{0, 4, 3, 1}
)

// reject reads what a reject sends, and names it.
func (c *compiler) reject() string {
	if !c.accept("with") {
		return "port-unreachable"
	}
	kind := c.expect("tcp", "icmp", "icmpv6", "icmpx")
	if kind == "tcp" {
		c.expect("reset")
		c.requireFirst(isProto[ruleset.ProtoTCP], c.transport)
		return "tcp reset"
	}
	c.accept("type")
	typ, version, common := icmpCodeType, isIPv4, icmpOfICMPx
	switch kind {
	case "icmpv6":
		typ, version, common = icmp6CodeType, isIPv6, icmp6OfICMPx
	case "icmpx":
		typ = &datatype{bits: 2, names: vocab.ICMPxCodes}
	}
	code, ok := typ.parse(c.name())
	c.require(ok)
	if kind == "icmpx" {
		return vocab.ICMPxCodes.Spell(code.Low)
	}
	if c.family != ruleset.IP && c.family != ruleset.IP6 {
		c.requireFirst(version, c.network)
	}
	if at := slices.Index(common, code.Low); at >= 0 {
		return vocab.ICMPxCodes.Spell(uint64(at))
	}
	return kind + " " + typ.names.Spell(code.Low)
}

func (c *compiler) flags(words ...string) (flags []string) {
	for slices.Contains(words, c.peek()) {
		flags = append(flags, c.next().text)
		c.accept(",")
	}
	return flags
}

func withFlags(text string, flags []string) string {
	slices.Sort(flags)
	return strings.Join(append([]string{text}, slices.Compact(flags)...), " ")
}

func (c *compiler) queue(first int) string {
	number := "0"
	var flags []string
	for {
		switch c.oneOf("num", "to", "flags") {
		case "num", "to":
			number = c.argument(first, c.operand(), shortType)
		case "":
			more := c.flags("bypass", "fanout")
			if len(more) == 0 {
				return withFlags("queue "+number, flags)
			}
			flags = append(flags, more...)
		}
	}
}

// argument is the key of a verdict's operand. One that may fail to give a value
// adds a step that may fail.
func (c *compiler) argument(first int, e *expr, typ *datatype) string {
	t := test{left: e, right: e, first: first, reading: c.read(e)}
	text := c.qualified(t, key(e, typ))
	switch {
	case t.random:
		c.add(ruleset.Effect{Key: text, Stateful: true})
	case t.partial:
		c.add(ruleset.Opaque{Key: text + " has a value"})
	}
	return text
}

// destination reads "address", "address:port" or ":port". Either result may be nil.
func (c *compiler) destination() (address, port *expr) {
	if c.peek() != ":" {
		address = c.operand()
	}
	if c.accept(":") {
		port = c.operand()
	}
	return address, port
}

func (c *compiler) nat(kind string, first int) string {
	version := ""
	if kind == "snat" || kind == "dnat" {
		// Old versions of nft have no "to", so "ip" may also begin an expression.
		if selectors[c.peek()][c.second()] == nil {
			version = c.oneOf("ip", "ip6")
		}
		if c.accept("addr") {
			c.expect(".")
			c.expect("port")
		}
	}
	flags := c.flags("interval", "prefix")
	text := kind
	var address, port *expr
	if c.accept("to") || kind == "snat" || kind == "dnat" {
		address, port = c.destination()
		if port == nil && (kind == "masquerade" || kind == "redirect") {
			address, port = nil, address
		}
		text += " to"
		if address != nil {
			typ := ipv4Type
			if _, ok := ipv6Type.interval(address); ok {
				typ, version = ipv6Type, "ip6"
			} else if _, ok := ipv4Type.interval(address); ok {
				version = "ip"
			} else {
				c.require(version != "" || c.family != ruleset.Inet || c.network == told)
			}
			text += " " + c.argument(first, address, typ)
		}
		if port != nil {
			text += " :" + c.argument(first, port, serviceType)
		}
	}
	// In an inet table the statement passes over packets of the other version, and
	// leaves their tracking off.
	if c.family == ruleset.Inet && (version != "" || address != nil) {
		c.rule.MayReassemble = true
	} else {
		c.rule.Conntrack = true
	}
	if c.family == ruleset.Inet && version == "ip" {
		c.confine(isIPv4)
	} else if c.family == ruleset.Inet && version == "ip6" {
		c.confine(isIPv6)
	}
	return withFlags(text, append(flags, c.flags("random", "fully-random", "persistent", "netmap")...))
}
