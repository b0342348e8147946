package report

import (
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"path"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
)

// SARIFOptions tunes WriteSARIF.
type SARIFOptions struct {
	Version string
	// Baseline, if not nil, gives each result a baselineState.
	Baseline Baseline
}

// usualSeverity is the level of a kind in a viewer's list of checks. Each result has its own.
var usualSeverity = map[engine.Kind]Severity{
	engine.Shadowed:    SeverityError,
	engine.Overridden:  SeverityError,
	engine.Unmatchable: SeverityWarning,
	engine.Redundant:   SeverityWarning,
}

// WriteSARIF writes the audit as a SARIF 2.1.0 log of one run.
func (a *Audit) WriteSARIF(w io.Writer, opt SARIFOptions) error {
	run := sarifRun{
		Tool:        sarifTool{sarifDriver{"mirage-agent", opt.Version, convert(explanations, sarifRuleOf)}},
		Invocations: []sarifInvocation{{Successful: true, Notifications: a.notifications()}},
		Results:     make([]sarifResult, 0, len(a.Findings)+len(a.Ignored)),
		Properties:  a.Totals,
	}
	for i, f := range slices.Concat(a.Findings, a.Ignored) {
		result := f.sarif(opt.Baseline)
		if i >= len(a.Findings) {
			result.Suppressions = []sarifSuppression{{"inSource", f.IgnoreReason}}
		}
		run.Results = append(run.Results, result)
	}
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(sarifLog{sarifSchema, "2.1.0", []sarifRun{run}})
}

func sarifRuleOf(e Explanation) sarifRule {
	return sarifRule{
		ID:     e.Kind,
		Short:  sarifText{Text: sentence(e.Summary)},
		Full:   sarifText{Text: strings.ReplaceAll(e.Meaning, "\n", " ")},
		Config: sarifConfig{usualSeverity[e.Kind]},
		Help:   sarifText{e.String(), e.Meaning + "\n\n```\n" + e.Example + "\n```\n\n" + e.Advice},
	}
}

func (f *Finding) sarif(baseline Baseline) sarifResult {
	result := sarifResult{
		RuleID:       f.Kind,
		RuleIndex:    slices.IndexFunc(explanations, func(e Explanation) bool { return e.Kind == f.Kind }),
		Level:        f.Severity,
		Locations:    []sarifLocation{locate(f.Rule)},
		Fingerprints: sarifFingerprints{f.ID},
		Suppressions: []sarifSuppression{},
		Properties:   sarifProperties{f.Reason, f.Removable, f.Hold, f.Example},
	}
	ids := map[Rule]int{}
	relate := func(r *Rule, role string) {
		related := locate(r)
		related.ID = len(result.Related) + 1
		related.Message.Text = inert(r.seenFrom(f.Rule) + " " + role + ": " + r.oneLine(maxRuleText))
		result.Related, ids[*r] = append(result.Related, related), related.ID
	}
	for _, cause := range f.Causes {
		relate(cause, f.role(cause))
	}
	for _, need := range f.Needs {
		relate(need, "must be deleted with it")
	}

	lines := []string{inert(sentence(f.Message))}
	for _, d := range f.Details() {
		line := inert(d.Text)
		if d.Rule != nil {
			// A name that needs escaping is left without its link.
			if name := d.Rule.seenFrom(f.Rule); line == d.Text && !strings.ContainsAny(name, `[]\`) {
				line = strings.Replace(line, name, fmt.Sprintf("[%s](%d)", name, ids[*d.Rule]), 1)
			}
		}
		lines = append(lines, "- "+line)
	}
	result.Message.Text = strings.Join(append(lines, inert(sentence("fix: "+f.Fix))), "\n")

	if baseline != nil {
		result.BaselineState = "new"
		if baseline.holds(f) {
			result.BaselineState = "unchanged"
		}
	}
	return result
}

func (a *Audit) notifications() []sarifNotification {
	list := convert(a.Undecided, func(r *Rule) sarifNotification {
		return sarifNotification{SeverityError, sarifText{Text: sentence("undecided: " + undecidedMessage)}, []sarifLocation{locate(r)}}
	})
	for _, w := range a.Warnings {
		n := sarifNotification{Level: SeverityWarning, Message: sarifText{Text: inert(w.Message)}}
		if w.Line != 0 {
			n.Locations = []sarifLocation{{Physical: lineOf(w.Source, w.Line)}}
		} else if w.Source != "" {
			n.Message.Text = inert(w.Source + ": " + w.Message)
		}
		list = append(list, n)
	}
	return list
}

// locate gives every rule its address in the firewall, and a rule from a file its line too.
func locate(r *Rule) sarifLocation {
	logical := sarifLogical{r.Chain, strings.Join([]string{string(r.Backend), string(r.Family), r.Table, r.Chain}, "/"), "chain"}
	if r.Position != 0 {
		logical = sarifLogical{r.number(), logical.FullName + "/" + r.number(), "rule"}
	}
	location := sarifLocation{Logical: []sarifLogical{logical}, Message: sarifText{Text: inert(r.oneLine(maxCitedText))}}
	if r.Line != 0 {
		location.Physical = lineOf(r.Source, r.Line)
	}
	return location
}

// lineOf keeps a relative path relative, so that a viewer finds it in its own checkout.
func lineOf(file string, line int) *sarifPhysical {
	uri := url.URL{Path: path.Clean(file)}
	if path.IsAbs(file) {
		uri.Scheme = "file"
	}
	return &sarifPhysical{sarifArtifact{uri.String()}, sarifRegion{line}}
}

var (
	placeholders = strings.NewReplacer("{", "{{", "}", "}}")
	links        = strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`)
)

// inert keeps a viewer from reading a placeholder or a link into a user's text.
// Brackets that can form no link, as around an IPv6 address, stay as they are.
func inert(text string) string {
	text = placeholders.Replace(Escape(text))
	if strings.Contains(text, "](") {
		return links.Replace(text)
	}
	return text
}

// sentence takes a text that starts with a word of our own.
func sentence(text string) string { return strings.ToUpper(text[:1]) + text[1:] + "." }
