package main

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
)

const traced = `table inet t {
	chain services {
		tcp dport 22 ip saddr 10.0.0.0/8 accept
		tcp dport 80 limit rate 5/second accept
		tcp dport 23 reject
	}
	chain early {
		type filter hook input priority -10
		tcp dport 25 meta mark set 1
	}
	chain input {
		type filter hook input priority 0; policy drop
		ct state established accept
		tcp flags & (syn|fin) == syn|fin drop
		jump services
		tcp dport 25 meta mark 1 accept
		icmp type echo-request accept
		icmpv6 type echo-request accept
	}
}
`

func trace(t *testing.T, flags string) outcome {
	t.Helper()
	return mirage(t, traced, append([]string{"trace", "-f", "-"}, strings.Fields(flags)...)...)
}

func TestTraceVerdictsAndPaths(t *testing.T) {
	for flags, want := range map[string]string{
		"--proto tcp --dport ssh --src 10.1.0.0/16":      "accept 7 15 3",
		"--proto 6 --dport 22 --src 10.0.0.1 --oif=":     "accept 7 15 3",
		"--proto tcp --dport 22 --src 11.0.0.1-11.0.0.9": "drop 7 15 11",
		"--proto tcp --dport 22 --src ::1":               "drop 7 15 11",
		"--proto tcp --dport 23":                         "reject 7 15 5",
		"--proto tcp --dport 23 --state ESTABLISHED":     "accept 7 13",
		"--dport 23 --tcp-flags syn,fin":                 "drop 7 14",
		"--proto tcp --dport 25":                         "accept 9 7 15 16",
		"--proto udp --dport 1:100,domain":               "drop 7 15 11",
		"--icmp-type echo-request":                       "accept 7 15 17",
		"--icmp-type 8 --proto icmp --sport 0 --dport 0": "accept 7 15 17",
		"--proto tcp --dport 80":                         "depends 7 15 4",
		"--proto tcp --dport 22":                         "depends 7 15 3",
	} {
		result := decoded[report.Trace](t, trace(t, "--format json --hook input "+flags))
		got := result.Verdict
		for _, step := range result.Path {
			got += fmt.Sprint(" ", step.Line)
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", flags, got, want)
		}
	}
}

func TestTraceText(t *testing.T) {
	const branches = `packets at input:
    tcp dport 80 ct state new

  inet t early (stdin)
    line 7   policy accept
  inet t input (stdin)
    line 15  jump services

accept if line 4 matches:
    line 4    tcp dport 80 limit rate 5/second accept  [if it matches]

drop if line 4 does not match:
    line 4     tcp dport 80 limit rate 5/second accept  [if it does not match]
    line 11  policy drop

verdict: depends
`
	if diff := cmp.Diff(branches, trace(t, "--hook input --proto tcp --dport 80").stdout); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	wantOutput(t, trace(t, "--hook input --proto tcp --dport 22"), exitClean, "accept:\n    ip saddr 10.0.0.0/8\n", "    ip saddr != 10.0.0.0/8\n", "    meta nfproto ipv6\n")
	wantOutput(t, trace(t, "--hook forward"), exitClean, "no chain sees them", "verdict: accept")
	wantOutput(t, mirage(t, filter(allowSSH), "trace", "-f", "-", "--hook", "input", "--dport", "23"), exitClean, "only IPv4 is traced", "verdict: drop")
}

func TestTraceTellsTranslatedPacketsApart(t *testing.T) {
	const rules = "*nat\n:POSTROUTING ACCEPT\n-A POSTROUTING -o ppp0 -j MASQUERADE\nCOMMIT\n"
	wantOutput(t, mirage(t, rules, "trace", "-f", "-", "--hook", "postrouting", "--iif", ""), exitClean,
		"(input interface none)", "accept, translated:\n    oifname \"ppp0\"\n", "verdict: accept\n")
}

func TestLongBlockListsFitTheBudget(t *testing.T) {
	rules := make([]string, 20_000)
	for i := range rules {
		rules[i] = fmt.Sprintf("-A INPUT -s 10.%d.%d.1 -j REJECT", i%250, i/250)
	}
	file := tempFile(t, "rules", filter(append(rules, allowSSH)...))
	wantOutput(t, mirage(t, "", "trace", "-f", file, "--hook", "input", "--proto", "tcp", "--dport", "22"), exitClean, "reject:\n    ip saddr { 10.0.0.1,", "and 19996 more }")
	wantOutput(t, mirage(t, filter(append(rules, allowDNS)...), "compare", file, "-"), exitFindings, "different in 2 regions")
}

