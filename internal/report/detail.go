package report

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
)

// A Detail is one sentence of a finding's reasoning, and the rule to show under it.
type Detail struct {
	Text string
	Rule *Rule
}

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
	engine.HeldByConntrack: "without it the kernel may stop tracking connections and reassembling fragments",
	engine.HeldBySettings:  "another rule names the same table or estimator, which the first to be loaded sets up",
	engine.HeldByFragments: "it matters on kernels that read ports from later fragments",
	engine.HeldByIndex:     "the proof fails if an interface is made anew, since iif and oif keep the old index",
	engine.HeldByInline:    "it stands in an anonymous chain, which cannot be edited by name",
	engine.HeldByScope:     "its chain is not among those chosen to change",
	engine.HeldByBudget:    "the proof that it can go ran out of budget (--budget raises it)",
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
	if f.Via != nil {
		details = append(details, citing(f.Via, f.Via.seenFrom(f.Rule)+" leads to "+f.Decider.seenFrom(f.Rule)))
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
		say("%s manages it, so an edit here would not last", f.Owner.Name)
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
	case f.Kind == engine.Unmatchable:
		return "leads here, with other packets only"
	case f.Reason == engine.IdleJump:
		return "has already sent " + packets + " there"
	case cause.Verdict == "goto" && f.Kind == engine.Shadowed:
		return "sends " + packets + " to another chain first, and they never come back"
	case cause.Verdict == "continue":
		return "changes " + packets
	case cause.Position != 0 && f.Kind == engine.Shadowed, cause.above(f.Rule):
		return verb + " " + packets + " first"
	case f.Kind == engine.Redundant:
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
		fate = " would be" + strings.TrimPrefix(fate, " is")
	}
	if f.Example.Assumes {
		fate += ", depending on a match that is not modelled"
	}
	return fate
}
