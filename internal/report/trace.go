package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Trace is what becomes of some packets at a hook. None of its lists is nil.
type Trace struct {
	Schema int          `json:"schema"`
	Hook   ruleset.Hook `json:"hook"`
	// Packets is those that were traced, and Verdict theirs if they all share one.
	Packets Region `json:"packets"`
	Verdict string `json:"verdict"`
	// Example and Path are those of the first way of the first outcome.
	Example  *Packet   `json:"example"`
	Path     []Step    `json:"path"`
	Outcomes []Outcome `json:"outcomes"`
	Notes    []string  `json:"notes"`
}

// Outcome is the traced packets that meet one fate, with a way for each rule that decides it.
type Outcome struct {
	Verdict string `json:"verdict"`
	Region  Region `json:"region"`
	Ways    []Way  `json:"ways"`
}

const (
	depends = "depends"
	tcpSYN  = 0x02
)

// NewTrace describes a result that has at least one outcome.
func NewTrace(result *engine.Traced, family ruleset.Family, hook ruleset.Hook) *Trace {
	b := newBuilder()
	t := &Trace{Schema: Schema, Hook: hook, Verdict: depends, Notes: []string{}}
	t.Packets = tracedPackets(result, family)
	t.Outcomes = convert(result.Outcomes, func(from engine.Outcome) Outcome {
		o := Outcome{from.Verdict.String(), newRegion(from.Region, family, result.Context), convert(from.Ways, b.way)}
		if from.Verdict == ruleset.Continue {
			o.Verdict = depends
		}
		return o
	})
	first := t.Outcomes[0]
	t.Example, t.Path = first.Ways[0].Example, first.Ways[0].Path
	if !slices.ContainsFunc(t.Outcomes, func(o Outcome) bool { return o.Verdict != first.Verdict }) {
		t.Verdict = first.Verdict
	}
	return t
}

// tracedPackets takes a whole SYN without extension headers for granted, as Packet.String does.
func tracedPackets(result *engine.Traced, family ruleset.Family) Region {
	usual := result.Arriving
	for _, term := range []space.Term{ruleset.Is(ruleset.ExtHeader, 0), ruleset.Is(ruleset.Fragment, ruleset.Whole), ruleset.Is(ruleset.TCPFlags, tcpSYN)} {
		if result.Context.Get(term.Dim).Equal(term.Set) {
			usual = usual.With(term.Dim, term.Set)
		}
	}
	return newRegion(result.Packets, family, usual)
}

// WriteJSON writes the trace as one JSON object.
func (t *Trace) WriteJSON(w io.Writer) error { return writeObject(w, t) }

// maxWays bounds the ways of an outcome in text.
const maxWays = 5

var verdictColors = map[string]string{"accept": green, "drop": red, "reject": red, "queue": yellow, depends: yellow}

// WriteText writes the trace for a person: rule by rule if all packets meet one fate, and
// otherwise the regions with the rules that decide them.
func (t *Trace) WriteText(w io.Writer, opt TextOptions) error {
	p := answer{printer: printer{color: opt.Color}}
	p.line(p.paint(bold, "packets at "+string(t.Hook)+":"))
	p.region(t.Packets)
	p.line()
	summary := t.Verdict
	if len(t.Outcomes) == 1 {
		p.branches(t.Outcomes[0])
	} else {
		for _, o := range t.Outcomes {
			p.outcome(o)
		}
		p.legend()
		if t.Verdict == depends {
			summary += " on the fields that are left open"
		}
	}
	return p.finish(w, t.Notes, p.paint(bold, "verdict:")+" "+p.paint(verdictColors[t.Verdict], summary))
}

// shownWays picks a way to each verdict before a second way to any.
func (o Outcome) shownWays() (shown, rest []Way) {
	verdicts := len(o.verdicts())
	for i, way := range o.Ways {
		if first := i == 0 || o.Ways[i-1].Verdict != way.Verdict; first {
			verdicts--
		} else if len(shown)+verdicts >= maxWays {
			rest = append(rest, way)
			continue
		}
		shown = append(shown, way)
	}
	return shown, rest
}

func (o Outcome) verdicts() []string {
	return slices.Compact(convert(o.Ways, func(w Way) string { return w.Verdict }))
}

func (p *answer) outcome(o Outcome) {
	label := o.Verdict
	switch {
	case label == depends:
		label += " (" + enumerate(o.verdicts(), "or", strings.Clone) + ")"
	case label == ruleset.Accept.String() && o.Ways[0].Detail != "":
		label += ", translated"
	}
	p.line(p.paint(verdictColors[o.Verdict], label+":"))
	p.region(o.Region)
	p.line("  for example ", Escape(o.Ways[0].Example.String()))
	shown, rest := o.shownWays()
	for _, way := range shown {
		sentence := way.decision()
		if o.Verdict == depends {
			sentence += p.proviso(way, way.Decider)
		}
		p.cite(sentence, way.Decider)
	}
	p.otherWays(rest)
	p.line()
}

func (p *answer) otherWays(ways []Way) {
	if len(ways) > 0 {
		p.line("  or by ", Escape(enumerate(ways, "or", func(w Way) string {
			if w.Decider == nil {
				return "no chain at all"
			}
			return w.Decider.where()
		})))
	}
}

// branches writes the steps that all ways share, and then the rest of each.
func (p *answer) branches(o Outcome) {
	shown, rest := o.shownWays()
	first, shared := shown[0].Path, len(shown[0].Path)
	for _, way := range shown[1:] {
		same := 0
		for same < min(shared, len(way.Path)) && way.Path[same] == first[same] {
			same++
		}
		shared = same
	}
	p.path(first[:shared], 0)
	for _, way := range shown {
		if len(shown) > 1 {
			if shared > 0 || way.Example != shown[0].Example {
				p.line()
			}
			proviso := p.proviso(way, way.Decider)
			heading := way.fullVerdict() + proviso
			if way.Example.String() != shown[0].Example.String() || proviso == "" {
				heading += ", for example " + way.Example.String()
			}
			p.line(p.paint(verdictColors[way.Verdict], heading+":"))
			p.path(way.Path, shared)
		}
		if len(way.Path) == 0 {
			p.line("  no chain sees them")
		}
	}
	p.otherWays(rest)
	p.line()
}

// path writes the steps from one on, under a heading for each base chain.
func (p *answer) path(steps []Step, from int) {
	heading := func(s Step) string { return fmt.Sprintf("%s %s %s", s.Family, s.Table, s.Base) }
	width := 0
	for _, s := range steps[from:] {
		width = max(width, len(s.label()))
	}
	for i := from; i < len(steps); i++ {
		s := steps[i]
		if i == 0 || heading(s) != heading(steps[i-1]) || s.Source != steps[i-1].Source {
			p.line("  ", p.paint(bold, heading(s)), " ", Escape("("+s.Source+")"))
		}
		text := ruleLine(s.Rule)
		switch {
		case !s.Assumed || s.Position == 0:
		case s.Matched:
			text += "  " + p.paint(yellow, "[if it matches]")
		default:
			text += "  " + p.paint(yellow, "[if it does not match]")
		}
		p.line("    ", Escape(fmt.Sprintf("%-*s", width, s.label())), "  ", strings.Repeat("  ", s.Depth), text)
	}
}

// label is the step's place under its heading.
func (s Step) label() string {
	switch {
	case s.Line != 0:
		return fmt.Sprint("line ", s.Line)
	case s.Position == 0:
		return s.Chain
	}
	return s.Chain + " " + s.number()
}
