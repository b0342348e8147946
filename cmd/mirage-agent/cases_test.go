package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/report"
)

func aboveNote(audit *report.Audit) []report.Finding {
	var findings []report.Finding
	for _, f := range audit.Findings {
		if f.Severity > report.SeverityNote {
			findings = append(findings, f)
		}
	}
	return findings
}

// A line "# want KIND" marks the rule below it, and "kept" means not removable.
func TestCasesGiveTheirMarks(t *testing.T) {
	files, err := filepath.Glob(cases + "*")
	if err != nil || len(files) == 0 {
		t.Fatalf("no cases: %v", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			want, got := map[int]string{}, map[int]string{}
			for i, line := range strings.Split(string(text), "\n") {
				if mark, ok := strings.CutPrefix(strings.TrimSpace(line), "# want "); ok {
					want[i+2] = mark
				}
			}
			for _, f := range aboveNote(auditFiles(t, file)) {
				got[f.Rule.Line] += string(f.Kind)
				if !f.Removable {
					got[f.Rule.Line] += " kept"
				}
			}
			if diff := cmp.Diff(want, got); diff != "" {
				t.Errorf("findings by line (-want +got):\n%s", diff)
			}
		})
	}
}

func TestTable1Needs(t *testing.T) {
	needs := map[int][]int{}
	for _, f := range aboveNote(auditFiles(t, table1)) {
		needs[f.Rule.Position] = nil
		for _, need := range f.Needs {
			needs[f.Rule.Position] = append(needs[f.Rule.Position], need.Position)
		}
	}
	if diff := cmp.Diff(map[int][]int{2: {4}, 4: nil}, needs); diff != "" {
		t.Errorf("needs by rule (-want +got):\n%s", diff)
	}
}
