package kernel

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// judgeScripts checks that each form's script loads twice and treats every probe
// as the original does. The probes aim at the script's own edges too.
func judgeScripts(t *testing.T, s *subject) { t.Helper(); judgeForms(t, s, "disjoint", "pruned") }

func judgeForms(t *testing.T, s *subject, forms ...string) {
	t.Helper()
	for _, form := range forms {
		l := s.newLab(t)
		script := lab.Rules{Backend: ruleset.Nftables, Text: l.Run(lab.Agent(t), "emit", "--form", form, "-f", s.path)}
		model, err := parse.Inputs([]parse.Input{{Name: form, Data: []byte(script.Text)}}, parse.Options{})
		if err != nil {
			t.Fatal(err)
		}
		// A pruned nft file keeps all its other bytes, so it replaces its tables only
		// if the original did.
		if form != "pruned" || s.rules.Backend != ruleset.Nftables {
			wantReloadable(t, l, script)
		}
		probes := lab.Probes(maxProbes, s.model, model)
		wantSame(t, "the "+form+" script", probes, s.newLab(t).Outcomes(probes, s.rules), l.Outcomes(probes, script))
	}
}

func wantReloadable(t *testing.T, l *lab.Lab, script lab.Rules) {
	t.Helper()
	var listings [2]string
	for i := range listings {
		l.Load(script)
		listings[i] = l.Run("nft", "-s", "list", "ruleset")
	}
	if diff := cmp.Diff(listings[0], listings[1]); diff != "" {
		t.Errorf("loading the script again changes the ruleset:\n%s", diff)
	}
}

func TestScriptsOfTheCases(t *testing.T) {
	t.Parallel()
	forEach(t, []string{cases + "/*"}, func(t *testing.T, path string) { judgeScripts(t, open(t, path)) })
}

func TestScriptsOfRealDumps(t *testing.T) {
	t.Parallel()
	var paths []string
	for _, name := range []string{"ufw-server.rules", "laptop.rules", "ferm-dmz.rules", "nas.rules", "nas.rules6", "mailserver.rules6"} {
		paths = append(paths, lab.Corpus(t, "iptables", name))
	}
	forEach(t, paths, func(t *testing.T, path string) { judgeScripts(t, open(t, path)) })
}

func TestScriptsOfRealNftFiles(t *testing.T) {
	t.Parallel()
	patterns := []string{lab.Corpus(t, "nft", "*.nft"), lab.Corpus(t, "nft", "*", "nftables.conf"), lab.Corpus(t, "generated", "*.nft")}
	forEach(t, patterns, func(t *testing.T, path string) {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		text := string(data)
		if strings.Contains(text, " xt match ") || strings.Contains(text, " xt target ") {
			t.Skip("it lists iptables' tables, which nft cannot load")
		}
		if moved := strings.ReplaceAll(text, `"/etc/nftables/`, `"`+filepath.Dir(path)+"/"); moved != text {
			path = filepath.Join(t.TempDir(), "nftables.conf")
			if err := os.WriteFile(path, []byte(moved), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		s := open(t, path)
		if err := s.newLab(t).TryLoad(s.rules); err != nil {
			t.Skipf("the original does not load here: %v", err)
		}
		judgeScripts(t, s)
	})
}

func TestRecentIsKeptOnlyInIptablesSyntax(t *testing.T) {
	t.Parallel()
	s := open(t, lab.Corpus(t, "iptables", "home-user.rules"))
	l := s.newLab(t)
	before, _, _ := strings.Cut(s.rules.Text, "-m recent")
	place := fmt.Sprintf("%s:%d:", s.path, strings.Count(before, "\n")+1)
	if r := l.Try("", lab.Agent(t), "emit", "-f", s.path); r.Status != 2 || r.Stdout != "" || !strings.Contains(r.Stderr, place) {
		t.Errorf("want a refusal at %s, got %+v", place, r)
	}
	pruned := s.rules
	pruned.Text = l.Run(lab.Agent(t), "emit", "--form", "pruned", "--syntax", "iptables", "-f", s.path)
	if strings.Count(pruned.Text, "\n-A ") >= strings.Count(s.rules.Text, "\n-A ") {
		t.Error("no rule was pruned")
	}
	probes := lab.Probes(maxProbes, s.model)
	wantSame(t, "the pruned dump", probes, s.newLab(t).Outcomes(probes, s.rules), l.Outcomes(probes, pruned))
}
