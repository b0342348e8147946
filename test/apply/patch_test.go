package apply

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

func TestDryRunOfAFileIsAPatch(t *testing.T) {
	if _, err := exec.LookPath("patch"); err != nil {
		t.Skip("patch is not installed")
	}
	texts := map[string]string{
		"dump":      standardDump,
		"block":     standardNft,
		"one line":  "table ip t { chain c { type filter hook input priority 0; tcp dport 1 drop; tcp dport 1 drop; }; }\n",
		"last line": "add table ip t\nadd chain ip t c { type filter hook input priority 0; }\nadd rule ip t c tcp dport 1 drop\nadd rule ip t c tcp dport 1 drop\n",
		"many":      "*filter\n:INPUT ACCEPT [0:0]\n" + strings.Repeat("-A INPUT -s 10.0.0.1 -j DROP\n", 5001) + "COMMIT\n",
	}
	for name, text := range texts {
		for variant, text := range map[string]string{"": text, " CRLF": strings.ReplaceAll(text, "\n", "\r\n"), " unended": strings.TrimSuffix(text, "\n")} {
			t.Run(name+variant, func(t *testing.T) {
				dir := t.TempDir()
				path := write(t, filepath.Join(dir, "my rules"), text)
				run := func(status int, stdin string, command ...string) string {
					t.Helper()
					cmd := exec.Command(command[0], command[1:]...)
					cmd.Dir, cmd.Stdin = dir, strings.NewReader(stdin)
					output, err := cmd.Output()
					if cmd.ProcessState.ExitCode() != status {
						t.Fatalf("%q: %v\n%s", command, err, output)
					}
					return string(output)
				}
				dryRun := []string{lab.Agent(t), "--dry-run", "--form", "pruned", "-f", "my rules"}
				diff := run(1, "", dryRun...)
				want := run(0, "", lab.Agent(t), "emit", "--form", "pruned", "-f", "my rules", "--syntax", map[bool]string{true: "iptables", false: "nft"}[text[0] == '*'])
				run(0, diff, "patch", "-p0", "--fuzz=0", "--force")
				if got := read(t, path); got != want || got == text {
					t.Errorf("got\n%q\nwant\n%q", got, want)
				}
				run(0, "", dryRun...)
			})
		}
	}
}
