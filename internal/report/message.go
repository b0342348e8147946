package report

import (
	"fmt"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// maxListed bounds every list that is spelled out for a person.
const maxListed = 5

// noun names the rule by its verdict, in the case that its syntax uses.
func (r *Rule) noun() string {
	switch r.Verdict {
	case "jump", "goto":
		return r.Verdict
	case "accept", "drop", "reject", "return":
		if r.Backend == ruleset.Nftables {
			return r.Verdict
		}
		return strings.ToUpper(r.Verdict)
	}
	return "rule"
}

func (f *Finding) message() string {
	this := "this " + f.Rule.noun()
	switch f.Kind {
	case engine.Shadowed:
		return this + " never applies"
	case engine.Unmatchable:
		return this + " can never match" + f.reason()
	case engine.Redundant:
		return this + " changes nothing" + f.reason()
	case engine.Overridden:
		return "another chain on the same hook drops all that " + this + " lets through"
	case engine.UnusedChain:
		return "nothing leads to chain " + f.Rule.Chain
	case engine.UnknownInterface:
		return "this host has no interface " + enumerate(f.Interfaces, "or", quote)
	case engine.StaleIgnore:
		return "this mirage:ignore silences nothing" + f.reason()
	}
	return string(f.Kind)
}

func (f *Finding) reason() string {
	switch f.Reason {
	case engine.ContradictsItself:
		return ": its conditions contradict each other"
	case engine.ContradictsHook:
		return ": no such packet passes its hook"
	case engine.ContradictsJumps:
		return ": no jump brings such a packet to its chain"
	case engine.ContradictsWrites:
		return ": an earlier rule sets another value"
	case engine.NoFragments:
		return ": its chain sees no later fragments"
	case engine.LaterRules:
		return ": later rules decide the same"
	case engine.SamePolicy:
		return ": the policy decides the same"
	case engine.EndsChain:
		return ": its packets leave the chain anyway"
	case engine.OnlyCounts:
		return ": it only counts packets"
	case engine.IdleJump:
		return ": its packets fare the same without it"
	case engine.NoReason:
		return ": it gives no reason"
	}
	return ""
}

func (f *Finding) fix() string {
	switch {
	case f.Owner == nil || f.Kind == engine.StaleIgnore:
		return f.remedy()
	case f.Severity == SeverityNote && f.Kind != engine.UnknownInterface:
		return "none is needed"
	}
	return f.remedy() + "; do that " + f.Owner.Fix
}

func (f *Finding) remedy() string {
	switch f.Kind {
	case engine.Overridden:
		return "accept these packets in that chain too, or delete this rule if they should be dropped"
	case engine.UnusedChain:
		return "jump to the chain, or delete it if no program will"
	case engine.UnknownInterface:
		return "correct the name, unless the interface appears later"
	case engine.StaleIgnore:
		if f.Reason == engine.NoReason {
			return "say after mirage:ignore why the rule stays"
		}
		return "delete the mirage:ignore comment"
	}
	if f.Repeats && f.Removable && f.MoveAbove != nil {
		// Moving a leftover could lift it over a guard against spoofing.
		return f.deletion() + ", since it repeats an earlier decision; only if it must also win over " +
			f.Conflict.seenFrom(f.Rule) + ", move it above " + f.MoveAbove.seenFrom(f.Rule)
	}
	var repair string
	switch {
	case f.Reason == engine.NoFragments:
		repair = "move it to a chain that runs before reassembly"
	case f.Reason == engine.ContradictsJumps:
		repair = "correct its match or the jump"
	case f.Kind == engine.Unmatchable:
		repair = "correct its match"
	case f.Reason == engine.OtherDecision && f.MoveAbove != nil:
		repair = "move it above " + f.MoveAbove.seenFrom(f.Rule) + " to make it work"
	case f.Reason == engine.OtherDecision:
		repair = "narrow the rules in its way to make it work"
	}
	switch {
	case f.Owner != nil && repair == "":
		return f.deletion() + " if it is a leftover"
	case repair != "" && f.Removable:
		return repair + ", or " + f.deletion() + " to keep today's behaviour"
	case repair != "":
		return repair
	case f.Removable:
		return f.deletion()
	case f.Severity == SeverityNote:
		return "none is needed if it is there to count packets or to state an intent"
	}
	return "check by hand whether it can go, or mark it with mirage:ignore and a reason"
}

func (f *Finding) deletion() string {
	text := "delete it"
	if f.Rule.Listed {
		text = "delete this case from the line's list of addresses (not the whole line)"
	}
	if len(f.Needs) == 0 {
		return text
	}
	return text + " together with " + enumerate(f.Needs, "and", func(r *Rule) string {
		if r.Listed {
			return "a part of " + r.seenFrom(f.Rule)
		}
		return r.seenFrom(f.Rule)
	})
}

// enumerate spells "a, b and c", and counts the items past maxListed.
func enumerate[T any](items []T, conjunction string, name func(T) string) string {
	names := convert(items[:min(len(items), maxListed)], name)
	if more := len(items) - len(names); more > 0 {
		names = append(names, fmt.Sprintf("%d more", more))
	}
	if last := len(names) - 1; last > 0 {
		return strings.Join(names[:last], ", ") + " " + conjunction + " " + names[last]
	}
	return strings.Join(names, "")
}

func quote(name string) string { return `"` + name + `"` }

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
