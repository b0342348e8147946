package ruleset

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// Rule runs its steps from left to right. A step that fails passes the packet to
// the next rule; if none does, the verdict applies.
type Rule struct {
	Pos Pos
	// Start and End are the byte offsets of the rule's whole command in its File,
	// without the line break or semicolon that ends it.
	Start, End int
	// Position counts from 1 in the rule's chain.
	Position int
	// Handle is the kernel's number for a live nft or iptables-nft rule, or 0.
	Handle uint64
	// Text is the rule as it was written.
	Text string
	// Nft is set in native nft rules: one line for a chain block, with variables
	// expanded, and without its comment.
	Nft string
	// Comment is the comment that the kernel stores with the rule.
	Comment string
	// Remark is the comment lines directly above the rule and the comment at the
	// end of its line, without their "#", joined by newlines.
	Remark string
	// Counts is set if the rule has an anonymous counter, as all iptables rules do.
	Counts bool
	// Conntrack is set if loading the rule turns connection tracking on, and with
	// it the reassembly of fragments.
	Conntrack bool
	// MayReassemble is set if loading the rule may turn on reassembly that Conntrack
	// does not promise. An Effect that ChangesAnything implies it.
	MayReassemble bool
	// Shares is the named state that the rule uses together with others.
	Shares []Shared

	Steps   []Step
	Verdict Verdict
	// Map, if set, takes the place of Verdict.
	Map *VerdictMap
}

// Shared is state, such as a hashlimit's table, that takes its settings from the first
// rule to be loaded with its Name. The kernel ignores those of later rules.
type Shared struct{ Name, Settings string }

// Step is a Match, an Opaque, a Lookup or an Effect.
type Step interface{ step() }

// Match passes exactly the packets in its region.
type Match struct{ Region space.Region }

// Opaque is a test that is not modelled, reads no state of its own and changes
// nothing. Its implied conditions stand in a Match before it.
type Opaque struct {
	// Key is equal only for tests that give equal answers, Negated aside.
	Key     string
	Negated bool
	// Nft spells the test, negation included. It is empty if nft has no exact equal.
	Nft string
}

// Lookup tests a named set or ipset that other programs may change. Its implied
// conditions stand in a Match before it. A constant set is a Match, and a set
// whose contents are unknown, or changed by rules, is an Opaque.
type Lookup struct {
	// Opaque is the test, whatever the set may come to hold.
	Opaque
	Set string
	// Members is the packets that the set holds today, before negation.
	Members space.Region
}

// Effect is a step whose evaluation can be noticed: a log, a mark, a set update,
// a named counter, a stateful match or an unknown statement.
type Effect struct {
	// Key is equal only for steps that do the same.
	Key string
	// Nft spells the step. It is empty if nft has no exact equal.
	Nft string
	// Stateful steps may fail, with a new answer each time, and no two are the
	// same however they are spelled. Rate limits are the usual kind.
	Stateful bool
	// Reach says what later steps may see changed, besides Writes.
	Reach  Reach
	Writes []Write
}

func (Match) step()  {}
func (Opaque) step() {}
func (Lookup) step() {}
func (Effect) step() {}

// Reach grades what an Effect may change.
type Reach int

const (
	// ChangesNothing is for logs, counters and rate limits.
	ChangesNothing Reach = iota
	// ChangesOpaque may change the answer of every Opaque. An Effect with Writes
	// has at least this reach.
	ChangesOpaque
	// ChangesAnything may also change every field but Version, end the rule, or
	// give any verdict. It is for whatever is not understood.
	ChangesAnything
)

// Write changes an exact field.
type Write struct {
	// Field is a field, or the bits of a mark that Masked selects.
	Field space.Dim
	// Known says that the new value is Value; otherwise it may be any.
	Known bool
	Value uint64
}

// VerdictKind is what a rule does with a packet in the end.
type VerdictKind int

// The kinds of verdict. NAT and Queue end a base chain as Accept does, with a
// packet that may have changed.
const (
	Continue VerdictKind = iota
	Accept
	Drop
	Reject
	Queue
	NAT
	Return
	Jump
	Goto
)

func (k VerdictKind) String() string {
	return [...]string{"continue", "accept", "drop", "reject", "queue", "nat", "return", "jump", "goto"}[k]
}

// Verdict ends a rule. Conditions that it implies stand in the rule's steps.
type Verdict struct {
	Kind VerdictKind
	// Target is the chain of a Jump or Goto.
	Target string
	// Key tells verdicts of the kinds Reject, Queue and NAT apart. It is equal only
	// for those that do the same to any packet that both can meet.
	Key string
	// Nft spells a verdict of those kinds. It is empty if nft has no exact equal.
	Nft string
}

// VerdictMap picks a verdict by the packet. One that is in no case goes on to the
// next rule.
type VerdictMap struct {
	// Name is set if the map is named and not constant, so that other programs may
	// change it.
	Name string
	// Key is equal only for lookups of equal fields in a map of equal Name.
	Key string
	// Cases do not overlap. A case whose key is not modelled has an Opaque.
	Cases []Case
}

// Case is the keys of a verdict map that share a verdict.
type Case struct {
	// Region carries its implied conditions.
	Region space.Region
	// Opaque, if not empty, is the Key of an unknown test that must hold as well.
	Opaque  string
	Verdict Verdict
}

// Verdicts lists the rule's verdict, or those of its map.
func (r *Rule) Verdicts() []Verdict {
	if r.Map == nil {
		return []Verdict{r.Verdict}
	}
	verdicts := make([]Verdict, len(r.Map.Cases))
	for i, c := range r.Map.Cases {
		verdicts[i] = c.Verdict
	}
	return verdicts
}

// Exact reports whether the model knows which packets the rule matches and what
// it does with them.
func (r *Rule) Exact() bool {
	for _, step := range r.Steps {
		switch s := step.(type) {
		case Opaque:
			return false
		case Effect:
			if s.Stateful || s.Reach == ChangesAnything {
				return false
			}
		}
	}
	if r.Map != nil {
		for _, c := range r.Map.Cases {
			if c.Opaque != "" {
				return false
			}
		}
	}
	return true
}

// AffectsReassembly reports whether the kernel may treat fragments otherwise just because
// the rule is loaded.
func (r *Rule) AffectsReassembly() bool {
	return r.Conntrack || r.MayReassemble || slices.ContainsFunc(r.Steps, func(step Step) bool {
		e, ok := step.(Effect)
		return ok && e.Reach == ChangesAnything
	})
}
