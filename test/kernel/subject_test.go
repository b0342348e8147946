package kernel

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

const (
	cases     = "../../testdata/cases"
	maxProbes = 12000
)

var iptablesBackends = []ruleset.Backend{ruleset.IptablesNft, ruleset.IptablesLegacy}

// subject is a ruleset file under test.
type subject struct {
	path   string
	model  *ruleset.Ruleset
	rules  lab.Rules
	ipsets string
}

// open reads a file, and the ipset save file beside it if there is one. An
// iptables dump is to be loaded by iptables-nft.
func open(t testing.TB, path string) *subject {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	s := &subject{path: path, rules: lab.Rules{Backend: ruleset.Nftables, Text: string(text)}}
	paths := []string{path}
	sets := strings.TrimSuffix(path, filepath.Ext(path)) + ".ipset-save"
	if text, err := os.ReadFile(sets); err == nil {
		s.ipsets, paths = string(text), append(paths, sets)
	}
	if s.model, err = parse.Files(paths, parse.Options{}); err != nil {
		t.Fatal(err)
	}
	if s.model.Files[0].Syntax == ruleset.SyntaxIptables {
		s.rules.Backend, s.rules.Family = ruleset.IptablesNft, s.model.Tables[0].Family
	}
	return s
}

// forEach runs a subtest for each file that the patterns find.
func forEach(t *testing.T, patterns []string, test func(t *testing.T, path string)) {
	t.Helper()
	for _, pattern := range patterns {
		paths, err := filepath.Glob(pattern)
		if err != nil || len(paths) == 0 {
			t.Fatalf("no file matches %s: %v", pattern, err)
		}
		for _, path := range paths {
			t.Run(filepath.Base(path), func(t *testing.T) { test(t, path) })
		}
	}
}

// newLab has the interfaces and ipsets that the rules need in order to load.
func (s *subject) newLab(t testing.TB) *lab.Lab {
	t.Helper()
	l := lab.New(t)
	l.AddInterfaces(lab.NamedInterfaces(s.model)...)
	if s.ipsets != "" {
		l.Feed(s.ipsets, "ipset", "restore")
	}
	return l
}

func (s *subject) audit(t *testing.T) []engine.Finding {
	t.Helper()
	report, err := engine.Audit(t.Context(), s.model, engine.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return report.Findings
}

// without is the file with the rules cut out.
func (s *subject) without(cut []*ruleset.Rule) lab.Rules {
	slices.SortFunc(cut, func(a, b *ruleset.Rule) int { return cmp.Compare(a.Start, b.Start) })
	var text strings.Builder
	from := 0
	for _, r := range cut {
		text.WriteString(s.rules.Text[from:r.Start])
		from = r.End
	}
	rules := s.rules
	rules.Text = text.String() + s.rules.Text[from:]
	return rules
}

func wantSame(t *testing.T, what string, probes []lab.Probe, before, after []lab.Outcome) {
	t.Helper()
	if len(probes) == 0 {
		t.Fatalf("%s: there are no probes", what)
	}
	differences := lab.Differences(probes, before, after)
	for _, d := range differences[:min(len(differences), 3)] {
		t.Errorf("%s changes %d of %d probes, such as %s", what, len(differences), len(probes), d)
	}
}
