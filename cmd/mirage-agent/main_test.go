package main

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/report"
)

const (
	cases  = "../../testdata/cases/"
	table1 = cases + "paper-table1.rules"
)

type outcome struct {
	status         int
	stdout, stderr string
}

// mirage runs the command. Every caller names a file, so the host's firewall is never read.
func mirage(t *testing.T, stdin string, args ...string) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	status := run(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr)
	return outcome{status, stdout.String(), stderr.String()}
}

func auditFiles(t *testing.T, files ...string) *report.Audit {
	t.Helper()
	args := []string{"--format", "json"}
	for _, file := range files {
		args = append(args, "-f", file)
	}
	got := mirage(t, "", args...)
	if got.status != exitClean && got.status != exitFindings {
		t.Fatalf("%v: exit status %d: %s", files, got.status, got.stderr)
	}
	audit := &report.Audit{}
	if err := json.Unmarshal([]byte(got.stdout), audit); err != nil {
		t.Fatal(err)
	}
	return audit
}

func tempFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func filter(rules ...string) string {
	return "*filter\n:INPUT DROP [0:0]\n" + strings.Join(rules, "\n") + "\nCOMMIT\n"
}

const (
	allowSSH = "-A INPUT -p tcp --dport 22 -j ACCEPT"
	allowDNS = "-A INPUT -p udp --dport 53 -j ACCEPT"
	denySSH  = "-A INPUT -p tcp --dport 22 -j REJECT"
	denyAll  = "-A INPUT -j DROP"
)

func TestCommandLine(t *testing.T) {
	baseline := tempFile(t, "old.json", mirage(t, filter(allowSSH, allowSSH), "-f", "-", "--format", "json").stdout)
	included := tempFile(t, "part.nft", "table ip t { chain c { type filter hook input priority 0; drop; accept; }; }\n")
	for _, test := range []struct {
		name, args, stdin string
		// want holds parts of the streams. An empty part stands for an empty stream.
		want outcome
	}{
		{"clean", "-f -", filter(allowSSH), outcome{0, "1 rule, 1 modelled exactly: 0 errors, 0 warnings, 0 notes\n", ""}},
		{"warning", "audit -f -", filter(allowSSH, allowSSH), outcome{1, ":4: warning: shadowed", ""}},
		{"warning as JSON", "-f - --format json", filter(allowSSH, allowSSH), outcome{1, `"kind":"shadowed"`, ""}},
		{"warning as SARIF", "-f - --format sarif", filter(allowSSH, allowSSH), outcome{1, `"ruleId":"shadowed"`, ""}},
		{"warning as HTML", "-f - --format html", filter(allowSSH, allowSSH), outcome{1, `data-kind="shadowed"`, ""}},
		{"dry run as HTML", "-f - --dry-run --format html", filter(allowSSH, allowSSH), outcome{1, `<div class="del">-` + allowSSH, ""}},
		{"undecided as SARIF", "--budget 1 --format sarif -f " + table1, "", outcome{3, "Undecided: ", ""}},
		{"undecided as HTML", "--budget 1 --format html -f " + table1, "", outcome{3, "The budget ran out", ""}},
		{"below the threshold", "-f - --fail-on error", filter(allowSSH, allowSSH), outcome{0, "1 warning", ""}},
		{"at the threshold", "-f - --fail-on error", filter(allowSSH, denySSH), outcome{1, "move it above line 3", ""}},
		{"never", "-f - --fail-on never", filter(allowSSH, denySSH), outcome{0, "1 error", ""}},
		{"hidden note", "-f -", filter(denyAll), outcome{0, "1 note (--notes shows it)", ""}},
		{"shown note", "-f - --notes", filter(denyAll), outcome{0, "note: redundant", ""}},
		{"failing note", "-f - --fail-on note", filter(denyAll), outcome{1, "note: redundant", ""}},
		{"ignored", "-f -", filter(allowSSH, "# mirage:ignore spare", allowSSH), outcome{0, "; 1 ignored", ""}},
		{"two files", "-f - -f " + cases + "zones.nft", filter(allowSSH), outcome{1, "zones.nft:12: ", ""}},
		{"include folder", "-f - -I " + filepath.Dir(included), `include "part.nft"`, outcome{1, "part.nft:1: error", ""}},
		{"prose", "-f -", "$ sudo iptables-save\n" + filter(allowSSH), outcome{0, "1 rule", ":1: warning: "}},
		{"undecided", "--budget 1 -f " + table1, "", outcome{3, "undecided", ""}},
		{"undecided as JSON", "--budget 1 --format json --fail-on never -f " + table1, "", outcome{3, "\"undecided\":[\n{", ""}},

		{"old finding", "-f - --baseline " + baseline, filter(allowDNS, allowSSH, allowSSH), outcome{0, "; 1 in the baseline", ""}},
		{"new duplicate", "-f - --baseline " + baseline, filter(allowSSH, allowSSH, allowSSH), outcome{1, "1 warning", ""}},
		{"more severe", "-f - --baseline " + baseline, filter(denySSH, allowSSH), outcome{1, "1 error", ""}},
		{"bad baseline", "-f - --baseline " + table1, filter(allowSSH), outcome{2, "", "not a JSON report"}},
		{"empty baseline name", "-f - --baseline=", filter(allowSSH), outcome{2, "", "baseline: open"}},

		{"no file", "-f no\x1bfile", "", outcome{2, "", `no\x1bfile`}},
		{"bad input", "-f - --format json", filter("-A INPUT -j nowhere"), outcome{2, "", ":3: "}},
		{"stray file", "rules.v4", "", outcome{2, "", "use -f rules.v4"}},
		{"stray file to emit", "emit rules.v4", "", outcome{2, "", "use -f rules.v4"}},
		{"misspelt command", "explian", "", outcome{2, "", "did you mean explain?"}},
		{"bad format", "-f - --format xml", "", outcome{2, "", "want one of text, json"}},
		{"bad budget", "-f - --budget 0", "", outcome{2, "", "want a positive number"}},

		{"emit", "emit -f " + table1, "", outcome{0, "table ip mirage_filter {", ""}},
		{"emit iptables", "emit -f - --syntax iptables", filter(allowSSH, allowSSH), outcome{0, allowSSH + "\n", ""}},
		{"emit refuses", "emit -f -", filter("-A INPUT -m recent --rcheck -j ACCEPT"), outcome{2, "", ":3: "}},
		{"explain", "explain shadowed", "", outcome{0, "shadowed: earlier rules", ""}},
		{"explain all", "explain", "", outcome{0, "\nunused-chain ", ""}},
		{"explain nonsense", "explain dim", "", outcome{2, "", "want one of shadowed, "}},
		{"version", "--version", "", outcome{0, "mirage-agent " + buildVersion() + "\n", ""}},
	} {
		t.Run(test.name, func(t *testing.T) {
			holds := func(stream, part string) bool {
				return strings.Contains(stream, part) && (part != "" || stream == "") && !strings.Contains(stream, "\x1b")
			}
			got := mirage(t, test.stdin, strings.Fields(test.args)...)
			if got.status != test.want.status || !holds(got.stdout, test.want.stdout) || !holds(got.stderr, test.want.stderr) {
				t.Errorf("got %+v\nwant %+v", got, test.want)
			}
		})
	}
}