func TestTraceRefusals(t *testing.T) {
	for flags, want := range map[string]string{
		"--dport 22":                                "needs --hook",
		"--hook input --src 10.0.0.1 --dst ::1":     "no packet has both --src 10.0.0.1 and --dst ::1",
		"--hook input --family ip6 --src 10.0.0.1":  "no packet has both --family ip6 and --src",
		"--hook input --oif eth0":                   "no packet has both --hook input and --oif eth0",
		"--hook output --iif eth0":                  "no packet has both --hook output and --iif eth0",
		"--hook input --proto icmp --dport 22":      "no packet has both --proto icmp and --dport 22",
		"--hook input --proto udp --tcp-flags syn":  "no packet has both --proto udp and --tcp-flags syn",
		"--hook input --state invalid --dnat yes":   "no packet has both --state invalid and --dnat yes",
		"--hook forward --dport 22 --fragment yes":  "no packet has both --dport 22 and --fragment yes",
		"--hook forward --fragment yes":             "sees only whole packets",
		"--hook input --dport 65536":                `--dport: "65536" is no port`,
		"--hook input --dport 9-1":                  "runs backwards",
		"--hook input --dport 1 --dport 2":          "given twice",
		"--hook input --src example.com":            "host names are not looked up",
		"--hook input --src 10.0.0.1-::1":           "is no address",
		"--hook input --state old":                  "is no state",
		"--hook input --iif sixteen-letters!":       "longer than",
		"--hook input --iif eth0,":                  "is empty",
		"--hook input --src-mac 1:2":                "is no MAC address",
		"--hook input --dnat perhaps":               "is not yes, no or any",
		"--hook input --proto tcp --tcp-flags sync": "is no TCP flag",
	} {
		wantOutput(t, trace(t, flags), exitFailure, want)
	}
	wantOutput(t, trace(t, "--hook input --budget 1"), exitUndecided, "give more fields")
}

// flagsOf gives each field of an example's JSON to the flag of its name.
func flagsOf(t *testing.T, example *report.Packet) []string {
	t.Helper()
	fields := map[string]any{"mark": 0, "ct_mark": 0, "dnat": false, "snat": false}
	text, err := json.Marshal(example)
	decoder := json.NewDecoder(strings.NewReader(string(text)))
	if decoder.UseNumber(); err != nil || decoder.Decode(&fields) != nil {
		t.Fatalf("%s: %v", text, err)
	}
	delete(fields, "assumes")
	if example.TCPFlags != nil {
		fields["tcp_flags"] = strings.Join(append(example.TCPFlags, "none"), ",")
	}
	var flags []string
	for name, value := range fields {
		flags = append(flags, "--"+strings.ReplaceAll(name, "_", "-"), fmt.Sprint(value))
	}
	return flags
}

func traceExamples(t *testing.T, files []string) {
	t.Helper()
	const mostOfOneFile = 12
	met := 0
	for _, file := range files {
		findings := slices.DeleteFunc(auditFiles(t, file).Findings, func(f report.Finding) bool { return f.Example == nil })
		for _, f := range findings[:min(len(findings), mostOfOneFile)] {
			args := append([]string{"trace", "--format", "json", "-f", file, "--family", string(f.Rule.Family)}, flagsOf(t, f.Example)...)
			result := decoded[report.Trace](t, mirage(t, "", args...))
			// The example of a redundant rule is one that the rule itself still takes.
			taker := f.Decider
			if f.Kind == engine.Redundant {
				taker = f.Rule
			}
			// Only an unknown match, or a refusal in another table, can keep it from there.
			excused := taker == nil || f.Example.Assumes
			for _, o := range result.Outcomes {
				for _, way := range o.Ways {
					if taker != nil && slices.ContainsFunc(way.Path, func(s report.Step) bool { return s.Line == taker.Line }) {
						met, excused = met+1, true
					}
					excused = excused || way.Verdict != "accept" && way.Decider.Table != taker.Table
				}
			}
			if !excused {
				t.Errorf("%s:%d: the example does not meet line %d: %q", filepath.Base(file), f.Rule.Line, taker.Line, args)
			}
		}
	}
	if t.Logf("%d ways meet the rule that their finding names", met); met < len(files)/2 {
		t.Error("too few examples are traced")
	}
}

func TestExamplesOfTheCasesAreTraced(t *testing.T)  { traceExamples(t, caseFiles(t)) }
func TestExamplesOfTheCorpusAreTraced(t *testing.T) { traceExamples(t, corpusFiles(t)) }

func TestWhoCanReachSSH(t *testing.T) {
	for _, file := range corpus(t, "generated/ufw-typical.iptables-save", "generated/firewalld-typical.nft", "iptables/university.rules") {
		got := mirage(t, "", "trace", "-f", file, "--hook", "input", "--proto", "tcp", "--dport", "22")
		if wantOutput(t, got, exitClean, `iifname "lo"`, "accept by"); strings.Count(got.stdout, "\n") > 70 {
			t.Errorf("too long to read:\n%s", got.stdout)
		}
	}
}
