package spell

import (
	"errors"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// portProtocols are tcp, udp, dccp, sctp and udplite, whose ports nft has words for.
var portProtocols = []uint64{ruleset.ProtoTCP, ruleset.ProtoUDP, 33, 132, 136}

// header is the word for the transport header, which the caller is about to test.
func (d *draft) header() string {
	d.imply(ruleset.PayloadReadable())
	for _, proto := range portProtocols {
		if d.is(ruleset.Proto, proto) {
			d.implyProto(proto)
			return vocab.NftProtocol(proto)
		}
	}
	return "th"
}

func (d *draft) implyProto(proto uint64) {
	d.imply(space.Term{Dim: ruleset.Version, Set: bothVersions}, ruleset.Is(ruleset.Proto, proto))
}

func port(name string) speller {
	return func(d *draft, t space.Term) ([]phrase, error) {
		return one(d.transportTest(d.header()+" "+name, decimals, t))
	}
}

func icmp(name string) speller {
	return func(d *draft, t space.Term) ([]phrase, error) {
		proto, version, n := uint64(ruleset.ProtoICMP), uint64(ruleset.IPv4), named(vocab.ICMPTypes)
		if d.is(ruleset.Proto, ruleset.ProtoICMPv6) {
			proto, version, n = ruleset.ProtoICMPv6, ruleset.IPv6, named(vocab.ICMPv6Types)
		}
		if !d.is(ruleset.Proto, proto) {
			return nil, errors.New("nft cannot test the ICMP " + name + " of another protocol")
		}
		if t.Dim == ruleset.ICMPCode {
			n = decimals
		}
		d.imply(ruleset.PayloadReadable())
		// The test implies its IP version unless a protocol test comes first.
		if d.is(ruleset.Version, version) && !onLinkLayer(d.family) {
			d.implyProto(proto)
			d.imply(ruleset.Is(ruleset.Version, version))
		} else {
			d.namesProto = true
		}
		return one(d.transportTest(vocab.NftProtocol(proto)+" "+name, n, t))
	}
}

// transportTest keeps clear of a fault in nft before 1.1, which loads
// "sport != 1 dport != 2" as one comparison of both fields.
func (d *draft) transportTest(key string, n notation, t space.Term) phrase {
	test := n.test(key, t, d.given.Get(t.Dim))
	_, excluded, negated := strings.Cut(test, "!= ")
	if !negated || strings.HasPrefix(excluded, "{") {
		return test
	}
	if d.negatesTransport {
		return key + " " + n.values(t.Set)
	}
	d.negatesTransport = true
	return test
}

// guard is what a rule needs to take the right fragments, besides a test of the
// transport header.
type guard int

const (
	noGuard guard = iota
	wholeGuard
	laterGuard
)

func fragmentGuard(set, given space.Set) guard {
	has := func(v uint64) bool { return set.Has(space.V(v)) }
	switch {
	case set.Contains(given):
		return noGuard
	case !has(ruleset.Whole):
		return laterGuard
	case !has(ruleset.Later) && !has(ruleset.LaterMisread):
		return wholeGuard
	}
	return noGuard
}

func fragment(d *draft, t space.Term) ([]phrase, error) {
	set := d.packets.Get(t.Dim)
	guard, test := fragmentGuard(set, d.given.Get(t.Dim)), ""
	switch {
	case guard == noGuard:
	case d.is(ruleset.Version, ruleset.IPv4):
		d.imply(ruleset.Is(ruleset.Version, ruleset.IPv4))
		if guard == wholeGuard {
			return one("ip frag-off & 0x1fff == 0")
		}
		test = "ip frag-off & 0x1fff != 0"
	case !d.is(ruleset.Version, ruleset.IPv6):
		return nil, errors.New("nft cannot test for fragments of a frame that is not IP")
	case guard == laterGuard:
		if d.namesVersion = onLinkLayer(d.family); !d.namesVersion {
			d.imply(ruleset.Is(ruleset.Version, ruleset.IPv6))
		}
		test = "frag frag-off != 0"
	}
	later := space.V(ruleset.Later)
	if !set.Has(later) && d.given.Get(t.Dim).Has(later) {
		readable, err := d.anyHeader()
		return product([]phrase{test}, readable), err
	}
	return one(test)
}

// anyHeader tests only that the transport header can be read. Under ICMP, nft would list a
// port test as one of the checksum.
func (d *draft) anyHeader() ([]phrase, error) {
	if d.is(ruleset.Proto, ruleset.ProtoICMP) || d.is(ruleset.Proto, ruleset.ProtoICMPv6) {
		return icmp("type")(d, space.Term{Dim: ruleset.ICMPType, Set: ruleset.ICMPType.All()})
	}
	return one(d.header() + " dport 0-65535")
}

// Widen is the box that Scope.Box really spells for a box of IPv6 packets. No
// single nft rule takes the whole packets alone, as the matches of ip6tables do.
// Widen reports whether that made a difference.
func Widen(box space.Box) (space.Box, bool) {
	if !box.Get(ruleset.Fragment).Equal(space.Of(ruleset.Whole)) {
		return box, false
	}
	return box.With(ruleset.Fragment, ruleset.PayloadReadable().Set), true
}

// portPairs spells a region whose boxes differ only in their ports as one match,
// with a concatenated set. It reports false for any other region.
func (s Scope) portPairs(disjoint space.Region) (string, bool) {
	isPort := func(d space.Dim) bool { return d == ruleset.SrcPort || d == ruleset.DstPort }
	rest := disjoint[0].Without(isPort)
	var pairs []string
	for _, box := range disjoint {
		if !box.Without(isPort).Equal(rest) {
			return "", false
		}
		for _, src := range decimals.items(box.Get(ruleset.SrcPort)) {
			for _, dst := range decimals.items(box.Get(ruleset.DstPort)) {
				pairs = append(pairs, src+" . "+dst)
			}
		}
	}
	// The pairs imply what any port test does.
	header, implied := portHeader(rest)
	var ok bool
	if s.Context, ok = s.Context.Intersect(implied); !ok {
		return "", false
	}
	matches, err := s.Box(rest)
	if err != nil || len(matches) != 1 {
		return "", false
	}
	return join(matches[0], header, "sport .", header, "dport", braces(pairs)), true
}
