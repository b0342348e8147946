// Package report turns the engine's results into what people and scripts read.
//
// New builds an Audit, which holds every id and sentence and is also the JSON
// form. Each output format is a view of an Audit and needs nothing else.
package report

import (
	"fmt"
	"regexp"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Schema is the version of the JSON form. New fields do not change it.
const Schema = 1

// Audit is the result of one audit. None of its lists is nil.
type Audit struct {
	Totals
	Findings  []Finding `json:"findings"`
	Ignored   []Finding `json:"ignored"`
	Opaque    []*Rule   `json:"opaque"`
	Undecided []*Rule   `json:"undecided"`
	Warnings  []Warning `json:"warnings"`
}

// Totals counts the rules of an Audit.
type Totals struct {
	Schema        int `json:"schema"`
	Rules         int `json:"rules"`
	Exact         int `json:"exact"`
	Deciding      int `json:"deciding"`
	DecidingExact int `json:"deciding_exact"`
}

// Finding is an engine.Finding with its id and its sentences.
type Finding struct {
	ID        string        `json:"id"`
	Kind      engine.Kind   `json:"kind"`
	Reason    engine.Reason `json:"reason,omitempty"`
	Severity  Severity      `json:"severity"`
	Removable bool          `json:"removable"`
	Hold      engine.Hold   `json:"hold,omitempty"`
	// Baseline is set if an earlier report held the finding, at least as severe.
	Baseline   bool     `json:"baseline,omitempty"`
	Rule       *Rule    `json:"rule"`
	Causes     []*Rule  `json:"causes"`
	Needs      []*Rule  `json:"needs"`
	Conflict   *Rule    `json:"conflict,omitempty"`
	MoveAbove  *Rule    `json:"move_above,omitempty"`
	Repeats    bool     `json:"repeats,omitempty"`
	Example    *Packet  `json:"example,omitempty"`
	Decider    *Rule    `json:"decider,omitempty"`
	Via        *Rule    `json:"via,omitempty"`
	Sets       []string `json:"sets"`
	Interfaces []string `json:"interfaces,omitempty"`
	Owner      *Owner   `json:"owner,omitempty"`
	Message    string   `json:"message"`
	Fix        string   `json:"fix"`
	// IgnoreReason is what follows mirage:ignore, in the findings that it silences.
	IgnoreReason string `json:"ignore_reason,omitempty"`
}

// Owner is the program that manages a rule, and where its rules are changed.
type Owner struct {
	Name string `json:"name"`
	Fix  string `json:"fix"`
}

// Warning is a remark on the input.
type Warning struct {
	Source  string `json:"source"`
	Line    int    `json:"line,omitempty"`
	Message string `json:"message"`
}

// Severity is an engine.Severity that is spelled by name.
type Severity engine.Severity

// The severities. A greater one is worse.
const (
	SeverityNote    = Severity(engine.Note)
	SeverityWarning = Severity(engine.Warning)
	SeverityError   = Severity(engine.Error)
)

func (s Severity) String() string { return engine.Severity(s).String() }

// MarshalText gives the severity's name.
func (s Severity) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads a severity's name.
func (s *Severity) UnmarshalText(name []byte) error {
	for known := SeverityNote; known <= SeverityError; known++ {
		if known.String() == string(name) {
			*s = known
			return nil
		}
	}
	return fmt.Errorf("unknown severity %q", name)
}

// New describes the audit of rs.
func New(rs *ruleset.Ruleset, result *engine.Report) *Audit {
	b := builder{cited: map[engine.Ref]*Rule{}, ids: idMaker{}}
	return &Audit{
		Totals: Totals{
			Schema:        Schema,
			Rules:         result.Rules,
			Exact:         result.Rules - len(result.Opaque),
			Deciding:      result.Deciding,
			DecidingExact: result.DecidingExact,
		},
		Findings:  convert(result.Findings, b.finding),
		Ignored:   convert(result.Ignored, b.ignored),
		Opaque:    convert(result.Opaque, b.cite),
		Undecided: convert(result.Undecided, b.cite),
		Warnings: convert(rs.Warnings, func(w ruleset.Warning) Warning {
			return Warning{Source: w.Pos.Source, Line: w.Pos.Line, Message: w.Message}
		}),
	}
}

// Fails reports whether a finding that is not in the baseline is at least as
// severe as the threshold.
func (a *Audit) Fails(threshold Severity) bool {
	for i := range a.Findings {
		if f := &a.Findings[i]; f.Severity >= threshold && !f.Baseline {
			return true
		}
	}
	return false
}

// A builder describes each cited rule once, however many findings cite it.
type builder struct {
	cited map[engine.Ref]*Rule
	ids   idMaker
}

func (b builder) finding(from engine.Finding) Finding {
	f := Finding{
		ID:         b.ids.next(from.Kind, from.Ref),
		Kind:       from.Kind,
		Reason:     from.Reason,
		Severity:   Severity(from.Severity),
		Removable:  from.Removable,
		Hold:       from.Hold,
		Rule:       describeSubject(from.Ref),
		Causes:     convert(from.Causes, b.cite),
		Needs:      convert(from.Needs, b.cite),
		Conflict:   b.citeIfSet(from.Conflict),
		MoveAbove:  b.citeIfSet(from.MoveAbove),
		Repeats:    from.Repeats,
		Example:    NewPacket(from.Example),
		Decider:    b.citeIfSet(from.Decider),
		Via:        b.citeIfSet(from.Via),
		Sets:       append([]string{}, from.Sets...),
		Interfaces: from.Interfaces,
		Owner:      (*Owner)(from.Owner),
	}
	f.Message, f.Fix = f.message(), f.fix()
	return f
}

func (b builder) ignored(from engine.Finding) Finding {
	f := b.finding(from)
	if rule := from.Ref.Rule; rule != nil {
		if m := ignoreReason.FindStringSubmatch(rule.Comment + "\n" + rule.Remark); m != nil {
			f.IgnoreReason = validText(strings.TrimSpace(m[1]))
		}
	}
	return f
}

var ignoreReason = regexp.MustCompile(`mirage:ignore[ \t\r:]+([^ \t\r\n:].*)`)

// maxCitedText keeps a report linear in its input when one rule with a huge set
// is the cause of thousands of findings.
const maxCitedText = 1000

func (b builder) cite(ref engine.Ref) *Rule {
	r := b.cited[ref]
	if r == nil {
		r = NewRule(ref)
		r.Text = shorten(r.Text, maxCitedText)
		b.cited[ref] = r
	}
	return r
}

func (b builder) citeIfSet(ref *engine.Ref) *Rule {
	if ref == nil {
		return nil
	}
	return b.cite(*ref)
}

// convert never returns nil, so that an empty list is [] in JSON.
func convert[From, To any](list []From, f func(From) To) []To {
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = f(item)
	}
	return converted
}
