package query

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

const tcpSYN = 0x02

var (
	whole = ruleset.Is(ruleset.Fragment, ruleset.Whole)
	isIP  = ruleset.Is(ruleset.Version, ruleset.IPv4, ruleset.IPv6)
	icmps = space.Of(ruleset.ProtoICMP, ruleset.ProtoICMPv6)
	// ownICMP is each IP version with the ICMP that is meant for it.
	ownICMP = slices.Concat(
		space.Where(ruleset.Is(ruleset.Version, ruleset.IPv4), ruleset.Is(ruleset.Proto, ruleset.ProtoICMP)),
		space.Where(ruleset.Is(ruleset.Version, ruleset.IPv6), ruleset.Is(ruleset.Proto, ruleset.ProtoICMPv6)))
	withPorts = space.Where(isIP, whole, space.Term{Dim: ruleset.Proto, Set: ruleset.Proto.All().Subtract(icmps)})
)

type parser = func(item string) (space.Region, error)

// numbers reads a name, a number, or a range of them with a dash or a colon.
func numbers(item string, dim space.Dim, names vocab.Names, what string) (space.Term, error) {
	number := func(word string) (uint64, bool) {
		digits, base := word, 10
		if hex, ok := strings.CutPrefix(strings.ToLower(word), "0x"); ok {
			digits, base = hex, 16
		}
		if n, err := strconv.ParseUint(digits, base, dim.Width()); err == nil {
			return n, true
		}
		return names.Number(strings.ToLower(word))
	}
	if n, ok := number(item); ok {
		return ruleset.Is(dim, n), nil
	}
	from, to, _ := strings.Cut(strings.Replace(item, ":", "-", 1), "-")
	lo, okLo := number(from)
	hi, okHi := number(to)
	switch {
	case !okLo || !okHi:
		return space.Term{}, fmt.Errorf("%q is no %s", item, what)
	case lo > hi:
		return space.Term{}, fmt.Errorf("the range %s runs backwards", item)
	}
	return space.Term{Dim: dim, Set: space.Range(lo, hi)}, nil
}

func protocol(item string) (space.Region, error) {
	term, err := numbers(item, ruleset.Proto, vocab.Protocols, "protocol")
	return space.Where(isIP, term), err
}

func port(dim space.Dim) parser {
	return func(item string) (space.Region, error) {
		term, err := numbers(item, dim, vocab.Services, "port: give a service name or a number up to 65535")
		return withPorts.Intersect(space.Where(term)), err
	}
}

func address(v4, v6 space.Dim) parser {
	return func(item string) (space.Region, error) {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		lo, errLo := netip.ParseAddr(from)
		hi, errHi := netip.ParseAddr(to)
		values := space.Interval{Lo: ruleset.AddrValue(lo), Hi: ruleset.AddrValue(hi)}
		switch prefix, err := netip.ParsePrefix(item); {
		case err == nil:
			lo, values = prefix.Addr(), ruleset.PrefixValues(prefix)
		case errLo != nil || errHi != nil || lo.Is4() != hi.Is4() || lo.Zone()+hi.Zone() != "":
			return nil, fmt.Errorf("%q is no address, prefix or range; host names are not looked up", item)
		case hi.Less(lo):
			return nil, fmt.Errorf("the range %s runs backwards", item)
		}
		if lo.Is4() {
			return space.Where(ruleset.Is(ruleset.Version, ruleset.IPv4), space.Term{Dim: v4, Set: space.Set{values}}), nil
		}
		return space.Where(ruleset.Is(ruleset.Version, ruleset.IPv6), space.Term{Dim: v6, Set: space.Set{values}}), nil
	}
}

func iface(dim space.Dim) parser {
	return func(item string) (space.Region, error) {
		name, isPrefix := item, strings.HasSuffix(item, "*") || strings.HasSuffix(item, "+")
		if isPrefix {
			name = item[:len(item)-1]
		}
		if len(name) > ruleset.MaxIfaceName {
			return nil, fmt.Errorf("%q is longer than the %d bytes of an interface name", item, ruleset.MaxIfaceName)
		}
		values := space.Set{ruleset.IfaceName(name)}
		if isPrefix {
			values = space.Set{ruleset.IfacePrefix(name)}
		}
		return space.Where(space.Term{Dim: dim, Set: values}), nil
	}
}

