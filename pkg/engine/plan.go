package engine

import (
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Form is a shape of the corrected ruleset.
type Form string

// The forms.
const (
	// Pruned is the original without its removable findings.
	Pruned Form = "pruned"
	// Disjoint is Pruned, rewritten so that no packet matches two deciding rules of
	// a chain.
	Disjoint Form = "disjoint"
	// Allow is the paper's positive rewriting: each filtering base chain, with its jumps
	// inlined, as disjoint accepts under a drop policy. Other chains are Disjoint.
	Allow Form = "allow"
	// Deny is the negative rewriting: drops and rejects under an accept policy.
	Deny Form = "deny"
)

// RewriteOptions tunes Rewrite.
type RewriteOptions struct {
	Form Form
	// Reshapes, if set, picks the chains that get Form. The others are Pruned.
	Reshapes func(chain Ref) bool
	// MaxBoxes is the number of boxes that one chain may grow to; 0 is the default.
	MaxBoxes int
	// LongRun is the number of plain rules in a row from which a Disjoint chain holds them
	// as a Lookup; 0 is the default.
	LongRun int
}

// Plan says what becomes of every rule. It has an entry for every chain.
type Plan map[*ruleset.Chain]*ChainPlan

// ChainPlan says what becomes of a chain's rules.
type ChainPlan struct {
	// Form is the form that the chain got. Fallback says why, if the form that was asked
	// for could not be had.
	Form     Form
	Fallback string
	// Context holds every packet that can enter the chain. A term that holds for all
	// of Context need not be spelled.
	Context space.Box
	// Changes has one entry for each rule, in order.
	Changes []Change
	// Policy is a base chain's new policy. Where it differs from the old one, Tail follows
	// the rules and does what the old one did.
	Policy ruleset.VerdictKind
	Tail   []Piece
	// Exceptions is the rules that keep an Allow or Deny chain from holding one kind of
	// verdict alone, in order.
	Exceptions []Exception
	// Porous says that the new rules refuse packets by their transport header, so that one
	// without a readable header may pass where the old ones refused it.
	Porous bool
	// Inlined says that no rule leads to the chain any more, and it is left out.
	Inlined bool
}

// Exception is a rule that spoils a form, perhaps from a chain below, and the reason.
type Exception struct {
	Rule *ruleset.Rule
	Why  string
}

// Fate is what becomes of a rule.
type Fate int

const (
	// Kept rules stay as they are. In a Disjoint chain they overlap no other rule
	// that is Kept or Narrowed.
	Kept Fate = iota
	// Ordered rules stay as they are and where they are in a Disjoint chain: jumps,
	// rules with effects or unknown matches, and rules that must not be touched.
	Ordered
	// Deleted rules are removable findings.
	Deleted
	// Narrowed rules give way to their Pieces.
	Narrowed
	// Absorbed rules have no packet left that other rules, or the policy, do not decide.
	Absorbed
	// Folded rules, a long run of them in a Disjoint chain, give way to one Lookup.
	Folded
)

// Change is the fate of one rule.
type Change struct {
	Rule *ruleset.Rule
	Fate Fate
	// Finding is set if the rule is Deleted.
	Finding *Finding
	// Pieces is set if the rule is Narrowed.
	Pieces []Piece
	// Lookup is set on the last Folded rule of a run, if the run decides anything. A jump
	// to it stands there, and keeps its place.
	Lookup *Lookup
}

// Lookup is a new chain of disjoint rules. Several rules may lead to the same one.
type Lookup struct {
	Rules []LookupRule
	// reads is the fields that it tests, itself or further down.
	reads fields
}

// LookupRule gives the packets in Box to its one branch or, if Key is set, is a verdict map
// that picks a branch by that field.
type LookupRule struct {
	Box      space.Box
	Key      space.Dim
	Branches []Branch
}

// Branch is the verdict for some values of a key. A goto leads to Next.
type Branch struct {
	Values  space.Set
	Verdict ruleset.Verdict
	Next    *Lookup
}

// Piece is a rule of one box and no effect. In an Allow or Deny chain it may be a jump or
// goto, which keeps its place, for the packets that Origin must see.
type Piece struct {
	Box     space.Box
	Verdict ruleset.Verdict
	// Origin is the rule that gave the verdict, perhaps in an inlined chain. It is nil for
	// the policy.
	Origin *ruleset.Rule
}

// Difference shows that two rulesets are not proved equal.
type Difference struct {
	// Chain is the first ruleset's chain in which they part, or the second's if the
	// first has no such chain.
	Chain Ref
	// Old and New say what each ruleset does next with Example.
	Old, New string
	Example  *Packet
}
