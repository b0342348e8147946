package spell

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var (
	v4       = ruleset.Is(ruleset.Version, ruleset.IPv4)
	v6       = ruleset.Is(ruleset.Version, ruleset.IPv6)
	tcp      = ruleset.Is(ruleset.Proto, ruleset.ProtoTCP)
	readable = ruleset.PayloadReadable()
	whole    = ruleset.Is(ruleset.Fragment, ruleset.Whole)
)

func box(terms ...space.Term) space.Box {
	b, ok := space.NewBox(terms...)
	if !ok {
		panic("empty box")
	}
	return b
}

func not(t space.Term) space.Term { return space.Term{Dim: t.Dim, Set: t.Dim.All().Subtract(t.Set)} }

func or(t, u space.Term) space.Term { return space.Term{Dim: t.Dim, Set: t.Set.Union(u.Set)} }

func prefix(dim space.Dim, text string) space.Term {
	return space.Term{Dim: dim, Set: space.Set{ruleset.PrefixValues(netip.MustParsePrefix(text))}}
}

// iface takes a final + for a wildcard.
func iface(name string) space.Term {
	values := ruleset.IfaceName(name)
	if stem, ok := strings.CutSuffix(name, "+"); ok {
		values = ruleset.IfacePrefix(stem)
	}
	return space.Term{Dim: ruleset.InIface, Set: space.Set{values}}
}

func flags(mask, value uint64) space.Term {
	var values []uint64
	for v := range uint64(256) {
		if v&mask == value {
			values = append(values, v)
		}
	}
	return ruleset.Is(ruleset.TCPFlags, values...)
}

func TestBox(t *testing.T) {
	ssh, ping := ruleset.Is(ruleset.DstPort, 22), ruleset.Is(ruleset.ICMPType, 8)
	icmp, lan := ruleset.Is(ruleset.Proto, ruleset.ProtoICMP), prefix(ruleset.Src4, "10.0.0.0/8")
	for _, c := range []struct {
		want         string
		box, context space.Box
	}{
		{want: ""},
		{want: "ip saddr 10.0.0.0/8 tcp dport 22", box: box(v4, lan, tcp, readable, ssh)},
		{want: "tcp dport 22", box: box(v4, lan, tcp, readable, ssh), context: box(v4, lan)},
		{want: "ip saddr != 10.0.0.0/8", box: box(v4, not(lan))},
		{want: "ip saddr 10.0.0.0/8 ip saddr != 10.1.2.3", box: box(v4, lan, not(prefix(ruleset.Src4, "10.1.2.3/32")))},
		{want: "ip6 daddr { ::1, fe80::/10 }", box: box(v6, or(prefix(ruleset.Dst6, "::1/128"), prefix(ruleset.Dst6, "fe80::/10")))},
		{want: "meta nfproto ipv6 meta l4proto != tcp", box: box(v6, not(tcp))},
		{want: "meta l4proto { tcp, udp } th dport 22", box: box(ruleset.Is(ruleset.Proto, 6, 17), readable, ssh)},
		{want: "tcp sport { 0, 2-65535 } tcp dport != 22", box: box(tcp, readable, not(ruleset.Is(ruleset.SrcPort, 1)), not(ssh))},
		{want: "icmp type echo-request", box: box(v4, icmp, readable, ping)},
		{want: "meta l4proto icmp icmp type echo-request", box: box(icmp, readable, ping)},
		{want: "meta l4proto icmp icmp type echo-request", box: box(icmp, readable, ping), context: box(icmp)},
		{want: "ip6 nexthdr tcp tcp dport 22", box: box(v6, tcp, ruleset.Is(ruleset.ExtHeader, 0), readable, ssh)},
		{want: "tcp flags & (fin|syn|rst|ack) != syn", box: box(tcp, readable, not(flags(0x17, 2)))},
		{want: "tcp flags & (fin|syn) != fin|syn tcp flags & (syn|rst) != syn|rst", box: box(tcp, readable, not(flags(3, 3)), not(flags(6, 6)))},
		{want: "ct state invalid,new,untracked", box: box(not(ruleset.Is(ruleset.State, ruleset.StateEstablished, ruleset.StateRelated)))},
		{want: "ct state != invalid", box: box(not(ruleset.Is(ruleset.State, ruleset.StateInvalid)))},
		{want: "ct status & dnat == 0", box: box(ruleset.Tracked(), ruleset.Is(ruleset.DNAT, 0))},
		{want: "meta mark & 0xf0 == 0x10", box: box(ruleset.Is(ruleset.Masked(ruleset.Mark, 0xf0), 0x10))},
		{want: `iifname != { "a", "b" } iifname != "eth*"`, box: box(not(iface("a")), not(iface("b")), not(iface("eth+")))},
		{
			want: `iifname "eth10"` + "\n" + `iifname "eth*" iifname != "eth1*"`,
			box:  box(iface("eth+"), or(not(iface("eth1+")), iface("eth10"))),
		},
		{want: `iifname "b"` + "\n" + `iifname "a\*"`, box: box(or(iface("a*"), iface("b")))},
		{want: `iifname "a"`, box: box(or(iface(""), iface("a"))), context: box(not(iface("")))},
		{want: "ip frag-off & 0x1fff == 0 tcp dport 22\nmeta nfproto ipv6 tcp dport 22", box: box(tcp, whole, ssh)},
		{want: "tcp dport 22", box: box(tcp, whole, ssh), context: box(whole)},
		{want: "tcp dport 0-65535", box: box(tcp, readable)},
		{want: "ip frag-off & 0x1fff != 0\nfrag frag-off != 0", box: box(not(readable))},
		{want: "ip frag-off & 0x1fff != 0", box: box(v4, not(whole)), context: box(whole)},
	} {
		got, err := Scope{ruleset.Inet, c.context}.Box(c.box)
		if err != nil || !slices.Equal(got, strings.Split(c.want, "\n")) {
			t.Errorf("got %q, %v; want %q", got, err, c.want)
		}
	}
}

