package emit

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

var update = flag.Bool("update", false, "rewrite the golden scripts")

var (
	pruned         = Options{Form: engine.Pruned}
	prunedIptables = Options{Form: engine.Pruned, Syntax: ruleset.SyntaxIptables}
)

func read(t *testing.T, inputs ...parse.Input) *ruleset.Ruleset {
	t.Helper()
	rs, err := parse.Inputs(inputs, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return rs
}

func file(text string) parse.Input { return parse.Input{Name: "in", Data: []byte(text)} }

func corrected(t *testing.T, opt Options, inputs ...parse.Input) *Result {
	t.Helper()
	result, err := Corrected(t.Context(), read(t, inputs...), opt)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// filter is a dump whose INPUT chain drops by default.
func filter(lines ...string) string {
	return "*filter\n:INPUT DROP [0:0]\n:FORWARD ACCEPT [0:0]\n:OUTPUT ACCEPT [0:0]\n" + strings.Join(lines, "\n") + "\nCOMMIT\n"
}

func cases(t *testing.T) []parse.Input {
	t.Helper()
	paths, err := filepath.Glob("../../testdata/cases/*")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no cases: %v", err)
	}
	var inputs []parse.Input
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		inputs = append(inputs, parse.Input{Name: filepath.Base(path), Data: data})
	}
	return inputs
}

