package report

import (
	"cmp"
	"encoding/json"
	"io"
	"slices"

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

// provisos says what the way takes for granted about unknown matches.
func (w Way) provisos() (list []string) {
	for _, s := range w.Path {
		if !s.sways {
			continue
		}
		proviso := s.seenFrom(cmp.Or(w.Decider, s.Rule))
		switch {
		case s.Position == 0:
			proviso += " is so"
		case s.Matched:
			proviso += " matches"
		default:
			proviso += " does not match"
		}
		if !slices.Contains(list, proviso) {
			list = append(list, proviso)
		}
	}
	return list
}

// proviso is the end of a sentence about the way.
func (w Way) proviso() string {
	if list := w.provisos(); len(list) > 0 {
		return " if " + enumerate(list, "and", func(s string) string { return s })
	}
	return ""
}

// cite writes a sentence about a rule, and under it the rule.
func (p *printer) cite(sentence string, r *Rule) {
	p.line("  ", Escape(sentence))
	if r != nil && r.Position != 0 {
		p.ruleText(r)
	}
}

func (p *printer) notes(notes []string) {
	for _, note := range notes {
		p.line(p.paint(cyan, "note:"), " ", Escape(note))
	}
}

func writeObject(w io.Writer, v any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}
