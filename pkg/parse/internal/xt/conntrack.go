package xt

import (
	"fmt"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var tracked = ruleset.Tracked()

// The bits that follow the five states in a list of --ctstate.
const (
	snatBit = 1 << (ruleset.StateUntracked + 1 + iota)
	dnatBit
)

// stateRegion is the packets with any of the states, or with none of them.
func stateRegion(bits uint, negated bool) space.Region {
	var states []uint64
	for state := range uint64(ruleset.StateUntracked + 1) {
		if bits&(1<<state) != 0 != negated {
			states = append(states, state)
		}
	}
	plain := ruleset.Is(ruleset.State, states...)
	var nat []space.Dim
	if bits&snatBit != 0 {
		nat = append(nat, ruleset.SNAT)
	}
	if bits&dnatBit != 0 {
		nat = append(nat, ruleset.DNAT)
	}
	if !negated || nat == nil {
		region := space.Where(plain)
		for _, field := range nat {
			region = append(region, space.Where(tracked, ruleset.Is(field, 1))...)
		}
		return region
	}
	untranslated := []space.Term{plain, tracked}
	for _, field := range nat {
		untranslated = append(untranslated, ruleset.Is(field, 0))
	}
	return append(space.Where(untranslated...), space.Where(space.Term{Dim: ruleset.State, Set: plain.Set.Subtract(tracked.Set)})...)
}

// conntrack is -m conntrack and -m state.
func conntrack(b *builder, u *use) {
	o := u.option("ctstate")
	if u.name == "state" {
		o = u.options[0]
	}
	if !o.given() {
		b.require(tracked)
	} else {
		// The names stand in the order of the model's values.
		bits, ok := pickBits(o.value(), "INVALID", "ESTABLISHED", "RELATED", "NEW", "UNTRACKED", "SNAT", "DNAT")
		if !ok || u.name == "state" && bits >= snatBit {
			b.invalid(o, "list of connection states")
			return
		}
		region := stateRegion(bits, o.negated)
		b.testRegion(region, false)
		// A packet with no connection passes on its state alone, whatever the other options say.
		if len(u.options) > 1 && (region.Overlaps(stateBox(ruleset.StateInvalid)) || region.Overlaps(stateBox(ruleset.StateUntracked))) {
			b.opaque(u, "")
			return
		}
	}
	for _, spec := range u.specs[1:] {
		if o := u.option(spec.name); o.given() {
			b.opaque(u.part(o), b.spellConntrack(u, o))
		}
	}
}

func stateBox(state uint64) space.Box { return space.Box{ruleset.Is(ruleset.State, state)} }

func (b *builder) spellConntrack(u *use, o option) string {
	ctProto := u.option("ctproto")
	proto, protoOK := protocolNumber(ctProto.value())
	// nft takes this for the packet's protocol too, and refuses a rule that names another.
	protoOK = protoOK && (b.proto == 0 || b.proto == proto)
	direction := "original"
	if strings.HasPrefix(o.name, "ctrepl") {
		direction = "reply"
	}
	s, end := source, "src"
	if strings.Contains(o.name, "dst") {
		s, end = destination, "dst"
	}
	switch o.name {
	case "ctproto":
		if protoOK {
			return fmt.Sprintf("ct original protocol %s%d", o.operator(), proto)
		}
	case "ctorigsrc", "ctorigdst", "ctreplsrc", "ctrepldst":
		// Unlike -s and -d, these take 10.1 for 10.0.0.1.
		if n, ok := parseNetwork(o.value()); ok && n.addr.Is6() == b.ipv6() && (b.ipv6() || strings.HasPrefix(o.value()+"/", n.addr.String()+"/")) {
			return fmt.Sprintf("ct %s %s %s %s", direction, b.table.Family, s.nft, n.spell(o.negated))
		}
	case "ctorigsrcport", "ctorigdstport", "ctreplsrcport", "ctrepldstport":
		// nft reads a port only after a protocol that has ports.
		typed := protoOK && !ctProto.negated && (proto == ruleset.ProtoTCP || proto == ruleset.ProtoUDP)
		if lo, hi, ok := bounds(o.value(), ":", maxPort, port); ok && lo <= hi && typed && !isPadded(o.value()) {
			return fmt.Sprintf("ct %s proto-%s %s%s", direction, end, o.operator(), spellBounds(lo, hi))
		}
	case "ctdir":
		if value := strings.ToLower(o.value()); value == "original" || value == "reply" {
			return "ct direction " + value
		}
	case "ctstatus":
		bits, _ := pickBits(o.value(), "EXPECTED", "SEEN_REPLY", "ASSURED", "CONFIRMED", "NONE")
		names := named(bits, "expected", "seen-reply", "assured", "confirmed")
		if names != nil && o.negated {
			return "ct status & (" + strings.Join(names, " | ") + ") == 0"
		} else if names != nil {
			return "ct status " + strings.Join(names, ",")
		}
	}
	return ""
}

// mark is -m mark and -m connmark.
func mark(field space.Dim) func(*builder, *use) {
	return func(b *builder, u *use) {
		if field == ruleset.ConnMark {
			b.require(tracked)
		}
		o := u.options[0]
		switch value, mask, ok := markValue(o.value()); {
		case !ok:
			b.invalid(o, "mark")
		case value&^mask != 0:
			b.constant(o.negated)
		case mask == 0:
			b.constant(!o.negated)
		default:
			b.test(ruleset.Masked(field, mask), b.span(uint64(value), uint64(value)), o.negated)
		}
	}
}

// helper has no spelling when negated, since then it passes packets that belong
// to no expected connection, and nft's test fails them.
func helper(b *builder, u *use) {
	text := ""
	// The kernel's "ftp" also answers to a longer name such as "ftp-2121".
	if o := u.options[0]; !o.negated && only(o.value(), lowers) {
		text = `ct helper "` + o.value() + `"`
	}
	b.opaque(u, text)
}
