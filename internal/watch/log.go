package watch

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/report"
)

const (
	// maxLogged bounds the text lines of one audit, for each of new, resolved and warnings.
	maxLogged = 100
	// maxValue keeps a text line, and maxFindingBytes a JSON line, within the 48 KiB at
	// which the journal would cut it in two.
	maxValue        = 1000
	maxFindingBytes = 40 << 10
)

// A logger writes one line for each event. Only the loop uses it.
type logger struct {
	out           io.Writer
	line          bytes.Buffer
	slog          *slog.Logger
	json, journal bool
}

func newLogger(out io.Writer, asJSON bool) *logger {
	l := &logger{out: out, json: asJSON, journal: isJournal(out)}
	options := &slog.HandlerOptions{ReplaceAttr: l.replace}
	if asJSON {
		l.slog = slog.New(slog.NewJSONHandler(&l.line, options))
	} else {
		l.slog = slog.New(slog.NewTextHandler(&l.line, options))
	}
	return l
}

func (l *logger) replace(_ []string, a slog.Attr) slog.Attr {
	switch {
	case a.Key == slog.MessageKey:
		a.Key = "event"
	case l.json:
	case l.journal && (a.Key == slog.TimeKey || a.Key == slog.LevelKey):
		return slog.Attr{}
	case a.Value.Kind() != slog.KindString:
	case a.Value.String() == "":
		return slog.Attr{}
	case len(a.Value.String()) > maxValue:
		a.Value = slog.StringValue(strings.ToValidUTF8(a.Value.String()[:maxValue], "") + " [...]")
	}
	return a
}

var (
	priorities = map[slog.Level]string{slog.LevelError: "<3>", slog.LevelWarn: "<4>", slog.LevelInfo: "<6>"}
	levels     = map[report.Severity]slog.Level{report.SeverityError: slog.LevelError, report.SeverityWarning: slog.LevelWarn}
)

// write has nowhere to tell of a failure, and the next line may fare better.
func (l *logger) write(level slog.Level, event string, args ...any) {
	l.line = bytes.Buffer{}
	l.slog.Log(context.Background(), level, event, args...)
	line := l.line.Bytes()
	if l.journal && l.json {
		// Should the journal cut the line after all, the rest cannot begin with a priority.
		line = bytes.ReplaceAll(line, []byte("<"), []byte(`\u003c`))
	}
	if l.journal {
		line = append([]byte(priorities[level]), line...)
	}
	_, _ = l.out.Write(line)
}

func (l *logger) failure(source string, err error) {
	l.write(slog.LevelError, "error", "source", source, "error", err.Error())
}

func (l *logger) recovered(source string) { l.write(slog.LevelInfo, "recovered", "source", source) }
func (l *logger) gone(source string)      { l.write(slog.LevelInfo, "gone", "source", source) }

func (l *logger) lost(what loss) {
	l.write(slog.LevelWarn, "events-lost", "events", string(what.events), "error", what.err.Error())
}

func (l *logger) audit(o outcome) {
	warnings := o.newWarnings()
	for _, w := range warnings[:min(len(warnings), maxLogged)] {
		l.write(slog.LevelWarn, "warning", "source", o.source, "in", w.Source, "line", w.Line, "message", w.Message)
	}
	added, resolved := o.changes()
	if l.json {
		l.auditAsJSON(o, added, resolved)
		return
	}
	otherUndecided := o.before == nil || len(o.before.Undecided) != len(o.after.Undecided)
	if len(added)+len(resolved) == 0 && !otherUndecided && !slices.Contains(o.triggers, bySignal) {
		return
	}
	for _, f := range gravest(added) {
		cause := ""
		if c := cmp.Or(f.Conflict, f.Decider); c != nil {
			cause = c.Place()
		}
		l.write(levels[f.Severity], "new", append(l.aboutFinding(o, f), "message", f.Message, "cause", cause, "fix", f.Fix)...)
	}
	for _, f := range gravest(resolved) {
		l.write(slog.LevelInfo, "resolved", l.aboutFinding(o, f)...)
	}
	l.write(auditLevel(o, nil), "audit", append([]any{"source", o.source, "new", len(added), "resolved", len(resolved)}, totals(o)...)...)
}

