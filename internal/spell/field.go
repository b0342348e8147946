package spell

import (
	"errors"
	"fmt"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// field says how to test one dimension.
type field struct {
	dim space.Dim
	// spell gives phrases that exclude each other and together pass the term.
	spell func(*draft, space.Term) ([]phrase, error)
}

// fields is in the order in which tests stand in a rule.
var fields = []field{
	{ruleset.InIface, interfaces{key: "iifname", prefixes: true}.spell},
	{ruleset.InIndex, interfaces{key: "iif"}.spell},
	{ruleset.OutIface, interfaces{key: "oifname", prefixes: true}.spell},
	{ruleset.OutIndex, interfaces{key: "oif"}.spell},
	{ruleset.Version, version},
	{ruleset.Src4, plain("ip saddr", addresses(ruleset.Src4), ruleset.Is(ruleset.Version, ruleset.IPv4))},
	{ruleset.Dst4, plain("ip daddr", addresses(ruleset.Dst4), ruleset.Is(ruleset.Version, ruleset.IPv4))},
	{ruleset.Src6, plain("ip6 saddr", addresses(ruleset.Src6), ruleset.Is(ruleset.Version, ruleset.IPv6))},
	{ruleset.Dst6, plain("ip6 daddr", addresses(ruleset.Dst6), ruleset.Is(ruleset.Version, ruleset.IPv6))},
	{ruleset.Proto, protocol},
	{ruleset.ExtHeader, nextHeader},
	{ruleset.Fragment, fragment},
	{ruleset.SrcPort, port("sport")},
	{ruleset.DstPort, port("dport")},
	{ruleset.ICMPType, icmp("type")},
	{ruleset.ICMPCode, icmp("code")},
	{ruleset.TCPFlags, tcpFlags},
	{ruleset.Ethernet, ethernet},
	{ruleset.SrcMAC, plain("ether saddr", macs, ruleset.Is(ruleset.Ethernet, 1))},
	{ruleset.State, state},
	{ruleset.DNAT, status("dnat")},
	{ruleset.SNAT, status("snat")},
	{ruleset.ConnMark, mark("ct mark", ruleset.Tracked())},
	{ruleset.Mark, mark("meta mark")},
}

type speller = func(*draft, space.Term) ([]phrase, error)

func one(p phrase) ([]phrase, error) { return []phrase{p}, nil }

func plain(key string, n notation, implied ...space.Term) speller {
	return func(d *draft, t space.Term) ([]phrase, error) {
		d.imply(implied...)
		return one(n.test(key, t, d.given.Get(t.Dim)))
	}
}

func version(d *draft, t space.Term) ([]phrase, error) {
	set := d.packets.Get(t.Dim)
	if d.family == ruleset.Inet {
		return one("meta nfproto " + words("ipv4", "ipv6").values(set))
	}
	etherTypes := words("ip", "ip6")
	if set.Has(space.V(ruleset.NotIP)) {
		return one("meta protocol != " + etherTypes.values(bothVersions.Subtract(set)))
	}
	return one("meta protocol " + etherTypes.values(set))
}

var bothVersions = space.Of(ruleset.IPv4, ruleset.IPv6)

func ethernet(d *draft, _ space.Term) ([]phrase, error) {
	if d.is(ruleset.Ethernet, 1) {
		return one("meta iiftype ether")
	}
	// Without an input interface the test fails, whichever way it is put.
	if d.packets.Get(ruleset.InIface).Overlaps(space.Set{ruleset.IfaceName("")}) {
		return nil, errors.New("nft cannot test for a packet that has no Ethernet header and may have no input interface")
	}
	return one("meta iiftype != ether")
}

func protocol(d *draft, t space.Term) ([]phrase, error) {
	given := d.given.Get(t.Dim)
	if d.namesProto {
		given = t.Dim.All()
	}
	d.imply(space.Term{Dim: ruleset.Version, Set: bothVersions})
	return one(protocols.test("meta l4proto", t, given))
}

func nextHeader(d *draft, _ space.Term) ([]phrase, error) {
	d.imply(ruleset.Is(ruleset.Version, ruleset.IPv6))
	if d.is(ruleset.ExtHeader, 1) {
		// Otherwise nft might take this test for the protocol of those that follow.
		d.namesProto = d.packets.Get(ruleset.Proto).Size() == 1
		return one("ip6 nexthdr " + decimals.values(ruleset.ExtHeaders()))
	}
	// With no extension header the same byte gives the protocol.
	direct := space.Term{Dim: ruleset.Proto, Set: d.packets.Get(ruleset.Proto).Subtract(ruleset.ExtHeaders())}
	if len(direct.Set) == 0 {
		return nil, nil
	}
	d.imply(direct)
	d.namesProto = false
	return one(protocols.test("ip6 nexthdr", direct, direct.Dim.All()))
}

// state never negates a list: nft takes "!= a,b" for a test that always holds.
func state(d *draft, t space.Term) ([]phrase, error) {
	set := d.packets.Get(t.Dim)
	if rest := universe(d.family).Get(t.Dim).Subtract(set); rest.Size() == 1 {
		return one("ct state != " + vocab.States.Spell(rest[0].Lo.Low))
	}
	return one("ct state " + strings.Join(named(vocab.States).items(set), ","))
}

func status(bit string) speller {
	return func(d *draft, t space.Term) ([]phrase, error) {
		d.imply(ruleset.Tracked())
		if d.is(t.Dim, 1) {
			return one("ct status " + bit)
		}
		return one("ct status & " + bit + " == 0")
	}
}

func mark(key string, implied ...space.Term) speller {
	return func(d *draft, t space.Term) ([]phrase, error) {
		d.imply(implied...)
		n, masked := hexadecimals, key
		if _, mask := ruleset.Unmask(t.Dim); mask != 1<<32-1 {
			n.equals, masked = "==", fmt.Sprintf("%s & %#x", key, mask)
		}
		return one(n.test(masked, t, d.given.Get(t.Dim)))
	}
}
