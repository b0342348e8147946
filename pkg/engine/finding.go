// Package engine judges rulesets: it finds the rules that never matter, rewrites
// chains so that their rules are disjoint, and proves rulesets equal. It does no
// I/O and knows no syntax.
//
// Whatever it reports is proved for every packet and every answer of an unknown
// match. A question that runs out of budget is undecided, never guessed.
package engine

import (
	"net/netip"

	"example.com/mirage-agent/pkg/ruleset"
)

// Options tunes a run. The zero value is the default.
type Options struct {
	// Budget is the number of steps that one question may take; 0 is the default.
	Budget int
	// Interfaces, if not nil, is the host's interface names, and turns on
	// UnknownInterface.
	Interfaces []string
	// Editable, if set, picks the chains that may change. No finding in another is removable,
	// and no removable one needs it.
	Editable func(chain Ref) bool
	// Cache, if set, spares an audit the tables that the last one saw. It is not used
	// together with Editable.
	Cache *Cache
	// Progress, if set, is told from time to time, perhaps by several goroutines at once,
	// how many of an audit's questions have been answered.
	Progress func(done, total int)
}

// Ref names a rule. With a nil Rule it names a chain, or a base chain's policy.
type Ref struct {
	Table *ruleset.Table
	Chain *ruleset.Chain
	Rule  *ruleset.Rule
}

// Kind is a kind of finding.
type Kind string

// The kinds of finding.
const (
	Shadowed         Kind = "shadowed"
	Unmatchable      Kind = "unmatchable"
	Redundant        Kind = "redundant"
	Overridden       Kind = "overridden"
	UnusedChain      Kind = "unused-chain"
	UnknownInterface Kind = "unknown-interface"
	StaleIgnore      Kind = "stale-ignore"
)

// Severity grades a finding. A greater one is worse.
type Severity int

// The severities.
const (
	Note Severity = iota
	Warning
	Error
)

func (s Severity) String() string { return [...]string{"note", "warning", "error"}[s] }

// Reason refines a Kind.
type Reason string

// The reasons.
const (
	// Shadowed: by rules that decide the same, or by one that decides otherwise.
	SameDecision  Reason = "same-decision"
	OtherDecision Reason = "other-decision"

	// Unmatchable: what the match contradicts. ContradictsWrites is a value that an
	// earlier rule sets; NoFragments is a hook that sees no later fragments.
	ContradictsItself Reason = "contradicts-itself"
	ContradictsHook   Reason = "contradicts-hook"
	ContradictsJumps  Reason = "contradicts-jumps"
	ContradictsWrites Reason = "contradicts-writes"
	NoFragments       Reason = "no-fragments"

	// Redundant: later rules or the policy decide the same; the rule is a return
	// that ends its chain; it only counts; or it is a jump or return that changes nothing.
	LaterRules Reason = "later-rules"
	SamePolicy Reason = "same-policy"
	EndsChain  Reason = "ends-chain"
	OnlyCounts Reason = "only-counts"
	IdleJump   Reason = "idle-jump"

	// StaleIgnore: the comment gives no reason, and so silences nothing.
	NoReason Reason = "no-reason"
)

// Hold is why a finding is not removable.
type Hold string

// The holds. Notes and Overridden findings are not removable and need none.
const (
	// HeldByOwner: another program manages the rule.
	HeldByOwner Hold = "owner"
	// HeldBySet: the proof rests on what Finding.Sets hold today.
	HeldBySet Hold = "set-contents"
	// HeldByChain: the proof rests on a chain that is empty or another program's.
	HeldByChain Hold = "other-chain"
	// HeldByEffect: the verdict never applies, but an effect to its left does.
	HeldByEffect Hold = "effect"
	// HeldByNeeds: it needs a finding that is not removable.
	HeldByNeeds Hold = "needs"
	// HeldByConntrack: it may be the last rule that keeps connection tracking, or just the
	// reassembly of fragments, on.
	HeldByConntrack Hold = "conntrack"
	// HeldBySettings: it may be the rule that gives a shared table its settings.
	HeldBySettings Hold = "shared-settings"
	// HeldByFragments: it matters where the kernel reads ports from later fragments.
	HeldByFragments Hold = "fragments"
	// HeldByIndex: the proof takes an interface's index for its name.
	HeldByIndex Hold = "interface-index"
	// HeldByInline: it stands in an anonymous chain, which has no name to edit it by.
	HeldByInline Hold = "inline-chain"
	// HeldByScope: Options.Editable leaves its chain out.
	HeldByScope Hold = "scope"
	// HeldByBudget: the proof that it can go ran out of budget.
	HeldByBudget Hold = "budget"
)

// Finding is one proved fault.
type Finding struct {
	Kind     Kind
	Reason   Reason
	Severity Severity
	Ref      Ref
	// Removable says that deleting all removable findings together changes no
	// outcome, now or after other programs do their usual work.
	Removable bool
	Hold      Hold
	// Causes is a small set of rules and policies that proves the finding, the
	// largest overlap first.
	Causes []Ref
	// Conflict, for OtherDecision, is the cause that decides otherwise. MoveAbove is
	// the first rule in the finding's way, in its own chain or in a caller.
	Conflict, MoveAbove *Ref
	// Repeats, for OtherDecision, says that the rules which decide the same would shadow
	// the rule by themselves.
	Repeats bool
	// Needs is the findings that must be deleted with this one.
	Needs []Ref
	// Sets names the sets and maps on whose present contents the finding rests.
	Sets []string
	// Example is a packet that shows the finding, if there is one, and Decider the
	// rule or policy that takes it in the rule's place.
	Example *Packet
	Decider *Ref
	// Via is the jump on the rule's way that leads to Decider, if that stands in a chain aside.
	Via *Ref
	// Owner is the program that manages the rule, if any.
	Owner *Owner
	// Interfaces, for UnknownInterface, is the names that the host lacks.
	Interfaces []string
}

// Owner is another program that manages rules.
type Owner struct {
	Name string
	// Fix says where an admin changes what they gave the program.
	Fix string
}

// Packet is one packet at a hook.
type Packet struct {
	Hook ruleset.Hook
	// Src and Dst are invalid in a frame that is not IP.
	Src, Dst netip.Addr
	Proto    uint8
	// Fragment marks a later fragment, which has none of the transport fields.
	Fragment bool
	// ExtHeader is set if IPv6 extension headers stand before the transport header.
	ExtHeader          bool
	SrcPort, DstPort   uint16
	ICMPType, ICMPCode uint8
	TCPFlags           uint8
	InIface, OutIface  string
	// SrcMAC is empty unless it matters.
	SrcMAC []byte
	// State is one of ruleset's State constants.
	State          uint8
	DNAT, SNAT     bool
	Mark, ConnMark uint32
	// Assumes is set if the packet's way also depends on an unknown match.
	Assumes bool
}

// Report is the result of an audit.
type Report struct {
	// Rules counts all rules. Deciding counts those with a verdict, jumps included,
	// and DecidingExact those of them that are modelled exactly.
	Rules, Deciding, DecidingExact int
	// Findings is in the order of the ruleset.
	Findings []Finding
	// Ignored is the findings that a mirage:ignore comment silences.
	Ignored []Finding
	// Opaque is the rules that are not modelled exactly.
	Opaque []Ref
	// Undecided is the rules about which a question ran out of budget.
	Undecided []Ref
	// Reused counts the tables whose findings came from Options.Cache.
	Reused int
}