func TestBoxRefusesWhatNftCannotSay(t *testing.T) {
	for _, term := range []space.Term{
		iface(""), not(iface("")), iface(`a"b`), iface("a\nb"), iface(`a\+`),
		{Dim: ruleset.InIndex, Set: iface("eth+").Set},
		ruleset.Is(ruleset.Ethernet, 0), flags(2, 2),
	} {
		if got, err := (Scope{Family: ruleset.IP}).Box(box(term)); err == nil {
			t.Errorf("%v is spelled %q", term, got)
		}
	}
}

func TestRule(t *testing.T) {
	either := ruleset.Match{Region: space.Region{
		box(tcp, readable, ruleset.Is(ruleset.SrcPort, 53)), box(tcp, readable, ruleset.Is(ruleset.DstPort, 53)),
	}}
	newOrDNAT := ruleset.Match{Region: space.Region{
		box(ruleset.Is(ruleset.State, ruleset.StateNew)), box(ruleset.Tracked(), ruleset.Is(ruleset.DNAT, 1)),
	}}
	limit, log := ruleset.Effect{Nft: "limit rate 1/second", Stateful: true}, ruleset.Effect{Nft: "log"}
	for _, c := range []struct {
		steps []ruleset.Step
		want  string
	}{
		{[]ruleset.Step{either, log}, "tcp sport 53 counter log drop\ntcp sport != 53 tcp dport 53 counter log drop"},
		{
			[]ruleset.Step{either, limit, log},
			"tcp sport . tcp dport { 53 . 0-65535, 0-52 . 53, 54-65535 . 53 } limit rate 1/second counter log drop",
		},
		{[]ruleset.Step{limit, ruleset.Match{Region: space.Where(tcp)}}, "limit rate 1/second meta l4proto tcp counter drop"},
		{[]ruleset.Step{limit, ruleset.Match{}}, "limit rate 1/second"},
		{[]ruleset.Step{ruleset.Match{}, limit}, ""},
		{[]ruleset.Step{newOrDNAT, limit}, "its match takes several nft rules, which cannot share its other steps"},
		{[]ruleset.Step{ruleset.Opaque{Key: "-m string"}}, "nft has no exact equal of -m string"},
	} {
		bodies, err := Scope{Family: ruleset.IP}.Rule(&ruleset.Rule{Steps: c.steps, Counts: true, Verdict: ruleset.Verdict{Kind: ruleset.Drop}})
		got := strings.Join(bodies, "\n")
		if err != nil {
			got = err.Error()
		}
		if got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestNamesThatAreLackingBeatRangesOfNumbers(t *testing.T) {
	others := space.Box{{Dim: ruleset.Proto, Set: ruleset.Proto.All().Subtract(space.Of(ruleset.ProtoICMP, ruleset.ProtoTCP))}}
	if got, err := (Scope{Family: ruleset.IP}).Box(others); err != nil || len(got) != 1 || got[0] != "meta l4proto != { icmp, tcp }" {
		t.Errorf("got %q, %v", got, err)
	}
}
