package main

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/engine"
)

// corpus lists the files that match the patterns, each of which must match some.
func corpus(t *testing.T, patterns ...string) []string {
	t.Helper()
	var all []string
	for _, pattern := range patterns {
		files, err := filepath.Glob(filepath.Join(lab.Corpus(t), pattern))
		if err != nil || len(files) == 0 {
			t.Fatalf("the corpus has no %s: %v", pattern, err)
		}
		all = append(all, files...)
	}
	return all
}

// auditFiles fails on an exit status of 2 or 3.
func TestCorpusIsReadAndDecided(t *testing.T) {
	deciding, exact := 0, 0
	for _, file := range corpus(t, "iptables/*", "nft/*.nft", "generated/*tables*-save", "generated/*.nft") {
		t.Run(filepath.Base(file), func(t *testing.T) {
			audit := auditFiles(t, file)
			deciding += audit.Deciding
			exact += audit.DecidingExact
		})
	}
	t.Logf("%d of %d deciding rules are modelled exactly", exact, deciding)
	if deciding == 0 || exact*10 < deciding*9 {
		t.Error("want at least 90%")
	}
}

func TestScaffoldingGivesNotesAtMost(t *testing.T) {
	for _, pattern := range []string{"ufw-default.*-save", "firewalld-default.nft", "fail2ban-iptables.*-save", "fail2ban-nftables.nft"} {
		for _, f := range aboveNote(auditFiles(t, corpus(t, "generated/"+pattern)...)) {
			t.Errorf("%s: %s: %s", f.Rule.Place(), f.Severity, f.Message)
		}
	}
}

func TestFaultsUnderUfw(t *testing.T) {
	var got []string
	for _, f := range aboveNote(auditFiles(t, corpus(t, "generated/ufw-typical.iptables-save")...)) {
		if f.Kind != engine.Shadowed || f.Removable || f.Owner == nil || f.Owner.Name != "ufw" {
			t.Errorf("want shadowed, kept and ufw's: %+v", f)
		}
		got = append(got, regexp.MustCompile(`--dports? (\S+)`).FindStringSubmatch(f.Rule.Text)[1])
	}
	// The ports of ufw's rules 4, 6, 7, 14 and 15.
	if want := []string{"80,443", "5432", "80", "22", "80,443"}; !slices.Equal(got, want) {
		t.Errorf("got findings for ports %q, want %q", got, want)
	}
}

func TestFaultUnderFirewalld(t *testing.T) {
	reported := false
	for _, f := range aboveNote(auditFiles(t, corpus(t, "generated/firewalld-typical.nft")...)) {
		if f.Removable || f.Owner == nil || f.Owner.Name != "firewalld" {
			t.Errorf("%s: want it kept and firewalld's", f.Rule.Place())
		}
		ofTrustedZone := strings.Contains(f.Rule.Text, "saddr") && strings.HasSuffix(f.Rule.Text, "_trusted")
		reported = reported || ofTrustedZone && f.Kind == engine.Shadowed
	}
	if !reported {
		t.Error("the trusted zone's source rule is not reported")
	}
}