func (l *logger) aboutFinding(o outcome, f report.Finding) []any {
	return []any{
		"source", o.source, "severity", f.Severity.String(), "kind", string(f.Kind),
		"at", f.Rule.Place(), "rule", f.Rule.Text, "id", f.ID, l.authors(o.authors),
	}
}

func gravest(findings []report.Finding) []report.Finding {
	slices.SortStableFunc(findings, func(a, b report.Finding) int { return cmp.Compare(b.Severity, a.Severity) })
	return findings[:min(len(findings), maxLogged)]
}

func auditLevel(o outcome, added []report.Finding) (level slog.Level) {
	if len(o.after.Undecided) > 0 {
		level = slog.LevelWarn
	}
	for i := range added {
		level = max(level, levels[added[i].Severity])
	}
	return level
}

func totals(o outcome) []any {
	counts := countBySeverity(o.after)
	return []any{
		"rules", o.after.Rules, "errors", counts[report.SeverityError], "warnings", counts[report.SeverityWarning],
		"notes", counts[report.SeverityNote], "undecided", len(o.after.Undecided),
	}
}

// auditAsJSON writes one line, or for the journal as many as it takes.
func (l *logger) auditAsJSON(o outcome, added, resolved []report.Finding) {
	for more := true; more; {
		room := maxFindingBytes
		take := func(list *[]report.Finding) []report.Finding {
			n := len(*list)
			if l.journal {
				n = fitting(*list, &room)
			}
			part := append([]report.Finding{}, (*list)[:n]...)
			*list = (*list)[n:]
			return part
		}
		someAdded, someResolved := take(&added), take(&resolved)
		args := append([]any{"source", o.source, "new", someAdded, "resolved", someResolved}, totals(o)...)
		args = append(args, "triggers", o.triggers, l.authors(o.authors), "seconds", o.took.Seconds(), "reused_tables", o.reused)
		if more = len(added)+len(resolved) > 0; more {
			args = append(args, "more", true)
		}
		l.write(auditLevel(o, someAdded), "audit", args...)
	}
}

// fitting counts the findings that there is room for. An empty line has room for any one.
func fitting(findings []report.Finding, room *int) int {
	for i := range findings {
		text, _ := json.Marshal(&findings[i]) // slog reports a failure in the line itself
		if len(text) > *room && *room < maxFindingBytes {
			return i
		}
		*room -= len(text) + 1
	}
	return len(findings)
}

func (l *logger) authors(authors []process) slog.Attr {
	if l.json {
		return slog.Any("processes", append([]process{}, authors...))
	}
	// A script runs one tool many times. The last run stands for them all.
	var names []string
	for i, p := range authors {
		if !slices.ContainsFunc(authors[i+1:], func(later process) bool { return later.Name == p.Name }) {
			names = append(names, fmt.Sprintf("%s[%d]", p.Name, p.PID))
		}
	}
	return slog.String("by", strings.Join(names, ","))
}

func (l *logger) drift(source string, d drift, authors []process) {
	level := slog.LevelWarn
	if d.state == driftNone || d.state == driftUnused {
		level = slog.LevelInfo
	}
	args := []any{"source", source, "state", string(d.state), "message", d.message, l.authors(authors)}
	if l.json {
		args = append(args, "differences", append([]difference{}, d.differences...))
	} else if len(d.differences) > 0 {
		first := d.differences[0]
		side := func(verdict string, rule *report.Rule) string {
			switch {
			case rule == nil:
				return verdict
			case first.EffectsOnly:
				return verdict + " after " + rule.Place()
			}
			return verdict + " by " + rule.Place()
		}
		if first.Example != nil {
			args = append(args, "example", first.Example.String())
		}
		args = append(args, "saved", side(first.Saved, first.SavedRule), "running", side(first.Running, first.RunningRule))
	}
	l.write(level, "drift", args...)
}