func TestFullDisk(t *testing.T) {
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	if err != nil {
		t.Skip(err)
	}
	defer full.Close()
	for _, args := range []string{"-f " + table1, "--format json -f " + table1, "emit -f " + table1, "explain shadowed", "--version"} {
		var stderr strings.Builder
		status := run(t.Context(), strings.Fields(args), nil, full, &stderr)
		if status != exitFailure || !strings.Contains(stderr.String(), "cannot write the result") {
			t.Errorf("%s: exit status %d, %q", args, status, &stderr)
		}
	}
}

func TestInterruptWhileReading(t *testing.T) {
	stdin, keyboard := io.Pipe()
	defer keyboard.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		defer interrupt()
		_, _ = io.WriteString(keyboard, "*filter\n") // returns once the command is reading
	}()
	var stdout, stderr strings.Builder
	got := outcome{run(ctx, []string{"-f", "-"}, stdin, &stdout, &stderr), stdout.String(), stderr.String()}
	if want := (outcome{exitFailure, "", "mirage-agent: interrupted\n"}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestColorOnTerminalOnly(t *testing.T) {
	terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		t.Skip(err)
	}
	defer terminal.Close()
	t.Setenv("TERM", "xterm")
	t.Setenv("NO_COLOR", "")
	if !wantsColor(&output{to: terminal}) || wantsColor(&output{to: io.Discard}) {
		t.Error("want colour on the terminal alone")
	}
	t.Setenv("NO_COLOR", "1")
	if wantsColor(&output{to: terminal}) {
		t.Error("NO_COLOR is not respected")
	}
}

func TestARepeatedRuleIsNotSentAboveAGuard(t *testing.T) {
	const guard, lan = "-A INPUT -s 10.0.0.0/8 -i wan -j DROP", "-A INPUT -s 10.0.0.0/8 -j ACCEPT"
	wantOutput(t, mirage(t, filter(guard, lan, lan), "-f", "-"), exitFindings, "error: shadowed", "fix: delete it, since it repeats")
	wantOutput(t, mirage(t, filter(guard, "-A INPUT -s 10.0.0.1 -i wan -j ACCEPT"), "-f", "-"), exitFindings, "fix: move it above")
}
