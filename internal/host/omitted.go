package host

import (
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

// nft leaves a test out of its listing if it takes the test for one that it has added
// itself. It often errs: "meta nfproto ipv4 reject with tcp reset" lists as a reject of
// both versions, and "ip6 nexthdr tcp tcp dport 22" as if it skipped extension headers.

// omissible is a test in the kernel's form of a rule that a listing may lack.
type omissible struct {
	selector, value string
	// network is the protocol that the rule or its table has settled on before it, or else the family.
	network string
	// late is set if it follows an effect, and so cannot move to the head of the rule.
	late bool
}

const ipv6Extension = `(?:frag|hbh|dst|mh|srh|exthdr) |rt (?:nexthdr|hdrlength|type|seg-left) `

var (
	// networkShown finds words that say or imply a network protocol, by its EtherType's name.
	networkShown = map[string]*regexp.Regexp{
		"ip":     regexp.MustCompile(`\s(?:nfproto ipv4 |ip |(?:icmp|igmp) [a-z])`),
		"ip6":    regexp.MustCompile(`\s(?:nfproto ipv6 |ip6 |icmpv6 [a-z]|` + ipv6Extension + `)`),
		"arp":    regexp.MustCompile(`\sarp `),
		"8021q":  regexp.MustCompile(`\s(?:8021q|vlan) `),
		"8021ad": regexp.MustCompile(`\s8021ad `),
	}
	linkShown = regexp.MustCompile(`\s(?:(?:ether|vlan|arp) |@ll,|` + ipv6Extension + `)`)

	// lookalike finds names of protocols that promise nothing of the network header.
	lookalike   = regexp.MustCompile(`(l4proto) \S+|(protocol|type) (?:(?:!= )?\{[^}]*\}|!= \S+)`)
	icmpHeader  = regexp.MustCompile(`^[^"]*?(?:"[^"]*"[^"]*?)*?\s((?:icmp|icmpv6|igmp) (?:type|code|checksum|id|sequence|gateway|mtu|max-delay|parameter-problem|mrt|group) )`)
	icmpTest    = regexp.MustCompile(`^[^"]*(?:"[^"]*"[^"]*)*?\b(meta l4proto (?:icmp|ipv6-icmp|icmpv6|1|58) )`)
	protocolSet = regexp.MustCompile(`\s(?:ip protocol|ip6 nexthdr) (?:!= )?(?:\{|\d+-\d)`)
	tcpOption   = regexp.MustCompile(`\stcp option `)
	bareReject  = regexp.MustCompile(`\sreject(?:\n| comment | # )`)
	prefix      = regexp.MustCompile(`\S/\d`)
	direction   = strings.NewReplacer(" original ", " ", " reply ", " ")

	nfprotos     = map[string]string{"\x02": "ipv4", "\x0a": "ipv6"}
	etherTypes   = map[string]string{"\x08\x00": "ip", "\x86\xdd": "ip6", "\x08\x06": "arp", "\x81\x00": "8021q", "\x88\xa8": "8021ad"}
	icmpVersions = map[string]string{"icmp": "ip", "igmp": "ip", "icmpv6": "ip6"}
	versions     = map[string]string{"ipv4": "ip", "ipv6": "ip6"}
)

// shownIn reports whether the words of a rule say or imply the test.
func (t omissible) shownIn(words string, family ruleset.Family) bool {
	network := func(name string) bool {
		headers := words
		if containsAny(words, "l4proto ", "protocol ", "type ") {
			headers = lookalike.ReplaceAllString(words, "$1$2 other")
		}
		return networkShown[name].MatchString(headers)
	}
	switch t.selector {
	case "meta nfproto":
		return network(versions[t.value])
	case "meta protocol":
		return network(t.value)
	case "meta iiftype":
		return strings.Contains(words, "iiftype ") || linkShown.MatchString(words)
	case "ether type":
		// In a bridge table nft itself tests the EtherType before an ICMP header.
		implied := linkShown.MatchString(words) || family == ruleset.Bridge && icmpHeader.MatchString(words)
		return implied && network(t.value) || strings.Contains(words, "@ll,")
	case "meta l4proto", "ip protocol":
		if !containsAny(words, "icmp", "igmp", "ip protocol ", "nexthdr ", "option ") {
			return true // most rules, and far quicker than the patterns
		}
		// A header says its protocol. But an ICMP header on its own says the IP version too, and
		// after a set of protocols a header says nothing. nft also drops any before a TCP option.
		icmp, misleads := icmpHeader.MatchString(words), t.selector == "meta l4proto" && protocolSet.MatchString(words)
		if icmp {
			misleads = misleads || t.network != icmpVersions[t.value]
		} else {
			misleads = misleads || t.value != "tcp" && tcpOption.MatchString(words)
		}
		if !misleads {
			return true
		}
	}
	return strings.Contains(direction.Replace(words), t.selector+" ")
}

func containsAny(text string, parts ...string) bool {
	return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(text, part) })
}

