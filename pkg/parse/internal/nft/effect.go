package nft

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// effect reads a statement that begins with a keyword of its own, if one begins here.
func (c *compiler) effect(first int) bool {
	var e ruleset.Effect
	switch head := c.next().text; {
	case head == "comment":
		c.rule.Comment = c.name()
		return true
	case (head == "counter" || head == "limit" || head == "quota") && c.accept("name"):
		object := c.operand()
		e = ruleset.Effect{Key: head + " name " + key(object, textType), Stateful: c.read(object).partial || head != "counter"}
	case head == "counter":
		c.counterValues()
		c.rule.Counts = true
		return true
	case head == "log":
		e.Key = c.log()
	case head == "limit", head == "quota", head == "ct" && c.peek() == "count":
		e = ruleset.Effect{Key: c.gauge(head), Stateful: true}
	case head == "last":
		if e.Key = head; c.accept("used") {
			c.name()
		}
	case head == "notrack":
		// A packet that already has a connection keeps it.
		e = ruleset.Effect{Key: head, Reach: ruleset.ChangesOpaque, Writes: []ruleset.Write{{Field: ruleset.State}}}
	case head == "xt":
		c.placeholderStep()
		return true
	case head == "synproxy", head == "fwd":
		c.rule.Conntrack = c.rule.Conntrack || head == "synproxy"
		c.anything(first)
		return true
	default:
		if e.Key = c.fallible(head, first); e.Key == "" {
			c.at = first
			return false
		}
		e.Stateful, e.Reach = true, ruleset.ChangesOpaque
	}
	e.Nft = c.since(first)
	c.add(e)
	return true
}

// fallible reads the statements that change some state and may end the rule.
// It returns their key, or "" if head begins none.
func (c *compiler) fallible(head string, first int) string {
	switch head {
	case "add", "update", "delete":
		name := c.setOrName()
		c.read(name)
		return head + " " + key(name) + " " + c.newElement()
	case "set":
		op := c.expect("add", "update", "delete")
		element := c.elementKey()
		name := c.setOrName()
		c.read(name)
		return op + " " + key(name) + " { " + element + " }"
	case "meter":
		return c.meter()
	case "flow":
		if c.accept("table") {
			return c.meter()
		}
		c.expect("add", "offload")
		c.rule.Conntrack = true
		return "flow add " + key(c.setOrName())
	case "tproxy":
		c.rule.MayReassemble = true
		c.oneOf("ip", "ip6")
		if c.accept("to") {
			address, port := c.destination()
			c.read(address)
			c.read(port)
		}
	case "dup":
		c.expect("to")
		c.read(c.operand())
		if c.accept("device") {
			c.read(c.operand())
		}
	case "reset":
		c.expect("tcp")
		c.expect("option")
		c.name()
	default:
		return ""
	}
	return c.wordsSince(first)
}

func (c *compiler) meter() string {
	text := "meter " + c.name()
	if c.accept("size") {
		const defaultSize = 65535
		if size := c.number(); size != defaultSize && size != 0 {
			text += " size " + strconv.FormatUint(size, 10)
		}
	}
	return text + " " + c.newElement()
}

func (c *compiler) elementKey() string {
	e := c.concat(packetSide)
	c.read(e)
	text := key(e)
	for {
		switch option := c.oneOf("timeout", "expires", "comment"); option {
		case "":
			return text
		case "comment":
			c.name()
		default:
			text += " " + option + " " + durationKey(c.name())
		}
	}
}

// newElement reads the braces of a set update or a meter.
func (c *compiler) newElement() string {
	c.expect("{")
	text := "{ " + c.elementKey()
	for {
		switch head := c.expect("}", ":", "counter", "limit", "quota", "ct"); head {
		case "}":
			return text + " }"
		case ":":
			text += " : " + c.elementKey()
		case "counter":
			c.counterValues()
			text += " counter"
		default:
			text += " " + c.gauge(head)
		}
	}
}