func TestGoldenScripts(t *testing.T) {
	for _, input := range cases(t) {
		t.Run(input.Name, func(t *testing.T) {
			got := corrected(t, Options{Strict: true}, input).Text
			path := filepath.Join("testdata", strings.TrimSuffix(input.Name, filepath.Ext(input.Name))+".nft")
			if *update {
				if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			want, err := os.ReadFile(path)
			if diff := cmp.Diff(string(want), got); err != nil || diff != "" {
				t.Errorf("%v\n%s", err, diff)
			}
		})
	}
}

func TestTable1GivesThePapersRules(t *testing.T) {
	rs, err := parse.Files([]string{"../../testdata/cases/paper-table1.rules"}, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	result, err := Corrected(t.Context(), rs, Options{})
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, rule := range read(t, file(result.Text)).Tables[0].Chain("FORWARD").Rules {
		got = append(got, rule.Nft)
	}
	if diff := cmp.Diff([]string{
		"ip saddr 192.0.2.1-192.0.2.30 ip daddr 198.51.100.20-198.51.100.45 counter drop",
		"ip saddr 192.0.2.40-192.0.2.70 ip daddr 198.51.100.20-198.51.100.45 counter accept",
		"ip saddr 192.0.2.31-192.0.2.39 ip daddr 198.51.100.20-198.51.100.40 counter accept",
	}, got); diff != "" {
		t.Error(diff)
	}
}

func TestRefusals(t *testing.T) {
	ssh := filter("-A INPUT -p tcp --dport 22 -j ACCEPT")
	for want, c := range map[string]struct {
		opt    Options
		inputs []parse.Input
	}{
		"in:5: nft has no exact equal": {Options{}, []parse.Input{file(filter("-A INPUT -m recent --rcheck -j ACCEPT"))}},
		"policy of chain INPUT":        {pruned, []parse.Input{file("-A INPUT -s 10.0.0.1 -j DROP\n")}},
		"needs --form pruned":          {Options{Syntax: ruleset.SyntaxIptables}, []parse.Input{file(ssh)}},
		"these are nft's":              {prunedIptables, []parse.Input{file("table ip t {\n}\n")}},
		`unknown form "tidy"`:          {Options{Form: "tidy"}, []parse.Input{file(ssh)}},
		`unknown syntax "ipset"`:       {Options{Syntax: ruleset.SyntaxIpset}, []parse.Input{file(ssh)}},
		"in:4: nft does not list rule 1": {Options{}, []parse.Input{
			file(nftHead + "ct original proto-dst { 0x50 [invalid type] } accept\n" + nftTail),
		}},
		"give one at a time": {prunedIptables, []parse.Input{
			{Name: "v4", Data: []byte(ssh), Family: ruleset.IP}, {Name: "v6", Data: []byte(ssh), Family: ruleset.IP6},
		}},
	} {
		result, err := Corrected(t.Context(), read(t, c.inputs...), c.opt)
		if result != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// corrupted is a job whose plan has been tampered with, as by a faulty engine.
func corrupted(t *testing.T, opt Options, tamper func(*engine.Change)) *job {
	t.Helper()
	rs := read(t, file(filter("-A INPUT -s 10.1.0.0/16 -j DROP", "-A INPUT -s 10.0.0.0/8 -j ACCEPT",
		"-A FORWARD -s 10.1.0.0/16 -j ACCEPT", "-A FORWARD -s 10.0.0.0/8 -j DROP")))
	result, err := Corrected(t.Context(), rs, opt)
	if err != nil {
		t.Fatal(err)
	}
	tamper(&result.Plan[rs.Tables[0].Chain("INPUT")].Changes[1])
	return &job{input: rs, opt: opt, Result: Result{Report: result.Report, Plan: result.Plan}}
}

func TestOnlyTheFaultyChainFallsBack(t *testing.T) {
	settle := func(j *job) error { return j.settle(t.Context(), j.readScript) }
	for name, tamper := range map[string]func(*engine.Change){
		"unequal": func(c *engine.Change) { c.Pieces[0].Box = nil },
		"unspellable": func(c *engine.Change) {
			c.Pieces[0].Box = c.Pieces[0].Box.With(ruleset.TCPFlags, ruleset.Is(ruleset.TCPFlags, 2).Set)
		},
	} {
		j := corrupted(t, Options{Form: engine.Disjoint}, tamper)
		if err := settle(j); err != nil || len(j.Warnings) != 1 ||
			!strings.Contains(j.Text, "ip saddr 10.0.0.0/8 counter accept") || !strings.Contains(j.Text, "in:8, narrowed") {
			t.Errorf("%s: %v, %v\n%s", name, err, j.Warnings, j.Text)
		}
		j = corrupted(t, Options{Form: engine.Disjoint, Strict: true}, tamper)
		if err := settle(j); err == nil || j.Text != "" {
			t.Errorf("%s: strict gives %v\n%s", name, err, j.Text)
		}
	}
}

func TestAWrongDeletionGivesNoText(t *testing.T) {
	deleteIt := func(c *engine.Change) { c.Fate, c.Finding = engine.Deleted, &engine.Finding{} }
	asNft, asIptables := corrupted(t, pruned, deleteIt), corrupted(t, prunedIptables, deleteIt)
	var differs *differenceError
	for _, err := range []error{asNft.prunedNft(t.Context()), asIptables.prunedIptables(t.Context())} {
		if !errors.As(err, &differs) || asNft.Text+asIptables.Text != "" {
			t.Errorf("got %v", err)
		}
	}
}

func TestIgnoreKeepsWorking(t *testing.T) {
	const shadowed = "-A INPUT -s 10.1.0.0/16 "
	for _, rule := range []string{
		"# mirage:ignore on purpose\n" + shadowed + "-j DROP",
		shadowed + `-m comment --comment "mirage:ignore on purpose" -j DROP`,
		shadowed + fmt.Sprintf(`-m comment --comment "%0130d mirage:ignore on purpose" -j DROP`, 0),
	} {
		text := corrected(t, Options{}, file(filter("-A INPUT -s 10.0.0.0/8 -j ACCEPT", rule))).Text
		if again := corrected(t, Options{}, file(text)).Report; len(again.Ignored) != 1 || len(again.Findings) != 0 {
			t.Errorf("%d ignored and %d findings in\n%s", len(again.Ignored), len(again.Findings), text)
		}
	}
}

func TestIPv6FragmentsAreMentioned(t *testing.T) {
	const ports, tracking = "-A FORWARD -p tcp -m multiport --dports 22,80 -j DROP", "-A FORWARD -m state --state INVALID -j DROP"
	for text, want := range map[string]bool{filter(ports): true, filter(ports, tracking): false} {
		input := parse.Input{Name: "in", Data: []byte(text), Backend: ruleset.IptablesLegacy, Family: ruleset.IP6}
		got := corrected(t, Options{Strict: true}, input).Text
		if strings.Contains(got, "later IPv6 fragment") != want {
			t.Errorf("want a mention: %v\n%s", want, got)
		}
	}
}

func TestAuthenticationHeadersAreMentioned(t *testing.T) {
	const dns = "-A INPUT -p udp --dport 53 -j ACCEPT"
	for _, c := range []struct {
		backend  ruleset.Backend
		rule     string
		remarked bool
		warnings int
	}{
		{ruleset.IptablesLegacy, dns, true, 1},
		{ruleset.Iptables, dns, true, 0},
		{ruleset.IptablesNft, dns, false, 0},
		{ruleset.IptablesLegacy, "-A INPUT -i lo -j ACCEPT", false, 0},
	} {
		got := corrected(t, Options{}, parse.Input{Name: "in", Backend: c.backend, Family: ruleset.IP6, Data: []byte(filter(c.rule))})
		if strings.Contains(got.Text, "IPsec Authentication") != c.remarked || len(got.Warnings) != c.warnings {
			t.Errorf("%s: warnings %v\n%s", c.backend, got.Warnings, got.Text)
		}
	}
}

func TestTrackingStaysOn(t *testing.T) {
	for _, rule := range []string{
		"-A FORWARD -m state --state NEW,INVALID,RELATED,UNTRACKED,ESTABLISHED -s 10.0.0.1 -j DROP",
		"-A FORWARD -m state --state NEW -m state --state INVALID -j DROP",
		"-A FORWARD -m state --state ESTABLISHED -j ACCEPT\n-A FORWARD -j ACCEPT",
	} {
		script := corrected(t, Options{Strict: true}, file(filter("-A FORWARD -p tcp --dport 22 -j DROP", rule))).Text
		if !strings.Contains(script, "ct state") {
			t.Errorf("%s became\n%s", rule, script)
		}
	}
}
