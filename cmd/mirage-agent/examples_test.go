package main

import (
	"fmt"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// The documents quote these files, and say that both have the same faults.
func TestServerExamples(t *testing.T) {
	want := []string{"7 error shadowed", "11 note redundant", "2 warning redundant", "6 warning shadowed", "7 warning unmatchable", "0 note unused-chain"}
	for _, name := range []string{"server.rules", "server.nft"} {
		var got []string
		for _, f := range auditFiles(t, "../../testdata/examples/"+name).Findings {
			got = append(got, fmt.Sprint(f.Rule.Position, " ", f.Severity, " ", f.Kind))
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}