func state(item string) (space.Region, error) {
	n, ok := vocab.States.Number(strings.ToLower(item))
	if !ok {
		return nil, fmt.Errorf("%q is no state: give new, established, related, invalid or untracked", item)
	}
	return space.Where(ruleset.Is(ruleset.State, n)), nil
}

// icmp reads a value of ICMP, of ICMPv6 or of both.
func icmp(dim space.Dim, what string, v4, v6 vocab.Names) parser {
	return func(item string) (region space.Region, err error) {
		for i, names := range []vocab.Names{v4, v6} {
			var term space.Term
			if term, err = numbers(item, dim, names, what); err == nil {
				region = append(region, space.Where(isIP, whole, ruleset.Is(ruleset.Proto, icmps[i].Lo.Low), term)...)
			}
		}
		if len(region) == 0 {
			return nil, err
		}
		return region, nil
	}
}

func tcpFlags(item string) (space.Region, error) {
	var flags uint64
	for _, word := range strings.FieldsFunc(item, func(r rune) bool { return strings.ContainsRune(",| ", r) }) {
		if strings.EqualFold(word, "none") {
			continue
		}
		term, err := numbers(word, ruleset.TCPFlags, vocab.TCPFlags, "TCP flag")
		if err != nil || term.Set.Size() != 1 {
			return nil, fmt.Errorf("%q is no TCP flag: give fin, syn, rst, psh, ack, urg, ecn, cwr or none", word)
		}
		flags |= term.Set[0].Lo.Low
	}
	return space.Where(isIP, whole, ruleset.Is(ruleset.Proto, ruleset.ProtoTCP), ruleset.Is(ruleset.TCPFlags, flags)), nil
}

// orUntracked counts a packet without a connection as one whose field is 0.
func orUntracked(term space.Term) space.Region {
	region := space.Where(ruleset.Tracked(), term)
	if term.Set.Has(space.V(0)) {
		region = append(region, space.Box{ruleset.Is(ruleset.State, ruleset.StateInvalid, ruleset.StateUntracked)})
	}
	return region
}

func mark(item string) (space.Region, error) {
	term, err := numbers(item, ruleset.Mark, vocab.Names{}, "32-bit mark")
	return space.Where(term), err
}

func connMark(item string) (space.Region, error) {
	term, err := numbers(item, ruleset.ConnMark, vocab.Names{}, "32-bit mark")
	return orUntracked(term), err
}

func mac(item string) (space.Region, error) {
	addr, err := net.ParseMAC(item)
	if err != nil || len(addr) != 6 {
		return nil, fmt.Errorf("%q is no MAC address", item)
	}
	v := space.FromBytes(addr)
	return space.Where(ruleset.Is(ruleset.Ethernet, 1), space.Term{Dim: ruleset.SrcMAC, Set: space.Set{{Lo: v, Hi: v}}}), nil
}

func isYes(word string) bool {
	return slices.Contains([]string{"yes", "true", "1"}, strings.ToLower(word))
}

func yesOrNo(yes, no space.Region) parser {
	return func(item string) (space.Region, error) {
		switch {
		case isYes(item):
			return yes, nil
		case slices.Contains([]string{"no", "false", "0"}, strings.ToLower(item)):
			return no, nil
		}
		return nil, fmt.Errorf("%q is not yes, no or any", item)
	}
}

func status(bit space.Dim) parser {
	return yesOrNo(orUntracked(ruleset.Is(bit, 1)), orUntracked(ruleset.Is(bit, 0)))
}

var (
	fragment  = yesOrNo(space.Where(isIP, ruleset.Is(ruleset.Fragment, ruleset.Later)), space.Where(whole))
	extHeader = yesOrNo(space.Where(ruleset.Is(ruleset.Version, ruleset.IPv6), ruleset.Is(ruleset.ExtHeader, 1)), space.Where(ruleset.Is(ruleset.ExtHeader, 0)))
)
