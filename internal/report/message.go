package report

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// A Detail is one sentence of a finding's reasoning, and the rule to show under it.
type Detail struct {
	Text string
	Rule *Rule
}

// maxListed bounds every list that is spelled out for a person.
const maxListed = 5

// verbs says what a rule does, by its Verdict.
var verbs = map[string]struct{ active, passive string }{
	"accept": {"accepts", "accepted"},
	"drop":   {"drops", "dropped"},
	"reject": {"rejects", "rejected"},
	"queue":  {"queues", "queued"},
	"nat":    {"translates", "translated"},
	"return": {"returns", "returned"},
}

var holds = map[engine.Hold]string{
	engine.HeldByOwner:     "another program manages it, and would put it back",
	engine.HeldBySet:       "the set may change",
	engine.HeldByChain:     "the proof rests on a chain that is empty or that another program fills",
	engine.HeldByEffect:    "a log, limit or other effect to the left of its verdict still runs",
	engine.HeldByNeeds:     "it can go only with a rule that must stay",
	engine.HeldByConntrack: "it is the last rule that keeps connection tracking on",
	engine.HeldByFragments: "it matters on kernels that read ports from later fragments",
	engine.HeldByIndex:     "the proof fails if an interface is made anew, since iif and oif keep the old index",
	engine.HeldByInline:    "it stands in an anonymous chain, which cannot be edited by name",
	engine.HeldByBudget:    "the proof that it can go ran out of budget (--budget raises it)",
}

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
		return "this mirage:ignore silences nothing"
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
		return ": fragments are reassembled before it sees them"
	case engine.LaterRules:
		return ": later rules decide the same"
	case engine.SamePolicy:
		return ": the policy decides the same"
	case engine.EndsChain:
		return ": its packets leave the chain anyway"
	case engine.OnlyCounts:
		return ": it has no verdict and no effect"
	case engine.IdleJump:
		return ": its packets fare the same without it"
	}
	return ""
}

func (f *Finding) fix() string {
	switch {
	case f.Owner != nil && f.Owner.Fix != "":
		return f.Owner.Fix
	case f.Owner != nil:
		return "change it through " + f.Owner.Name
	}
	switch f.Kind {
	case engine.Overridden:
		return "accept these packets in that chain too, or delete this rule if they should be dropped"
	case engine.UnusedChain:
		return "jump to the chain, or delete it if no program will"
	case engine.UnknownInterface:
		return "correct the name, unless the interface appears later"
	case engine.StaleIgnore:
		return "delete the mirage:ignore comment"
	}
	var repair string
	switch {
	case f.Kind == engine.Unmatchable:
		repair = "correct its match"
	case f.Reason == engine.OtherDecision && f.MoveAbove != nil:
		repair = "move it above " + f.MoveAbove.seenFrom(f.Rule) + " to make it work"
	case f.Reason == engine.OtherDecision:
		repair = "narrow the rules in its way to make it work"
	}
	switch {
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
	if len(f.Needs) == 0 {
		return "delete it"
	}
	return "delete it together with " + enumerate(f.Needs, "and", func(r *Rule) string { return r.seenFrom(f.Rule) })
}

// Details gives the reasoning between a finding's Message and its Fix.
func (f *Finding) Details() []Detail {
	var details []Detail
	say := func(format string, args ...any) {
		details = append(details, Detail{Text: fmt.Sprintf(format, args...)})
	}

	shown := f.shownCauses()
	for _, cause := range shown {
		details = append(details, citing(cause, cause.seenFrom(f.Rule)+" "+f.role(cause)))
	}
	if more := len(f.Causes) - len(shown); more > 0 {
		say("and %s", count(more, "more rule"))
	}
	if f.Example != nil {
		say("for example %s%s", f.Example, f.exampleFate())
	}
	for _, need := range f.Needs[:min(len(f.Needs), maxListed)] {
		details = append(details, citing(need, "it can go only if "+need.seenFrom(f.Rule)+" goes too"))
	}
	if more := len(f.Needs) - maxListed; more > 0 {
		say("and %s", count(more, "more rule"))
	}
	if len(f.Sets) > 0 {
		say("this rests on the present contents of %s", enumerate(f.Sets, "and", quote))
	}
	if f.Owner != nil {
		say("%s manages this chain, so an edit here would not last", f.Owner.Name)
	}
	if f.Hold != "" && (f.Hold != engine.HeldByOwner || f.Owner == nil) {
		say("not removable: %s", holds[f.Hold])
	}
	return details
}

// citing shows a rule under a sentence. A policy is all said by the sentence.
func citing(r *Rule, text string) Detail {
	if r.Position == 0 {
		return Detail{Text: text}
	}
	return Detail{text, r}
}

// shownCauses is the largest causes, and always the one that decides otherwise.
func (f *Finding) shownCauses() []*Rule {
	shown := f.Causes[:min(len(f.Causes), maxListed)]
	if f.Conflict != nil && !slices.ContainsFunc(shown, func(r *Rule) bool { return *r == *f.Conflict }) {
		return append(slices.Clone(shown), f.Conflict)
	}
	return shown
}

// role says what a cause has to do with the finding.
func (f *Finding) role(cause *Rule) string {
	packets := "its packets"
	if len(f.Causes) > 1 {
		packets = "some of its packets"
	}
	verb := "takes"
	if v, ok := verbs[cause.Verdict]; ok {
		verb = v.active
	}
	switch {
	case f.Reason == engine.ContradictsWrites:
		return "sets the value that it tests"
	case f.Reason == engine.NoFragments:
		return "turns on connection tracking, and with it reassembly"
	case f.Kind == engine.Unmatchable:
		return "leads here, with other packets only"
	case cause.Verdict == "continue":
		return "changes " + packets
	case cause.Position != 0 && f.Kind == engine.Shadowed, cause.above(f.Rule):
		return verb + " " + packets + " first"
	case f.Kind == engine.Redundant && len(f.Causes) == 1:
		return verb + " " + packets + " anyway"
	}
	return verb + " " + packets
}

func (f *Finding) exampleFate() string {
	if f.Decider == nil {
		return ""
	}
	fate := " is taken"
	v, plain := verbs[f.Decider.Verdict]
	if plain {
		fate = " is " + v.passive
	}
	if !plain || len(f.Causes) != 1 || *f.Causes[0] != *f.Decider {
		fate += " by " + f.Decider.seenFrom(f.Rule)
	}
	if f.Kind == engine.Redundant {
		fate += " without it"
	}
	if f.Example.Assumes {
		fate += ", depending on a match that is not modelled"
	}
	return fate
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
