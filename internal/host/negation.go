package host

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// iptables-save leaves out a test that every packet passes, even if it is negated. So it
// prints "! -i + -j ACCEPT" and "-p tcp ! --dport 0:65535 -j ACCEPT", which match nothing,
// as rules that match everything.

// lostNegation spells such a test of a legacy entry, if it has one.
func (l entryLayout) lostNegation(entry []byte) string {
	// The masks of the two interfaces follow the addresses and the names.
	masks, inverted := 48, entry[83]
	if l == entryLayouts[ruleset.IP6] {
		masks, inverted = 96, entry[132]
	}
	for i, test := range []string{"! -i +", "! -o +"} {
		if inverted&(1<<i) != 0 && entry[masks+i*unix.IFNAMSIZ] == 0 {
			return test
		}
	}
	for rest := entry[l.size():u16(entry, l.targetField())]; len(rest) > 0; rest = rest[u16(rest, 0):] {
		// struct xt_tcp and xt_udp start with the two ranges, and end with the negations.
		name, data, negations := extensionName(rest), rest[extensionHeader:], 8
		if name == "tcp" {
			negations = 11
		} else if name != "udp" && name != "udplite" {
			continue
		}
		for i, option := range []string{"--sport", "--dport"} {
			if data[negations]&(1<<i) != 0 && u16(data, 4*i) == 0 && u16(data, 4*i+2) == 0xffff {
				return fmt.Sprintf("-m %s ! %s 0:65535", name, option)
			}
		}
	}
	return ""
}

// restoreNegations puts those tests back into the rules of a legacy table.
func (t *savedTable) restoreNegations(family ruleset.Family) error {
	chains, err := legacyChains(TableID{true, family, t.name})
	if errors.Is(err, ErrStale) {
		return ErrBusy
	} else if err != nil {
		return err
	}
	index, seen := ByName(chains), map[string]int{}
	for i, rule := range t.rules {
		name := chainOf(rule)
		c, at := index[name], seen[name]
		if seen[name]++; c == nil || at >= len(c.Rules) {
			return ErrBusy
		}
		switch test := entryLayouts[family].lostNegation(c.Rules[at].Parts[0].Data); {
		case strings.HasPrefix(test, "-m "): // after the protocol, which the match needs
			match, _, _ := strings.Cut(test, " !")
			t.rules[i] = strings.Replace(rule, " "+match, " "+test+" "+match, 1)
		case test != "":
			t.rules[i] = "-A " + name + " " + test + strings.TrimPrefix(rule, "-A "+name)
		}
	}
	return nil
}
