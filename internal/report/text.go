package report

import (
	"bytes"
	"fmt"
	"io"
	"strings"
)

// TextOptions tunes WriteText.
type TextOptions struct {
	// Notes shows notes, and the rules that are not modelled exactly.
	Notes bool
	// Color allows ANSI colours.
	Color bool
}

const (
	maxRuleText = 240
	// maxEntries bounds the lists of undecided rules, opaque rules and warnings.
	maxEntries = 20
)

// The parameters of ANSI "select graphic rendition".
const (
	bold   = "1"
	red    = "1;31"
	green  = "1;32"
	yellow = "1;33"
	cyan   = "1;36"
)

var severityColors = map[Severity]string{SeverityNote: cyan, SeverityWarning: yellow, SeverityError: red}

// WriteText writes the audit for a person. Findings in the baseline are only counted.
func (a *Audit) WriteText(w io.Writer, opt TextOptions) error {
	var shown []*Finding
	for i := range a.Findings {
		if f := &a.Findings[i]; !f.Baseline && (opt.Notes || f.Severity > SeverityNote) {
			shown = append(shown, f)
		}
	}
	p := printer{color: opt.Color}
	for _, g := range groupFindings(shown) {
		p.group(g)
	}
	if opt.Notes {
		p.rules(a.Opaque, cyan, "opaque", "this rule is not modelled exactly")
	}
	p.rules(a.Undecided, yellow, "undecided", undecidedMessage)
	p.line(a.summary(opt.Notes))
	_, err := w.Write(p.out.Bytes())
	return err
}

func (a *Audit) summary(notesShown bool) string {
	var fresh [SeverityError + 1]int
	known := 0
	for i := range a.Findings {
		if f := &a.Findings[i]; f.Baseline {
			known++
		} else {
			fresh[f.Severity]++
		}
	}
	line := fmt.Sprintf("%s, %d modelled exactly: %s, %s, %s", count(a.Rules, "rule"), a.Exact,
		count(fresh[SeverityError], "error"), count(fresh[SeverityWarning], "warning"), count(fresh[SeverityNote], "note"))
	switch {
	case notesShown:
	case fresh[SeverityNote] == 1:
		line += " (--notes shows it)"
	case fresh[SeverityNote] > 1:
		line += " (--notes shows them)"
	}
	add := func(n int, what string) {
		if n > 0 {
			line += fmt.Sprintf("; %d %s", n, what)
		}
	}
	add(len(a.Ignored), "ignored")
	add(known, "in the baseline")
	add(len(a.Undecided), "undecided")
	return line
}

type printer struct {
	out   bytes.Buffer
	color bool
}

// line writes parts that are already escaped.
func (p *printer) line(parts ...string) { p.out.WriteString(strings.Join(parts, "") + "\n") }

func (p *printer) paint(color, text string) string {
	if !p.color {
		return Escape(text)
	}
	return "\x1b[" + color + "m" + Escape(text) + "\x1b[0m"
}

func (p *printer) heading(r *Rule, color, label, message string) {
	p.line(p.paint(bold, r.Place()+":"), " ", p.paint(color, label+":"), " ", p.paint(bold, message))
	if r.Position != 0 {
		p.ruleText(r)
	}
}

func (p *printer) ruleText(r *Rule) {
	p.line("    ", Escape(r.oneLine(maxRuleText)))
}

func (p *printer) group(g *group) {
	f := g.first
	p.heading(f.Rule, severityColors[f.Severity], f.Severity.String(), string(f.Kind)+": "+f.Message)
	for _, d := range f.Details() {
		p.line("  ", Escape(d.Text))
		if d.Rule != nil {
			p.ruleText(d.Rule)
		}
	}
	p.line("  ", p.paint(green, "fix:"), " ", Escape(f.Fix))
	name := func(r *Rule) string {
		if r.Position == 0 {
			return r.Chain
		}
		return r.seenFrom(f.Rule)
	}
	if len(g.equal) > 0 {
		p.line("  the same goes for ", count(len(g.equal), "more rule"), ": ", Escape(enumerate(g.equal, "and", name)))
	}
	if len(g.alike) > 0 {
		p.line("  and ", count(len(g.alike), "more finding"), " of this kind (--format json has them all): ", Escape(enumerate(g.alike, "and", name)))
	}
	p.line()
}

func (p *printer) rules(list []*Rule, color, label, message string) {
	for _, r := range list[:min(len(list), maxEntries)] {
		p.heading(r, color, label, message)
	}
	if more := len(list) - maxEntries; more > 0 {
		p.line("and ", count(more, "more "+label+" rule"), " (--format json has them all)")
	}
	if len(list) > 0 {
		p.line()
	}
}
