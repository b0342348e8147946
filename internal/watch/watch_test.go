package watch

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
)

const (
	forgery        = "x\n<0>forged \x1b[2J\""
	journalLineMax = 48 << 10
)

func audited(t *testing.T, lines ...string) *report.Audit {
	t.Helper()
	rs := rules(t, table("inet t", "", lines...))
	result, err := engine.Audit(t.Context(), rs, engine.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return report.New(rs, result)
}

func TestJournalLinesCannotBeForged(t *testing.T) {
	lines := []string{"meta l4proto tcp accept"}
	for port := range 300 {
		lines = append(lines, fmt.Sprintf("tcp dport %d reject", port))
	}
	audit := audited(t, lines...)
	audit.Findings[0].Rule.Text = strings.Repeat(forgery, 300)
	for asJSON, wantFindings := range map[bool]int{false: maxLogged, true: 300} {
		var out strings.Builder
		log := newLogger(&out, asJSON)
		log.journal = true
		log.failure(forgery, errors.New(forgery))
		log.audit(outcome{source: forgery, after: audit, authors: []process{{1, forgery}}})
		findings := 0
		for line := range strings.Lines(out.String()) {
			if !regexp.MustCompile(`^<[36]>(event=|\{"time")[^\x1b]*$`).MatchString(line) || len(line) >= journalLineMax {
				t.Fatalf("bad line: %.300q", line)
			}
			var event struct{ New []report.Finding }
			if asJSON && json.Unmarshal([]byte(line[3:]), &event) != nil {
				t.Fatalf("no JSON: %.300q", line)
			}
			if findings += len(event.New); strings.HasPrefix(line, "<3>event=new ") {
				findings++
			}
		}
		if findings != wantFindings {
			t.Errorf("JSON %t: %d findings, want %d", asJSON, findings, wantFindings)
		}
	}
}

func TestGraverFindingIsNew(t *testing.T) {
	before := audited(t, "meta l4proto tcp reject", "tcp dport 22 reject")
	moved := audited(t, "udp dport 53 accept", "meta l4proto tcp reject", "tcp dport 22 reject")
	graver := audited(t, "meta l4proto tcp accept", "tcp dport 22 reject")
	if added, resolved := (outcome{before: before, after: moved}).changes(); len(added)+len(resolved) != 0 {
		t.Errorf("a move gives %v and %v", added, resolved)
	}
	if added, resolved := (outcome{before: before, after: graver}).changes(); len(added) != 1 || len(resolved) != 0 || added[0].ID != before.Findings[0].ID {
		t.Errorf("a graver finding gives %v and %v", added, resolved)
	}
}

func TestExposition(t *testing.T) {
	audit := audited(t, "meta l4proto tcp accept", "tcp dport 22 reject")
	d := &daemon{
		live: &live{source: source{name: liveName, report: audit, current: time.UnixMilli(1700000000500)}},
		files: []*file{
			{source: source{name: "a\"\n\\", report: audit}, drift: drift{state: driftFound}},
			{source: source{name: "unsure", report: audit}, drift: drift{state: driftUncertain}},
			{source: source{name: "absent"}},
		},
	}
	page := string(d.exposition())
	for line, want := range map[string]bool{
		`mirage_findings{source="live",kind="shadowed",severity="error"} 1`: true,
		`mirage_findings{source="live",kind="redundant",severity="note"} 0`: true,
		`mirage_last_success_timestamp_seconds{source="live"} 1700000000.5`: true,
		`mirage_drift{source="a\"\n\\"} 1`:                                  true,
		`mirage_drift_inconclusive{source="unsure"} 1`:                      true,
		`mirage_drift{source="unsure"}`:                                     false,
		`absent"`:                                                           false,
	} {
		if strings.Contains(page, line) != want {
			t.Errorf("%s: want %t in\n%s", line, want, page)
		}
	}
	alerts, err := os.ReadFile("../../packaging/alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range regexp.MustCompile(`mirage_\w+`).FindAllString(string(alerts), -1) {
		if !strings.Contains(page, "# TYPE "+name+" ") {
			t.Errorf("the alerts use %s, which is no metric", name)
		}
	}
}

func TestBurstsHaveALongestDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b burst
		began := time.Now()
		for b.extend(began); ; b.extend(time.Now()) {
			select {
			case <-time.After(quietTime * 3 / 5):
			case <-b.over():
				if waited := time.Since(began); waited != longestDelay {
					t.Errorf("the burst ended after %v", waited)
				}
				return
			}
		}
	})
}

func TestAuthorsWaitForTheirSnapshot(t *testing.T) {
	in := newInbox()
	for i, generation := range []uint32{1<<32 - 1, 1, 2} {
		in.committed(host.Commit{Generation: generation, PID: uint32(i), Process: "nft"})
	}
	if first, second := in.takeAuthors(1), in.takeAuthors(2); len(first) != 2 || len(second) != 1 || second[0].PID != 2 {
		t.Errorf("got %v, then %v", first, second)
	}
}

func TestPanicIsAnError(t *testing.T) {
	if err := guarded(t.Context(), func(context.Context) error { panic("boom") }); err == nil || !strings.Contains(err.Error(), "boom") {
		t.Errorf("got %v", err)
	}
}
