package xt

import (
	"net/netip"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// rejection is an answer of REJECT: its name and alias, and its name in nft.
type rejection struct{ name, alias, nft string }

// They stand in the order in which iptables tries an abbreviation.
var (
	rejections4 = []rejection{
		{"icmp-net-unreachable", "net-unreach", "icmp type net-unreachable"},
		{"icmp-host-unreachable", "host-unreach", "icmp type host-unreachable"},
		{"icmp-proto-unreachable", "proto-unreach", "icmp type prot-unreachable"},
		{"icmp-port-unreachable", "port-unreach", "icmp type port-unreachable"},
		{"icmp-net-prohibited", "net-prohib", "icmp type net-prohibited"},
		{"icmp-host-prohibited", "host-prohib", "icmp type host-prohibited"},
		{"tcp-reset", "tcp-rst", "tcp reset"},
		{"icmp-admin-prohibited", "admin-prohib", "icmp type admin-prohibited"},
	}
	rejections6 = []rejection{
		{"icmp6-no-route", "no-route", "icmpv6 type no-route"},
		{"icmp6-adm-prohibited", "adm-prohibited", "icmpv6 type admin-prohibited"},
		{"icmp6-addr-unreachable", "addr-unreach", "icmpv6 type addr-unreachable"},
		{"icmp6-port-unreachable", "port-unreach", "icmpv6 type port-unreachable"},
		{"tcp-reset", "tcp-reset", "tcp reset"},
		{"icmp6-policy-fail", "policy-fail", "icmpv6 type policy-fail"},
		{"icmp6-reject-route", "reject-route", "icmpv6 type reject-route"},
	}
)

func reject(b *builder, u *use) {
	rejections := rejections4
	if b.ipv6() {
		rejections = rejections6
	}
	with := u.valueOr("reject-with", "port-unreach")
	for _, r := range rejections {
		if pick(with, r.name, r.alias) < 0 {
			continue
		}
		if r.name == "tcp-reset" {
			b.needProto(u, ruleset.ProtoTCP)
		}
		b.verdict(u, "reject with "+r.nft, ruleset.Reject)
		return
	}
	b.failf("--reject-with: %s is no answer of the %s family", excerpt(with), b.table.Family)
}

func queue(b *builder, u *use) {
	lo, hi, ok := bounds(u.valueOr("queue-balance", u.valueOr("queue-num", "0")), ":", maxPort, number32)
	var flags []string
	if u.has("queue-bypass") {
		flags = append(flags, "bypass")
	}
	if u.has("queue-cpu-fanout") {
		flags = append(flags, "fanout")
	}
	text := "queue num " + spellBounds(lo, hi) + " " + strings.Join(flags, ",")
	b.verdict(u, onlyIf(ok && lo <= hi, strings.TrimSpace(text)), ruleset.Queue)
}

// nat is a target that nft calls statement.
func nat(statement string) func(*builder, *use) {
	return func(b *builder, u *use) {
		text, exact := statement, true
		if o := u.option(u.specs[0].name); o.given() {
			value := o.value()
			if o.name == "to-ports" {
				value = ":" + value
			}
			to, ok := b.spellNATRange(value)
			text, exact = text+" to "+to, ok
		}
		var flags []string
		for _, flag := range [][2]string{{"random", "random"}, {"random-fully", "fully-random"}, {"persistent", "persistent"}} {
			if u.has(flag[0]) {
				flags = append(flags, flag[1])
			}
		}
		b.verdict(u, onlyIf(exact, strings.TrimSpace(text+" "+strings.Join(flags, ","))), ruleset.NAT)
	}
}

func netMap(b *builder, u *use) {
	to := u.valueOr("to", "")
	if addr, err := netip.ParseAddr(to); err == nil {
		to = netip.PrefixFrom(addr, addr.BitLen()).String()
	}
	if network, err := netip.ParsePrefix(to); err == nil {
		u.respell("to", network.Masked().String())
	}
	b.verdict(u, "", ruleset.NAT)
}

// spellNATRange translates "[address[-address]][:port[-port]]", where IPv6
// addresses stand in one pair of brackets if a port follows.
func (b *builder) spellNATRange(s string) (string, bool) {
	addrs, ports, hasPorts := s, "", false
	if rest, bracketed := strings.CutPrefix(s, "["); bracketed {
		addrs, rest, _ = strings.Cut(rest, "]")
		if ports, hasPorts = strings.CutPrefix(rest, ":"); !hasPorts && rest != "" {
			return "", false
		}
	} else if strings.Count(s, ":") == 1 {
		addrs, ports, hasPorts = strings.Cut(s, ":")
	}
	var ends []string
	for end := range strings.FieldsFuncSeq(addrs, func(r rune) bool { return r == '-' }) {
		addr, err := netip.ParseAddr(end)
		if err != nil || addr.Is6() != b.ipv6() || addr.Zone() != "" || len(ends) == 2 {
			return "", false
		}
		if end = addr.String(); addr.Is6() && hasPorts {
			end = "[" + end + "]"
		}
		ends = append(ends, end)
	}
	text := strings.Join(ends, "-")
	if !hasPorts {
		return text, text != ""
	}
	lo, hi, ok := bounds(ports, "-", maxPort, port)
	return text + ":" + spellBounds(lo, hi), ok && lo <= hi
}
