package emit

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

const (
	nftHead  = "table ip t {\n\tchain c {\n\t\ttype filter hook input priority 0; policy drop;\n"
	nftTail  = "\t}\n}\n"
	allowLAN = "-A INPUT -s 10.0.0.0/8 -j ACCEPT"
)

func TestPrunedKeepsEveryOtherByte(t *testing.T) {
	// Angle brackets enclose what must go.
	for _, c := range []struct {
		opt      Options
		marked   string
		warnings int
	}{
		{pruned, "# top\ndefine lan = 10.0.0.0/8\n" + nftHead + "ip saddr $lan accept\n<\tip saddr 10.0.0.1 \\\n drop\n>" + nftTail, 0},
		{pruned, nftHead + "ip saddr 10.0.0.0/8 accept; <ip saddr 10.0.0.1 drop; >tcp dport 22 accept\n" + nftTail, 0},
		{prunedIptables, strings.ReplaceAll("\ufeff"+filter(allowLAN, "# caf\xe9", "<[1:2] -A INPUT -s 10.0.0.1 -j DROP \n>"), "\n", "\r\n"), 0},
		{prunedIptables, filter(allowLAN, "<-A INPUT -s 10.0.0.1,10.0.0.2 -j DROP\n>-A INPUT -m recent --rcheck -j ACCEPT"), 0},
		{prunedIptables, filter(allowLAN, "-A INPUT -s 10.0.0.1,192.0.2.1 -j ACCEPT"), 1},
	} {
		before, rest, _ := strings.Cut(c.marked, "<")
		gone, after, _ := strings.Cut(rest, ">")
		result := corrected(t, c.opt, file(before+gone+after))
		if diff := cmp.Diff(before+after, result.Text); diff != "" || len(result.Warnings) != c.warnings {
			t.Errorf("warnings %v\n%s", result.Warnings, diff)
		}
	}
}

func TestPrunedWithShiftedInsert(t *testing.T) {
	const ssh, block = "-A INPUT -p tcp --dport 22 -j ACCEPT", "-s 192.0.2.1 -j DROP"
	result := corrected(t, prunedIptables, file(filter(allowLAN, "-A INPUT -s 10.0.0.1 -j DROP", ssh, "-I INPUT 3 "+block)))
	if diff := cmp.Diff(filter(allowLAN, "-A INPUT "+block, ssh), result.Text); diff != "" || len(result.Warnings) != 1 {
		t.Errorf("warnings %v\n%s", result.Warnings, diff)
	}
}

func TestDumpHasEachAddressOfAList(t *testing.T) {
	const block = "-s 192.0.2.1 -j DROP"
	got := corrected(t, prunedIptables, file(filter(
		allowLAN, "-A INPUT -s 10.0.0.1 -j DROP", "-A INPUT -s 192.0.2.0/25,198.51.100.1 -j ACCEPT", "-I INPUT 3 "+block)))
	want := filter(allowLAN, "-A INPUT "+block, "-A INPUT -s 192.0.2.0/25 -j ACCEPT", "-A INPUT -s 198.51.100.1 -j ACCEPT")
	if diff := cmp.Diff(want, got.Text); diff != "" {
		t.Error(diff)
	}
}

func TestPrunedWithIncludes(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "lan.nft"), []byte("ip saddr 10.0.0.0/8 accept\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	prune := func(rules string) *Result {
		rs, err := parse.Inputs([]parse.Input{file(nftHead + rules + nftTail)}, parse.Options{IncludeDirs: []string{dir}})
		if err != nil {
			t.Fatal(err)
		}
		opt := pruned
		opt.IncludeDirs = []string{dir}
		result, err := Corrected(t.Context(), rs, opt)
		if err != nil {
			t.Fatal(err)
		}
		return result
	}
	const include = "include \"lan.nft\"\n"
	if got := prune(include + "ip saddr 10.0.0.1 drop\n"); got.Text != nftHead+include+nftTail || len(got.Warnings) != 0 {
		t.Errorf("a rule of the main file: %v\n%s", got.Warnings, got.Text)
	}
	if got := prune(include + include); strings.Count(got.Text, "\tip saddr 10.0.0.0/8 accept") != 1 || len(got.Warnings) != 1 {
		t.Errorf("a file included twice: %v\n%s", got.Warnings, got.Text)
	}
}

func TestPrunedLive(t *testing.T) {
	listing := parse.Input{Name: "nft", Backend: ruleset.Nftables, Live: true, Data: []byte(nftHead + "tcp dport 1-1024 accept\n" + nftTail)}
	dump := parse.Input{
		Name: "iptables-nft", Backend: ruleset.IptablesNft, Family: ruleset.IP, Live: true,
		Data: []byte(filter(allowLAN, "-A INPUT -s 10.0.0.1 -j DROP")),
	}
	if got := corrected(t, prunedIptables, listing, dump); got.Text != filter(allowLAN) || len(got.Warnings) != 1 {
		t.Errorf("as a dump: %v\n%s", got.Warnings, got.Text)
	}
	if got := corrected(t, pruned, listing).Text; !strings.Contains(got, "delete table ip t\n") || !strings.Contains(got, "# nft c rule 1") {
		t.Errorf("as a script:\n%s", got)
	}
}
