package lab

import (
	"os"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
)

func TestLabsAreApart(t *testing.T) {
	outside, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		t.Fatal(err)
	}
	a, b := New(t), New(t)
	for _, l := range []*Lab{a, b} {
		if got := strings.TrimSpace(l.Run("readlink", "/proc/self/ns/net")); got != l.id || got == outside {
			t.Fatalf("a program ran in %s; the lab is %s and the test is in %s", got, l.id, outside)
		}
	}
	a.Load(Rules{Backend: ruleset.Nftables, Text: "table inet only_a {}\n"})
	if got := a.Run("nft", "list", "tables"); got != "table inet only_a\n" {
		t.Errorf("first lab holds %q", got)
	}
	if got := b.Run("nft", "list", "tables"); got != "" {
		t.Errorf("second lab holds %q", got)
	}
	if err := checkNamespace("/proc/self/ns/net", outside); err != nil {
		t.Errorf("the test process moved: %v", err)
	}
}

func TestInsideMovesTheWholeProcess(t *testing.T) {
	t.Run("a (sub)test", func(t *testing.T) {
		Inside(t, func(l *Lab) {
			l.Load(Rules{ruleset.IptablesLegacy, ruleset.IP6, "*raw\nCOMMIT\n"})
			if got, err := os.ReadFile("/proc/net/ip6_tables_names"); err != nil || string(got) != "raw\n" {
				t.Errorf("legacy tables: %q, %v", got, err)
			}
		})
	})
}
