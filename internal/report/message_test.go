package report

import (
	"os"
	"regexp"
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

// The engine's source is the list, so a new constant cannot go without its words.
func TestEveryKindReasonAndHoldHasWords(t *testing.T) {
	source, err := os.ReadFile("../../pkg/engine/finding.go")
	if err != nil {
		t.Fatal(err)
	}
	constants := regexp.MustCompile(`(Kind|Reason|Hold) += "(.+)"`).FindAllStringSubmatch(string(source), -1)
	if len(constants) == 0 {
		t.Fatal("found no constants")
	}
	for _, constant := range constants {
		sort, name := constant[1], constant[2]
		f := Finding{Kind: engine.Kind(name), Reason: engine.Reason(name), Rule: &Rule{}}
		hasWords := map[string]bool{
			"Kind":   f.message() != name && slices.ContainsFunc(explanations, func(e Explanation) bool { return e.Kind == f.Kind }),
			"Reason": f.reason() != "" || f.Reason == engine.SameDecision || f.Reason == engine.OtherDecision, // the causes tell these
			"Hold":   holds[engine.Hold(name)] != "",
		}
		if !hasWords[sort] {
			t.Errorf("%s %q has no words", sort, name)
		}
	}
}
