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
	text string
	// shown finds words that say or imply the test.
	shown *regexp.Regexp
	// late is set if it follows an effect, and so cannot move to the head of the rule.
	late bool
}

const (
	icmpHeader    = `(?:icmp|icmpv6|igmp) [a-z]`
	ipv6Extension = `(?:frag|hbh|dst|mh|srh|exthdr) |rt (?:nexthdr|hdrlength|type|seg-left) `
	linkHeader    = `(?:ether|vlan|arp) |@ll,|` + ipv6Extension
)

var (
	versionShown    = regexp.MustCompile(`\s(?:(?:nfproto|ip|ip6) |` + icmpHeader + `|` + ipv6Extension + `)`)
	nextHeaderShown = regexp.MustCompile(`\sip6 nexthdr `)
	ethernetShown   = regexp.MustCompile(`\s(?:iiftype |` + linkHeader + `)`)
	etherTypeShown  = regexp.MustCompile(`\s(?:` + linkHeader + `)`)
	// In a bridge table nft itself tests the EtherType before an ICMP header.
	bridgedTypeShown = regexp.MustCompile(`\s(?:` + linkHeader + `|` + icmpHeader + `)`)

	protocolTest = regexp.MustCompile(`l4proto \S+`)
	icmpTest     = regexp.MustCompile(`^[^"]*(?:"[^"]*"[^"]*)*?\b(meta l4proto (?:icmp|ipv6-icmp|icmpv6|1|58) )`)

	nfprotos   = map[string]string{"\x02": "ipv4", "\x0a": "ipv6"}
	etherTypes = map[string]string{"\x08\x00": "ip", "\x86\xdd": "ip6"}
)

// omissibleTests lists a rule's omissible tests, the last first.
func omissibleTests(exprs []expression, family ruleset.Family) (tests []omissible) {
	const etherTypeAt, nextHeaderAt = 12, 6
	ipv6, late := family == ruleset.IP6, false
	add := func(selector, value string, shown *regexp.Regexp) {
		if value != "" {
			tests = slices.Insert(tests, 0, omissible{selector + " " + value + " ", shown, late})
		}
	}
	for i, e := range exprs {
		late = late || !e.onlyTests()
		t, _, ok := nextTest(exprs[i:])
		if !ok || !t.equal || t.mask != nil {
			continue
		}
		value := string(t.value)
		key, base, offset := e.data.number(unix.NFTA_META_KEY), e.data.number(unix.NFTA_PAYLOAD_BASE), e.data.number(unix.NFTA_PAYLOAD_OFFSET)
		switch meta, payload := e.name == "meta", e.name == "payload"; {
		case meta && key == unix.NFT_META_NFPROTO:
			ipv6 = nfprotos[value] == "ipv6"
			add("meta nfproto", nfprotos[value], versionShown)
		case meta && key == unix.NFT_META_PROTOCOL && family != ruleset.IP && family != ruleset.IP6:
			ipv6 = etherTypes[value] == "ip6"
			add("meta protocol", etherTypes[value], versionShown)
		case meta && key == unix.NFT_META_IIFTYPE && strings.Trim(value, "\x00") == "\x01":
			add("meta iiftype", "ether", ethernetShown)
		case payload && base == unix.NFT_PAYLOAD_LL_HEADER && offset == etherTypeAt && family == ruleset.Bridge:
			add("ether type", etherTypes[value], bridgedTypeShown)
		case payload && base == unix.NFT_PAYLOAD_LL_HEADER && offset == etherTypeAt:
			add("ether type", etherTypes[value], etherTypeShown)
		case payload && base == unix.NFT_PAYLOAD_NETWORK_HEADER && ipv6 && offset <= nextHeaderAt && nextHeaderAt < offset+uint64(len(value)):
			add("ip6 nexthdr", vocab.Protocols.Spell(uint64(value[nextHeaderAt-offset])), nextHeaderShown)
		}
	}
	return tests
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

// withOmittedTests puts back what nft has left out of a listing. A rule in which a test's
// place cannot be told is marked unlistable.
func withOmittedTests(listing string, k *kernelTable) string {
	byHandle := map[uint64]*kernelRule{}
	for _, rules := range k.rules {
		for i, r := range rules {
			if len(r.omissible) > 0 {
				byHandle[r.handle] = &rules[i]
			}
		}
	}
	lines := slices.Collect(strings.Lines(listing))
	// The handle of a rule with an anonymous chain follows that chain.
	var opened []int
	for i, line := range lines {
		switch body := strings.TrimLeft(line, "\t"); {
		case !strings.HasPrefix(line, "\t\t"), strings.HasPrefix(body, " "):
			continue
		case strings.HasSuffix(body, "jump {\n"), strings.HasSuffix(body, "goto {\n"):
			opened = append(opened, i)
			continue
		case strings.HasPrefix(body, "}") && len(opened) > 0:
			i, opened = opened[len(opened)-1], opened[:len(opened)-1]
		}
		if r := byHandle[handleOf(line)]; r != nil {
			lines[i] = r.completed(lines[i])
		}
	}
	return strings.Join(lines, "")
}

// completed is the first line of a rule with the tests that it lacks.
func (r *kernelRule) completed(line string) string {
	head := len(line) - len(strings.TrimLeft(line, "\t"))
	for _, t := range r.omissible {
		if t.shown.MatchString(protocolTest.ReplaceAllString(quotedText.ReplaceAllString(line, ""), "")) {
			continue
		}
		at := head
		if icmp := icmpTest.FindStringSubmatchIndex(line); icmp != nil && t.shown == versionShown {
			at = icmp[2]
		} else if t.late {
			r.unlistable = true
		}
		line = line[:at] + t.text + line[at:]
	}
	return line
}
