package brute

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// This file translates between the judge's terms and the product's.

func (f *firewall) parse() (*ruleset.Ruleset, error) {
	return parse.Inputs([]parse.Input{{Name: "random", Data: []byte(f.String()), Backend: ruleset.Backend(f.backend)}}, parse.Options{})
}

// ruleOf is nil for a chain or a policy.
func (f *firewall) ruleOf(ref engine.Ref) *rule {
	if ref.Rule == nil {
		return nil
	}
	return f.chain(ref.Chain.Name).rules[ref.Rule.Position-1]
}

var (
	protoNumbers    = []uint64{tcp: 6, udp: 17, otherProto: 47}
	stateNumbers    = []uint64{ruleset.StateInvalid, ruleset.StateEstablished, ruleset.StateNew, ruleset.StateRelated}
	fragmentNumbers = []uint64{whole: ruleset.Whole, later: ruleset.Later, misread: ruleset.LaterMisread}
)

func indexOr[T comparable](list []T, item T, otherwise int) int {
	if at := slices.Index(list, item); at >= 0 {
		return at
	}
	return otherwise
}

// packetOf is the packet that stands for an example.
func packetOf(example *engine.Packet) packet {
	p := packet{
		source: indexOr([]string{sourceName(0), sourceName(1), sourceName(2), sourceName(3)}, example.Src.String(), otherSource),
		proto:  indexOr(protoNumbers, uint64(example.Proto), otherProto),
		port:   indexOr([]uint16{firstPort, firstPort + 1, firstPort + 2}, example.DstPort, otherPort),
		iface:  indexOr(ifaceNames, example.InIface, otherIface),
		state:  indexOr(stateNumbers, uint64(example.State), otherState),
		mark:   int(example.Mark&3 | min(example.Mark>>2, 1)<<2),
	}
	if example.Src.Is6() {
		p.source = ipv6Source
	}
	if example.Fragment {
		p.fragment = later
	}
	if p.iface == otherIface && strings.HasPrefix(example.InIface, "eth") {
		p.iface = otherEth
	}
	return p
}

// valueOf is the packet's value in one of the product's dimensions. It reports
// false for a dimension that no generated rule tests.
func valueOf(p packet, dim space.Dim) (space.Value, bool) {
	switch field, mask := ruleset.Unmask(dim); field {
	case ruleset.Version:
		if p.source == ipv6Source {
			return space.V(ruleset.IPv6), true
		}
		return space.V(ruleset.IPv4), true
	case ruleset.Src4:
		return ruleset.AddrValue(netip.AddrFrom4([4]byte{10, 0, 0, byte(p.source)})), true
	case ruleset.Proto:
		return space.V(protoNumbers[p.proto]), true
	case ruleset.DstPort:
		return space.V(uint64(firstPort + p.port)), true
	case ruleset.Fragment:
		return space.V(fragmentNumbers[p.fragment]), true
	case ruleset.InIface:
		return ruleset.IfaceName(ifaceNames[p.iface]).Lo, true
	case ruleset.State:
		return space.V(stateNumbers[p.state]), true
	case ruleset.Mark:
		return space.V(uint64(uint32(p.mark) & mask)), true
	}
	return space.Value{}, false
}

// ruleOfPiece is a rule that matches by membership in the piece's box.
func ruleOfPiece(piece engine.Piece) (*rule, error) {
	for _, term := range piece.Box {
		if _, known := valueOf(packet{}, term.Dim); !known {
			return nil, fmt.Errorf("a piece tests dimension %#x, which no rule tests", term.Dim)
		}
	}
	holds := func(p packet) bool {
		return !slices.ContainsFunc(piece.Box, func(term space.Term) bool {
			value, _ := valueOf(p, term.Dim)
			return !term.Set.Has(value)
		})
	}
	v := verdict{target: piece.Verdict.Target, action: map[ruleset.VerdictKind]action{
		ruleset.Accept: accept, ruleset.Drop: drop, ruleset.Reject: rejectPort,
		ruleset.Return: back, ruleset.Jump: jump, ruleset.Goto: goTo,
	}[piece.Verdict.Kind]}
	if strings.Contains(piece.Verdict.Nft, "admin-prohibited") {
		v.action = rejectAdmin
	}
	return &rule{steps: []step{{kind: testFunc, holds: holds}}, verdict: v}, nil
}
