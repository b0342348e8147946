package report

import (
	"cmp"
	"encoding/json"
	"io"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Step is a rule or policy on a packet's way.
type Step struct {
	*Rule
	// Base is the base chain under which it runs, and Depth the jumps that are open.
	Base  string `json:"base"`
	Depth int    `json:"depth"`
	// Matched is false for a rule that the packet gets past by an unknown answer.
	Matched bool `json:"matched"`
	// Assumed says that an unknown or stateful match had a say.
	Assumed bool `json:"assumed,omitempty"`
	sways   bool
}

// Way is the course of one packet through a hook.
type Way struct {
	// Verdict is accept, drop, reject or queue. Detail tells a reject, queue or NAT verdict in full.
	Verdict string  `json:"verdict"`
	Detail  string  `json:"detail,omitempty"`
	Decider *Rule   `json:"decider,omitempty"`
	Example *Packet `json:"example"`
	Path    []Step  `json:"path"`
}

func newBuilder() builder { return builder{cited: map[engine.Ref]*Rule{}} }

func (b builder) way(from engine.Way) Way {
	w := Way{
		Verdict: from.Verdict.Kind.String(), Detail: validText(cmp.Or(from.Verdict.Nft, from.Verdict.Key)),
		Decider: b.citeIfSet(from.Decider), Example: NewPacket(from.Example),
		Path: convert(from.Steps, func(s engine.Step) Step {
			return Step{b.cite(s.Ref), s.Base.Name, s.Depth, s.Matched, s.Assumed, s.Sways()}
		}),
	}
	if from.Verdict.Kind == ruleset.NAT {
		w.Verdict = ruleset.Accept.String()
	}
	return w
}

func (w Way) fullVerdict() string { return cmp.Or(w.Detail, w.Verdict) }

// where names a rule, or the policy and where it is declared.
func (r *Rule) where() string {
	if r.Position == 0 {
		return "the policy of " + r.Chain + " (" + r.Place() + ")"
	}
	return r.Place()
}

// decision says which rule gives the verdict.
func (w Way) decision() string {
	if w.Decider == nil {
		return "accept, as no chain sees it"
	}
	return w.Verdict + " by " + w.Decider.where()
}

// answer prints ways, and remembers the inexact rules that it has named.
type answer struct {
	printer
	named []*Rule
}

// proviso ends a sentence about here with what a way takes for granted about unknown matches.
func (p *answer) proviso(w Way, here *Rule) string {
	var matched, missed []*Rule
	for _, s := range w.Path {
		list := &missed
		if s.Matched {
			list = &matched
		}
		if s.sways && s.Position != 0 && !slices.Contains(*list, s.Rule) {
			*list = append(*list, s.Rule)
			p.named = append(p.named, s.Rule)
		}
	}
	var parts []string
	add := func(rules []*Rule, one, several string) {
		if len(rules) > 1 {
			one = several
		}
		if len(rules) > 0 {
			parts = append(parts, enumerate(rules, "and", func(r *Rule) string { return r.seenFrom(cmp.Or(here, r)) })+one)
		}
	}
	add(matched, " matches", " match")
	add(missed, " does not match", " do not match")
	if w.Decider != nil && w.Decider.Verdict == "unknown" {
		parts = append(parts, "that policy, which the input does not give, is "+w.Verdict)
	}
	if len(parts) == 0 {
		return ""
	}
	return " if " + strings.Join(parts, ", and ")
}

// cite writes a sentence about a rule, and under it the rule.
func (p *answer) cite(sentence string, r *Rule) {
	p.line("  ", Escape(sentence))
	if r != nil && r.Position != 0 {
		p.ruleText(r)
	}
}

// legend shows the rules that the provisos name, and equal ones once.
func (p *answer) legend() {
	slices.SortStableFunc(p.named, func(a, b *Rule) int { return cmp.Or(cmp.Compare(a.Source, b.Source), a.Line-b.Line) })
	var texts []string
	places := map[string][]string{}
	for _, r := range p.named {
		text := ruleLine(r)
		if places[text] == nil {
			texts = append(texts, text)
		}
		if !slices.Contains(places[text], r.Place()) {
			places[text] = append(places[text], r.Place())
		}
	}
	if len(texts) == 0 {
		return
	}
	p.line(p.paint(bold, "rules whose match is not known from the packet:"))
	for _, text := range texts[:min(len(texts), maxEntries)] {
		p.line("  ", Escape(enumerate(places[text], "and", strings.Clone)))
		p.line("    ", text)
	}
	if more := len(texts) - maxEntries; more > 0 {
		p.line("  and ", count(more, "more rule"))
	}
	p.line()
}

func ruleLine(r *Rule) string { return Escape(shorten(strings.Join(words(r.Text), " "), maxRuleText)) }

// finish writes the notes and the last line, and then all to w.
func (p *answer) finish(w io.Writer, notes []string, summary string) error {
	for _, note := range notes {
		p.line(p.paint(cyan, "note:"), " ", Escape(note))
	}
	p.line(summary)
	_, err := p.out.WriteTo(w)
	return err
}

func writeObject(w io.Writer, v any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}
