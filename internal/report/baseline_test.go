package report

import (
	"os"
	"strings"
	"testing"
)

// The fixture is never regenerated: users hold reports like it.
func storedBaseline(t *testing.T) Baseline {
	t.Helper()
	stored, err := os.ReadFile("testdata/baseline-schema1.json")
	if err != nil {
		t.Fatal(err)
	}
	baseline, err := ReadBaseline(strings.NewReader(string(stored)))
	if err != nil {
		t.Fatal(err)
	}
	return baseline
}

func TestStoredBaselineStillHolds(t *testing.T) {
	a := sample()
	storedBaseline(t).Mark(a)
	if a.Fails(SeverityNote) {
		t.Error("an id has changed")
	}
	if text := asText(t, a, TextOptions{}); strings.Contains(text, "error:") || !strings.Contains(text, "; 5 in the baseline") {
		t.Errorf("known findings are not just counted:\n%s", text)
	}
}

func TestSeverityAgainstBaseline(t *testing.T) {
	for severity, fails := range map[Severity]bool{SeverityNote: false, SeverityWarning: false, SeverityError: true} {
		a := sample()
		a.Findings[2].Severity = severity
		if storedBaseline(t).Mark(a); a.Fails(SeverityNote) != fails {
			t.Errorf("a warning that is now a %s: want fails = %t", severity, fails)
		}
	}
}

func TestBadBaselines(t *testing.T) {
	for text, want := range map[string]string{
		``:                                     "empty",
		`*filter`:                              "not a JSON report",
		`{"schema":1,"findings":[`:             "not a JSON report",
		`{"findings":[]}`:                      "lacks",
		`{"schema":1}`:                         "lacks",
		`{"schema":2,"findings":{}}`:           "schema 2",
		`{"schema":1,"findings":[]}{}`:         "more text",
		`{"schema":1,"findings":[{"id":"a"}]}`: "finding 1 lacks",

		`{"schema":1,"findings":[{"id":"a","severity":"fatal"}]}`: `unknown severity "fatal"`,
	} {
		if _, err := ReadBaseline(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