// durationKey is the same for 90s and 1m30s.
func durationKey(text string) string {
	milliseconds := map[string]uint64{"d": 86400e3, "h": 3600e3, "m": 60e3, "s": 1e3, "": 1e3, "ms": 1}
	var total uint64
	for rest := text; rest != ""; {
		digits := len(rest) - len(strings.TrimLeft(rest, "0123456789"))
		n, err := strconv.ParseUint(rest[:digits], 10, 32)
		after := strings.TrimLeft(rest[digits:], "dhms")
		unit := milliseconds[rest[digits:len(rest)-len(after)]]
		if err != nil || unit == 0 {
			return text
		}
		total, rest = total+n*unit, after
	}
	return strconv.FormatUint(total, 10) + "ms"
}

var byteUnits = map[string]uint64{"bytes": 1, "kbytes": 1 << 10, "mbytes": 1 << 20}

// gauge reads a limit, a quota or a connection count, after its first word.
func (c *compiler) gauge(head string) string {
	switch head {
	case "limit":
		c.expect("rate")
		head = "limit rate"
	case "ct":
		c.expect("count")
		head, c.rule.Conntrack = "ct count", true
	}
	if c.oneOf("over", "until") == "over" {
		head += " over"
	}
	n, unit := c.amount()
	switch head {
	case "ct count", "ct count over":
		c.require(unit == "")
		return fmt.Sprint(head, " ", n)
	case "quota", "quota over":
		c.require(unit == "bytes")
		if c.accept("used") {
			c.amount()
		}
		return fmt.Sprint(head, " ", n, " bytes")
	}
	// The scanner takes "mbytes/second" for one word, but splits "5/second".
	unit, period, joined := strings.Cut(unit, "/")
	if !joined {
		c.expect("/")
		period = c.name()
	}
	c.require(slices.Contains([]string{"second", "minute", "hour", "day", "week"}, period))
	var burst uint64
	if c.accept("burst") {
		burst, _ = c.amount()
	}
	if unit != "bytes" {
		if unit = "packets"; burst == 0 {
			burst = 5
		}
	}
	return fmt.Sprintf("%s %d %s/%s burst %d", head, n, unit, period, burst)
}

// amount reads a number and its unit, if it has one. Sizes come in bytes.
func (c *compiler) amount() (uint64, string) {
	text := c.next().text
	unit := strings.TrimLeft(text, "0123456789")
	n, ok := parseNumber(text[:len(text)-len(unit)])
	c.require(ok)
	if next, _, _ := strings.Cut(c.peek(), "/"); unit == "" && (byteUnits[next] != 0 || next == "packets") {
		unit = c.next().text
	}
	size, _, _ := strings.Cut(unit, "/")
	if scale := byteUnits[size]; scale != 0 {
		return n * scale, "bytes" + unit[len(size):]
	}
	c.require(size == "" || size == "packets")
	return n, unit
}

func (c *compiler) log() string {
	var options []string
	for {
		switch option := c.oneOf("prefix", "level", "group", "snaplen", "queue-threshold", "flags"); option {
		case "":
			return withFlags("log", options)
		case "prefix":
			if prefix := c.name(); prefix != "" {
				options = append(options, "prefix "+strconv.Quote(prefix))
			}
		case "level":
			if level := c.name(); level != "warn" {
				options = append(options, "level "+level)
			}
		case "flags":
			options = append(options, c.logFlags()...)
		default:
			if n := c.number(); n != 0 || option == "group" {
				options = append(options, fmt.Sprint(option, " ", n))
			}
		}
	}
}

func (c *compiler) logFlags() (flags []string) {
	switch kind := c.expect("all", "tcp", "ip", "skuid", "ether"); kind {
	case "all":
		return []string{"flags tcp sequence", "flags tcp options", "flags ip options", "flags skuid", "flags ether"}
	case "tcp", "ip":
		for more := true; more; more = c.accept(",") {
			flags = append(flags, "flags "+kind+" "+c.expect("sequence", "options"))
		}
		return flags
	default:
		return []string{"flags " + kind}
	}
}

// placeholderStep reads what nft lists for an iptables extension that it cannot
// spell. Its arguments are lost, and a match may well keep state, as recent does.
func (c *compiler) placeholderStep() {
	kind := c.expect("match", "target", "watcher")
	e := ruleset.Effect{Key: c.unique("xt " + kind + " " + c.name()), Reach: ruleset.ChangesAnything}
	if kind == "match" {
		e.Stateful, e.Reach = true, ruleset.ChangesOpaque
	}
	c.placeholder, c.rule.MayReassemble = true, true
	c.add(e)
}
