package vocab

import "strings"

var keywords = func() map[string]bool {
	words := map[string]bool{}
	for word := range strings.FieldsSeq(`
		accept add ah all and arp auto-merge avg bridge burst bytes cgroup chain chains classid comment comp
		constant continue counter counters cpu create ct daddr day dccp define delete describe destroy device
		devices dnat dport drop dst dup dynamic element elements eq esp ether exists expires export exthdr fib
		flags flow flowtable flowtables flush frag fwd gc-interval ge geneve get goto gre gretap group gt handle
		hbh hook hooks hour ibriport ibrname icmp icmpv6 id igmp iif iifgroup iifname iiftype import include
		index inet insert interval ip ip6 ipsec jhash jump last le length limit limits list log lshift lt map
		maps mark masquerade memory meta meter meters mh missing monitor name ne netdev new nftrace not notrack
		numgen obriport obrname offload oif oifgroup oifname oiftype or osf over packets performance pkttype
		policy position prefix priority protocol queue quota quotas random rate redefine redirect reject rename
		replace reset return rshift rt rt0 rt2 rtclassid rule rules ruleset saddr sctp secmark secmarks set sets
		size skgid skuid snat socket sport srh state symhash synproxy synproxys table tables tcp th time timeout
		to tproxy trace tunnel type typeof udp udplite undefine update vlan vmap vxlan xor xt`) {
		words[word] = true
	}
	return words
}()

// IsKeyword reports whether some version of nft refuses word as a name.
func IsKeyword(word string) bool { return keywords[word] }

// IsIdentifier reports whether nft takes name, which cannot be quoted, for a
// table, chain or set.
func IsIdentifier(name string) bool {
	for i, c := range []byte(name) {
		letter := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || c == '_' || c == '.'
		inner := '0' <= c && c <= '9' || c == '-' || c == '/'
		if !letter && (i == 0 || !inner) {
			return false
		}
	}
	return name != "" && name != "." && len(name) <= 255 && !keywords[name]
}

// Quote spells s as an nft string. nft has no escapes, so Quote reports false if
// s holds a double quote or a control character, and spells those as ' and space.
func Quote(s string) (string, bool) {
	quoted, exact := []byte(`"`+s+`"`), true
	for i, c := range []byte(s) {
		switch {
		case c == '"':
			quoted[i+1], exact = '\'', false
		case c < ' ' && c != '\t' || c == 0x7f:
			quoted[i+1], exact = ' ', false
		}
	}
	return string(quoted), exact
}
