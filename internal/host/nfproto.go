package host

import (
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// versionTest spells the rule's test of the IP version, if it has one.
func versionTest(exprs []expression) string {
	for i, e := range exprs[:max(0, len(exprs)-1)] {
		next := exprs[i+1]
		if e.name == "meta" && e.data.number(unix.NFTA_META_KEY) == unix.NFT_META_NFPROTO &&
			next.name == "cmp" && next.data.number(unix.NFTA_CMP_OP) == unix.NFT_CMP_EQ {
			return map[string]string{"\x02": "meta nfproto ipv4 ", "\x0a": "meta nfproto ipv6 "}[string(next.data.value(unix.NFTA_CMP_DATA))]
		}
	}
	return ""
}

var (
	icmpTest = regexp.MustCompile(`^[^"]*(?:"[^"]*"[^"]*)*?\b(meta l4proto (?:icmp|ipv6-icmp|icmpv6|1|58) )`)
	// versionShown finds a test that says or implies the version.
	versionShown = regexp.MustCompile(`\s(?:nfproto|ip|ip6) `)
)

// withVersionTests puts back what nft leaves out of a listing: it takes
// "meta l4proto icmp" to imply IPv4, though on its own that matches IPv6 as well.
func withVersionTests(listing string, k *kernelTable) string {
	if !strings.Contains(listing, "meta l4proto ") {
		return listing
	}
	tests := map[uint64]string{}
	for _, rules := range k.rules {
		for _, r := range rules {
			tests[r.handle] = r.version
		}
	}
	var text strings.Builder
	for line := range strings.Lines(listing) {
		if test := tests[handleOf(line)]; test != "" && !versionShown.MatchString(quotedText.ReplaceAllString(line, "")) {
			if at := icmpTest.FindStringSubmatchIndex(line); at != nil {
				line = line[:at[2]] + test + line[at[2]:]
			}
		}
		text.WriteString(line)
	}
	return text.String()
}
