package kernel

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

const nativeTable1 = `table ip filter {
	chain FORWARD {
		type filter hook forward priority filter; policy drop;
		ip saddr 192.0.2.1-192.0.2.30 ip daddr 198.51.100.20-198.51.100.45 drop
		ip saddr 192.0.2.20-192.0.2.60 ip daddr 198.51.100.25-198.51.100.35 accept
		ip saddr 192.0.2.40-192.0.2.70 ip daddr 198.51.100.20-198.51.100.45 accept
		ip saddr 192.0.2.15-192.0.2.45 ip daddr 198.51.100.25-198.51.100.30 drop
		ip saddr 192.0.2.25-192.0.2.45 ip daddr 198.51.100.20-198.51.100.40 accept
	}
}
`

// findings is what the binary reports in the lab above a note, sorted, and all that
// it wrote to standard error. Live rules must name the given source.
func findings(t *testing.T, l *lab.Lab, source string, args ...string) (found []string, warnings string) {
	t.Helper()
	type place struct {
		Table, Chain string
		Position     int
	}
	var report struct {
		Findings []struct {
			Kind, Severity string
			Needs          []place
			Rule           struct {
				place
				Source string
			}
		}
	}
	r := l.Try("", lab.Agent(t), append(args, "--format", "json")...)
	if err := json.Unmarshal([]byte(r.Stdout), &report); err != nil {
		t.Fatalf("exit status %d, %v\n%s", r.Status, err, r.Stderr)
	}
	for _, f := range report.Findings {
		if f.Severity == "note" {
			continue
		}
		found = append(found, fmt.Sprintf("%v %s, needs %v", f.Rule.place, f.Kind, f.Needs))
		if f.Rule.Source != source {
			t.Errorf("%v has the source %q, want %q", f.Rule.place, f.Rule.Source, source)
		}
	}
	if r.Status != min(len(found), 1) {
		t.Errorf("exit status %d with %d findings", r.Status, len(found))
	}
	slices.Sort(found)
	return found, r.Stderr
}

func TestTable1ThroughEachBackend(t *testing.T) {
	t.Parallel()
	s := open(t, cases+"/paper-table1.rules")
	probes := lab.Probes(maxProbes, s.model)
	for _, rules := range []lab.Rules{
		{Backend: ruleset.Nftables, Text: nativeTable1},
		{Backend: ruleset.IptablesNft, Text: s.rules.Text},
		{Backend: ruleset.IptablesLegacy, Text: s.rules.Text},
	} {
		t.Run(string(rules.Backend), func(t *testing.T) {
			l := lab.New(t)
			l.Load(rules)
			want := []string{"{filter FORWARD 2} redundant, needs [{filter FORWARD 4}]", "{filter FORWARD 4} shadowed, needs []"}
			if got, _ := findings(t, l, string(rules.Backend)); !slices.Equal(got, want) {
				t.Errorf("got %q, want %q", got, want)
			}
			script := lab.Rules{Backend: ruleset.Nftables, Text: l.Run(lab.Agent(t), "emit")}
			wantSame(t, "the script for the live rules", probes, l.Outcomes(probes), lab.New(t).Outcomes(probes, script))
		})
	}
}

func TestOverriddenAcrossBackends(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Run("iptables-nft", "-P", "INPUT", "DROP")
	l.Run("iptables-nft", "-A", "INPUT", "-p", "tcp", "--dport", "22", "-j", "ACCEPT")
	l.Run("iptables-legacy", "-A", "INPUT", "-p", "tcp", "-j", "DROP")
	want := []string{"{filter INPUT 1} overridden, needs []"}
	if got, _ := findings(t, l, "iptables-nft"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLiveCorpusGivesTheFindingsOfItsFiles(t *testing.T) {
	t.Parallel()
	patterns := []string{
		lab.Corpus(t, "iptables", "?[^n]*"), // all but university.*, which are slow
		lab.Corpus(t, "generated", "*tables*-save"),
		lab.Corpus(t, "generated", "firewalld-*.nft"),
	}
	forEach(t, patterns, func(t *testing.T, path string) {
		s := open(t, path)
		want, _ := findings(t, lab.New(t), path, "-f", path)
		backends := iptablesBackends
		if s.rules.Backend == ruleset.Nftables {
			backends = []ruleset.Backend{ruleset.Nftables}
		}
		for _, s.rules.Backend = range backends {
			l := s.newLab(t)
			l.Load(s.rules)
			got, warnings := findings(t, l, lab.Iptables(s.rules.Backend, s.rules.Family))
			if diff := cmp.Diff(want, got); diff != "" || strings.Contains(warnings, "native") {
				t.Errorf("%s (-file +live):\n%s%s", s.rules.Backend, diff, warnings)
			}
		}
	})
}

// The observer must not disturb an audit, nor a change disturb the probes.
func TestProbesStreamWhileTheRulesAreReplaced(t *testing.T) {
	t.Parallel()
	s := open(t, cases+"/zones.nft")
	l, probes := s.newLab(t), lab.Probes(maxProbes, s.model)
	want, _ := findings(t, l, s.path, "-f", s.path)
	script := lab.Rules{Backend: ruleset.Nftables, Text: l.Run(lab.Agent(t), "emit", "-f", s.path)}
	l.Load(s.rules)
	judge := l.Judge(probes)
	if got, _ := findings(t, l, "nft"); !slices.Equal(got, want) {
		t.Errorf("with the observer: got %q, want %q", got, want)
	}

	const mostRounds = 500
	var rounds [][]lab.Outcome
	started, stop, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	go func() {
		defer close(done)
		for stopped := false; !stopped && len(rounds) < mostRounds; {
			select {
			case <-stop:
				stopped = true
			default:
			}
			outcomes, err := judge.Send()
			if rounds = append(rounds, outcomes); len(rounds) == 1 {
				close(started)
			}
			if err != nil {
				done <- err
				return
			}
		}
	}()
	<-started
	loadErr := l.TryLoad(script)
	close(stop)
	if err := errors.Join(loadErr, <-done); err != nil {
		t.Fatal(err)
	}
	for _, round := range rounds[1:] {
		wantSame(t, "replacing the table", probes, rounds[0], round)
	}
}
