package xt

import (
	"cmp"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

var (
	ipv6FileName = regexp.MustCompile(`(?i)ip6|ipv6|(^|[^a-z])v6|(rules|tables|user|before|after)6`)
	ipv4FileName = regexp.MustCompile(`(?i)ip4|ipv4|(^|[^a-z])v4|^iptables(\.rules)?$`)
	familyOption = regexp.MustCompile(`(^|\s)(-|--ipv)[46](\s|$)`)
	// icmpv6Rule is no proof of IPv6: iptables takes it too, and rules get copied.
	icmpv6Rule = regexp.MustCompile(`(^|\s)(-p|--protocol)\s+(!\s+)?(icmpv6|ipv6-icmp|icmp6)\b`)
)

// chooseFamilies gives each block of one text its table, family and backend.
func chooseFamilies(blocks []*block, l *lexer) {
	for _, b := range blocks {
		if b.table == "" {
			b.table = listedTable(b)
		}
		b.backend = cmp.Or(b.src.Backend, b.backend, ruleset.Iptables)
		if b.family = cmp.Or(b.src.Family, b.family); b.family == "" {
			b.family = shownFamily(b, l)
		}
	}
	for len(blocks) > 0 {
		// One dump names no table twice, and its tables share a family.
		n := 1
		for n < len(blocks) && !slices.ContainsFunc(blocks[:n], func(b *block) bool { return b.table == blocks[n].table }) {
			n++
		}
		var family ruleset.Family
		for _, b := range blocks[:n] {
			family = cmp.Or(family, b.family)
		}
		name := filepath.Base(blocks[0].src.Name)
		if family == "" && (ipv6FileName.MatchString(name) || !ipv4FileName.MatchString(name) && slices.ContainsFunc(blocks[:n], namesICMPv6)) {
			family = ruleset.IP6
		}
		for _, b := range blocks[:n] {
			b.family = cmp.Or(b.family, family, ruleset.IP)
		}
		blocks = blocks[n:]
	}
}

func namesICMPv6(b *block) bool {
	return slices.ContainsFunc(b.commands, func(c command) bool {
		args := b.arguments(c)
		return strings.Contains(args, "icmp") && icmpv6Rule.MatchString(args) && !familyOption.MatchString(args)
	})
}

// listedTable knows the table of an iptables -S by the policies at its start.
func listedTable(b *block) string {
	var chains []string
	for _, c := range b.commands {
		first, rest := cutWord(b.arguments(c))
		if first != "-P" || b.kind != listingBlock {
			break
		}
		chain, _ := cutWord(rest)
		chains = append(chains, chain)
	}
	for _, name := range []string{"nat", "mangle", "raw"} {
		if slices.Equal(chains, builtinChains[name]) {
			return name
		}
	}
	// Old kernels have no INPUT in nat.
	if slices.Contains(chains, "POSTROUTING") && !slices.Contains(chains, "FORWARD") {
		return "nat"
	}
	return "filter"
}

// shownFamily is the family of the first rule that can have only one.
func shownFamily(b *block, l *lexer) ruleset.Family {
	for _, c := range b.commands {
		words, _ := l.split(b.arguments(c), false) // Faults are reported when the command runs.
		if slices.ContainsFunc(words, func(w word) bool { return w.is("-4") || w.is("-6") || w.is("--ipv4") || w.is("--ipv6") }) {
			continue
		}
		for i := 1; i < len(words); i++ {
			option := words[i-1].text
			if option == "!" && i > 1 {
				option = words[i-2].text
			}
			if family := familyOf(option, words[i].text); family != "" {
				return family
			}
		}
	}
	return ""
}

func familyOf(option, value string) ruleset.Family {
	switch option {
	case "-s", "-d", "--source", "--destination", "--src", "--dst", "--src-range", "--dst-range", "--to-source", "--to-destination":
		if end := strings.IndexAny(value, "/,-]"); end >= 0 {
			value = value[:end]
		}
		if addr, err := netip.ParseAddr(strings.TrimPrefix(value, "[")); err == nil && addr.Is4() {
			return ruleset.IP
		} else if err == nil {
			return ruleset.IP6
		}
	case "--icmp-type":
		return ruleset.IP
	case "--icmpv6-type", "--hl-eq", "--hl-lt", "--hl-gt", "--rt-type":
		return ruleset.IP6
	case "--reject-with":
		if strings.HasPrefix(value, "icmp6-") {
			return ruleset.IP6
		} else if strings.HasPrefix(value, "icmp-") {
			return ruleset.IP
		}
	}
	return ""
}