// omissibleTests lists a rule's omissible tests, the last first.
func omissibleTests(exprs []expression, family ruleset.Family) (tests []omissible) {
	const etherTypeAt, nextHeaderAt, protocolAt = 12, 6, 9
	network, late := string(family), false
	add := func(selector, value string) {
		if value != "" {
			tests = slices.Insert(tests, 0, omissible{selector, value, network, late})
		}
	}
	for i, e := range exprs {
		late = late || !e.onlyTests()
		t, _, ok := nextTest(exprs[i:])
		if !ok || !t.equal || t.mask != nil {
			continue
		}
		value := string(t.value)
		// field is a part of what is compared: nft fuses the tests of neighbouring fields.
		field := func(base, at, length uint64) string {
			offset := e.data.number(unix.NFTA_PAYLOAD_OFFSET)
			if e.data.number(unix.NFTA_PAYLOAD_BASE) != base || at < offset || at+length > offset+uint64(len(value)) {
				return ""
			}
			return value[at-offset:][:length]
		}
		switch meta, ct, key := e.name == "meta", e.name == "ct", e.data.number(unix.NFTA_META_KEY); {
		case meta && key == unix.NFT_META_NFPROTO:
			network = versions[nfprotos[value]]
			add("meta nfproto", nfprotos[value])
		case meta && key == unix.NFT_META_PROTOCOL && etherTypes[value] != string(family):
			network = etherTypes[value]
			add("meta protocol", network)
		case meta && key == unix.NFT_META_IIFTYPE && strings.Trim(value, "\x00") == "\x01":
			add("meta iiftype", "ether")
		case meta && key == unix.NFT_META_L4PROTO:
			add("meta l4proto", protocolName(value))
		case ct && e.data.number(unix.NFTA_CT_KEY) == unix.NFT_CT_L3PROTOCOL:
			add("ct l3proto", nfprotos[value])
		case ct && e.data.number(unix.NFTA_CT_KEY) == unix.NFT_CT_PROTOCOL:
			add("ct protocol", protocolName(value))
		case e.name == "payload":
			if name := etherTypes[field(unix.NFT_PAYLOAD_LL_HEADER, etherTypeAt, 2)]; name != "" {
				network = name
				add("ether type", name)
			}
			switch network {
			case "ip":
				add("ip protocol", protocolName(field(unix.NFT_PAYLOAD_NETWORK_HEADER, protocolAt, 1)))
			case "ip6":
				add("ip6 nexthdr", protocolName(field(unix.NFT_PAYLOAD_NETWORK_HEADER, nextHeaderAt, 1)))
			}
		}
	}
	return tests
}

func protocolName(value string) string {
	if len(value) != 1 {
		return ""
	}
	return vocab.Protocols.Spell(uint64(value[0]))
}

// misprintOf finds the words by which nft would list a rule as another, or is nil.
func misprintOf(exprs []expression, family ruleset.Family) *regexp.Regexp {
	const portUnreachable, portUnreachable6 = 3, 4
	for i, e := range exprs {
		// "ip saddr & 255.0.0.0 == 10.0.0.1" is never true, and lists as 10.0.0.1/8.
		if t, _, _ := nextTest(exprs[i:]); !t.withinMask() {
			return prefix
		}
		// After a test of the link header, any ICMP error may list as the default one.
		if code := e.data.number(unix.NFTA_REJECT_ICMP_CODE); e.name == "reject" && family != ruleset.IP && family != ruleset.IP6 &&
			e.data.number(unix.NFTA_REJECT_TYPE) == unix.NFT_REJECT_ICMP_UNREACH && code != portUnreachable && code != portUnreachable6 {
			return bareReject
		}
	}
	return nil
}

// onlyTests reports whether an expression has no effect, but for an anonymous counter's.
func (e expression) onlyTests() bool {
	const destinationRegister = 1 // in each of those that may load or store
	switch e.name {
	case "cmp", "range", "bitwise", "byteorder", "lookup", "fib", "counter":
		return true
	case "meta", "payload", "ct", "exthdr":
		return e.data.get(destinationRegister) != nil
	}
	return false
}

// completed is the first line of a rule with the tests that it lacks. A rule in which a
// test's place cannot be told, or that is misprinted, is marked unlistable.
func (r *kernelRule) completed(line string, family ruleset.Family) string {
	if r.omissible == nil && r.misprint == nil {
		return line
	}
	head := len(line) - len(strings.TrimLeft(line, "\t"))
	words := quotedText.ReplaceAllString(line, "")
	if r.misprint != nil && r.misprint.MatchString(words) {
		r.unlistable = true
	}
	for _, t := range r.omissible {
		if t.shownIn(words, family) {
			continue
		}
		at, test := head, t.selector+" "+t.value+" "
		if icmp := icmpTest.FindStringSubmatchIndex(line); icmp != nil && (t.selector == "meta nfproto" || t.selector == "meta protocol") {
			at = icmp[2]
		} else if icmp := icmpHeader.FindStringSubmatchIndex(line); icmp != nil && t.selector == "meta l4proto" {
			at = icmp[2]
		} else if t.late {
			r.unlistable = true
		}
		line, words = line[:at]+test+line[at:], " "+test+words
	}
	return line
}
