package nft

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestInclude(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"fw/d/20.nft": "mark 20", "fw/d/10.nft": "mark $ten\ninclude \"inner\"", "fw/d/.hidden.nft": "drop",
		"fw/d/inner": "mark 11", "lib/far.nft": "mark 30", "fw/other.nft": "drop",
		"fw/a.nft": `include "b.nft"`, "fw/b.nft": "\n" + `include "./a.nft"`, "fw/open.nft": "jump {",
	} {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for pattern, want := range map[string]string{
		"d/*.nft":                   "mark 10|mark 11|mark 20",
		"far.nft":                   "mark 30",
		dir + "/lib/far.nft":        "mark 30",
		"d/*.none":                  "",
		"/no/such/etc/d/20.nft":     `mark 20|"/no/such/etc/d/20.nft" does not exist; reading /fw/d/20.nft in its place`,
		"/no/such/etc/d/2*":         `mark 20|"/no/such/etc/d/2*" does not exist; reading /fw/d/2* in its place`,
		"/no/such/elsewhere/o*.nft": `"/no/such/elsewhere/o*.nft" matches no file`,
		"missing.nft":               `/fw/main:3: cannot find the included file "missing.nft"; -I names a folder to look in`,
		"a.nft":                     "/fw/b.nft:2: include cycle: /fw/main -> /fw/a.nft -> /fw/b.nft -> /fw/a.nft",
		"open.nft":                  "/fw/open.nft:1: the text is cut short: this { is never closed",
	} {
		text := "define ten = 10\ntable t { chain c {\ninclude \"" + pattern + "\"\n} }"
		var got []string
		if rs, err := parse(filepath.Join(dir, "fw/main"), text, filepath.Join(dir, "lib")); err != nil {
			got = append(got, err.Error())
		} else {
			rules := rs.Tables[0].Chains[0].Rules
			for _, r := range rules {
				got = append(got, r.Nft)
			}
			for _, w := range rs.Warnings {
				got = append(got, w.Message)
			}
			if len(rs.Files) != len(rules) {
				t.Errorf("%s: %d files are kept for %d rules", pattern, len(rs.Files), len(rules))
			}
		}
		if got := strings.ReplaceAll(strings.Join(got, "|"), dir, ""); got != want {
			t.Errorf("%s\n got %s\nwant %s", pattern, got, want)
		}
	}
}
