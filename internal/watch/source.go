package watch

import (
	"context"
	"errors"
	"slices"
	"time"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// A source is the live firewall or one file, with its last good result.
type source struct {
	name string
	// rules and report are nil before the first good audit.
	rules  *ruleset.Ruleset
	report *report.Audit
	digest uint64
	cache  engine.Cache
	// failure is why the result is out of date, or empty.
	failure string
	// current is when the result was last known to be up to date.
	current          time.Time
	took             time.Duration
	audits, failures int
}

// A reading is a source's rules at one moment.
type reading struct {
	rules *ruleset.Ruleset
	// digest is equal for readings that give the same report.
	digest     uint64
	interfaces []string
	authors    []process
}

// refresh reads a source, and audits it unless it is unchanged.
func (d *daemon) refresh(ctx context.Context, s *source, why []trigger, read func(context.Context) (reading, error)) {
	began := time.Now()
	var (
		r      reading
		result *engine.Report
	)
	err := guarded(ctx, func(ctx context.Context) (err error) {
		if r, err = read(ctx); err != nil {
			return err
		}
		if s.report != nil && r.digest == s.digest && !slices.Contains(why, bySignal) {
			return nil
		}
		result, err = engine.Audit(ctx, r.rules, engine.Options{Budget: d.Budget, Interfaces: r.interfaces, Cache: &s.cache})
		return err
	})
	d.service.alive()
	if errors.Is(err, context.Canceled) {
		return
	}
	if err != nil {
		d.fail(s, err)
		return
	}
	if s.failure != "" {
		d.log.recovered(s.name)
	}
	s.failure, s.current = "", time.Now()
	if result == nil {
		return
	}
	audit := report.New(r.rules, result)
	s.audits++
	s.took = time.Since(began)
	d.log.audit(outcome{
		source: s.name, before: s.report, after: audit,
		triggers: why, authors: r.authors, took: s.took, reused: result.Reused,
	})
	s.rules, s.report, s.digest = r.rules, audit, r.digest
}

// fail logs a failure once, however often it repeats.
func (d *daemon) fail(s *source, err error) {
	if s.failures++; s.failure != err.Error() {
		s.failure = err.Error()
		d.log.failure(s.name, err)
	}
}

// An outcome is one audit, beside the one before it.
type outcome struct {
	source string
	// before is nil in a source's first audit.
	before, after *report.Audit
	triggers      []trigger
	authors       []process
	took          time.Duration
	reused        int
}

// changes takes a finding whose severity or reason has changed for a new one, which
// replaces the old one of the same id.
func (o outcome) changes() (added, resolved []report.Finding) {
	var before []report.Finding
	if o.before != nil {
		before = o.before.Findings
	}
	old := make(map[string]*report.Finding, len(before))
	for i := range before {
		old[before[i].ID] = &before[i]
	}
	for _, f := range o.after.Findings {
		if was := old[f.ID]; was == nil || was.Severity != f.Severity || was.Reason != f.Reason {
			added = append(added, f)
		}
		delete(old, f.ID)
	}
	for _, f := range before {
		if old[f.ID] != nil {
			resolved = append(resolved, f)
		}
	}
	return added, resolved
}

// newWarnings goes by the message alone, so that lines may move.
func (o outcome) newWarnings() []report.Warning {
	seen := map[string]bool{}
	if o.before != nil {
		for _, w := range o.before.Warnings {
			seen[w.Message] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(o.after.Warnings), func(w report.Warning) bool {
		known := seen[w.Message]
		seen[w.Message] = true
		return known
	})
}

func countBySeverity(a *report.Audit) (counts [report.SeverityError + 1]int) {
	for i := range a.Findings {
		counts[a.Findings[i].Severity]++
	}
	return counts
}

// known is false for a usual file that is not there.
func (s *source) known() bool { return s.report != nil || s.failure != "" }
