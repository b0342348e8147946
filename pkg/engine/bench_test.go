package engine_test

import (
	"os"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
)

// BenchmarkAudit times the audit, without parsing, of the file that MIRAGE_BENCH_FILE names.
func BenchmarkAudit(b *testing.B) {
	file := os.Getenv("MIRAGE_BENCH_FILE")
	if file == "" {
		file = "../../testdata/cases/paper-table1.rules"
	}
	rs, err := parse.Files([]string{file}, parse.Options{})
	if err != nil {
		b.Fatal(err)
	}
	b.ReportAllocs()
	for b.Loop() {
		if _, err := engine.Audit(b.Context(), rs, engine.Options{}); err != nil {
			b.Fatal(err)
		}
	}
}
