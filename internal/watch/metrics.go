package watch

import (
	"bytes"
	"fmt"
	"runtime"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
)

// exposition is the metrics in Prometheus' text format. Their names and labels are a
// lasting promise.
func (d *daemon) exposition() []byte {
	var known, audited []*source
	for _, s := range d.sources() {
		if s.known() {
			known = append(known, s)
		}
		if s.report != nil {
			audited = append(audited, s)
		}
	}
	var p page
	each := func(sources []*source, name, help string, value func(*source) float64) {
		p.family(name, help)
		for _, s := range sources {
			p.sample(value(s), "source", s.name)
		}
	}

	p.family("findings", "Findings of the last good audit.")
	for _, s := range audited {
		p.findings(s)
	}
	each(audited, "rules", "Rules in the last good audit.",
		func(s *source) float64 { return float64(s.report.Rules) })
	each(audited, "undecided_rules", "Rules about which a question ran out of budget.",
		func(s *source) float64 { return float64(len(s.report.Undecided)) })
	each(audited, "last_success_timestamp_seconds", "When the source was last audited, or read and found unchanged.",
		func(s *source) float64 { return float64(s.current.UnixMilli()) / 1000 })
	each(audited, "last_audit_duration_seconds", "How long the last good audit took, reading included.",
		func(s *source) float64 { return s.took.Seconds() })
	each(known, "source_up", "1 if the last attempt to read and audit the source succeeded.",
		func(s *source) float64 { return oneIf(s.failure == "") })
	each(known, "audits_total", "Good audits.",
		func(s *source) float64 { return float64(s.audits) })
	each(known, "errors_total", "Failed attempts to read or audit the source.",
		func(s *source) float64 { return float64(s.failures) })

	p.family("drift", "1 if the running rules are proved to differ from the file, 0 if proved equal, absent otherwise.")
	for _, f := range d.files {
		if state := f.drift.state; state == driftFound || state == driftNone {
			p.sample(oneIf(state == driftFound), "source", f.name)
		}
	}
	p.family("drift_inconclusive", "1 if the comparison with the running rules is uncertain, undecided or impossible.")
	for _, f := range d.files {
		if state := f.drift.state; state != "" && state != driftUnused {
			p.sample(oneIf(state != driftFound && state != driftNone), "source", f.name)
		}
	}
	p.family("subscription_errors_total", "Subscriptions to events that overflowed, ended or could not be made.")
	for _, events := range []trigger{byFile, byLink, byNftables} {
		p.sample(float64(d.losses[events]), "events", string(events))
	}
	p.family("goroutines", "Goroutines when a source was last read.")
	p.sample(float64(runtime.NumGoroutine()))
	p.family("build_info", "Always 1.")
	p.sample(1, "version", d.Version)
	return p.text.Bytes()
}

func (d *daemon) sources() []*source {
	sources := []*source{&d.live.source}
	for _, f := range d.files {
		sources = append(sources, &f.source)
	}
	return sources
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

type page struct {
	text bytes.Buffer
	// name is that of the family being written.
	name string
}

func (p *page) family(name, help string) {
	p.name = "mirage_" + name
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	fmt.Fprintf(&p.text, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", p.name, help, kind)
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// sample takes the names and values of its labels in turn.
func (p *page) sample(value float64, labels ...string) {
	var pairs []string
	for i := 0; i < len(labels); i += 2 {
		pairs = append(pairs, labels[i]+`="`+labelEscaper.Replace(strings.ToValidUTF8(labels[i+1], "\ufffd"))+`"`)
	}
	p.text.WriteString(p.name)
	if pairs != nil {
		p.text.WriteString("{" + strings.Join(pairs, ",") + "}")
	}
	p.text.WriteString(" " + strconv.FormatFloat(value, 'f', -1, 64) + "\n")
}

// findings writes zeros too, so that a series exists before its first finding.
func (p *page) findings(s *source) {
	type class struct {
		kind     engine.Kind
		severity report.Severity
	}
	counts := map[class]float64{}
	for i := range s.report.Findings {
		f := &s.report.Findings[i]
		counts[class{f.Kind, f.Severity}]++
	}
	for _, e := range report.Explanations() {
		for severity := report.SeverityNote; severity <= report.SeverityError; severity++ {
			p.sample(counts[class{e.Kind, severity}], "source", s.name, "kind", string(e.Kind), "severity", severity.String())
		}
	}
}
