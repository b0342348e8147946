package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/ruleset"
)

func decoded[T any](t *testing.T, got outcome) *T {
	t.Helper()
	result := new(T)
	if err := json.Unmarshal([]byte(got.stdout), result); err != nil {
		t.Fatalf("%v in %+v", err, got)
	}
	return result
}

func wantOutput(t *testing.T, got outcome, status int, parts ...string) {
	t.Helper()
	if got.status != status {
		t.Errorf("exit status %d, want %d:\n%s%s", got.status, status, got.stdout, got.stderr)
	}
	for _, part := range parts {
		if !strings.Contains(got.stdout+got.stderr, part) {
			t.Errorf("want %q in:\n%s%s", part, got.stdout, got.stderr)
		}
	}
}

// hooked is an nft chain named after its place.
func hooked(hook, priority string, rules ...string) string {
	return "chain " + hook + strings.ReplaceAll(priority, "-", "_") + " {\ntype filter hook " + hook + " priority " + priority + "\n" + strings.Join(rules, "\n") + "\n}\n"
}

func table(name string, body ...string) string {
	return "table " + name + " {\n" + strings.Join(body, "\n") + "}\n"
}

func input(rules ...string) string { return table("ip t", hooked("input", "0", rules...)) }

func TestCompareVerdicts(t *testing.T) {
	const (
		limit    = "limit rate 5/minute"
		limited  = "chain l {\n" + limit + " accept\n}"
		declared = "quota q { over 1 mbytes; }\n"
		dynamic  = "set s { type ipv4_addr; flags dynamic; elements = { 10.0.0.1 }; }\n"
	)
	a, b := table("ip a", hooked("input", "0", "drop")), table("ip b", hooked("input", "0", "reject"))
	queue, quota := hooked("input", "0", "queue num 1"), hooked("input", "0", `quota name "q" drop`)
	banning := hooked("input", "0", "ip saddr @s drop", "tcp dport 23 add @s { ip saddr }")
	tracking := hooked("input", "0", "ct state invalid drop")
	for name, test := range map[string]struct {
		before, after string
		status        int
		want          string
	}{
		"across syntaxes": {filter(allowSSH), input("tcp dport ssh accept", "drop"), 0, "equal"},
		"rejects and logs across syntaxes": {
			filter("-A INPUT -m limit --limit 5/min -j LOG --log-prefix x", denySSH),
			input(limit+` log prefix "x"`, "tcp dport 22 reject", "drop"), 0, "equal",
		},
		"opened":               {filter(allowSSH), filter(allowSSH, allowDNS), 1, "newly accepted at input:\n    udp dport 53\n"},
		"closed":               {filter(allowSSH, allowDNS), filter(allowDNS), 1, "newly refused at input:\n    tcp dport 22\n"},
		"drop to reject":       {filter(), filter(denySSH), 1, "other verdict at input: was drop, now reject"},
		"a log alone":          {input(), input("tcp dport 22 log"), 1, "1 with other effects only"},
		"another rate":         {input(limit + " drop"), input("limit rate 6/minute drop"), 1, "other effects"},
		"unknown matches":      {input("meta cpu 1 drop"), input("meta cpu 2 drop"), 3, "uncertain: perhaps newly accepted"},
		"an unknown statement": {input("tcp dport 22 accept"), input("tcp dport 22 frobnicate accept"), 3, "uncertain"},
		"beside an unknown match": {
			input("meta cpu 1 drop"), input("tcp dport 22 reject", "meta cpu 2 drop"), 1, "was drop, now reject",
		},
		"under a shared match":       {input("meta cpu 1 drop"), input("meta cpu 1 accept"), 1, "if line 4 matches"},
		"after an unknown statement": {filter("-A INPUT -j NEWFANGLED --mode 1", allowSSH), filter("-A INPUT -j NEWFANGLED --mode 1"), 3, "uncertain"},
		"unknown policy":             {allowSSH + "\n", allowDNS + "\n", 3, "which the input does not give"},
		"limits in another order": {
			input("tcp dport 1 "+limit+" drop", "tcp dport 2 "+limit+" drop"),
			input("tcp dport 2 "+limit+" drop", "tcp dport 1 "+limit+" drop"), 0, "equal",
		},
		"one limit becomes two": {
			table("ip t", limited, hooked("input", "0", "tcp dport 1 jump l", "tcp dport 2 jump l", "drop")),
			table("ip t", limited, hooked("input", "0", "tcp dport 1 jump l", "tcp dport 2 "+limit+" accept", "drop")), 1, "tcp dport 2\n",
		},
		"equal priorities swap": {a + b, b + a, 1, "was reject, now drop"},
		"after a queue": {
			table("ip t", queue, hooked("input", "1", "tcp dport 22 drop")), table("ip t", queue, hooked("input", "1")), 3, "perhaps newly accepted",
		},
		"fragments before reassembly": {
			table("ip t", tracking, hooked("prerouting", "-450", "meta l4proto udp drop")),
			table("ip t", tracking, hooked("prerouting", "-450", "udp dport 0-65535 drop")), 1, "a later fragment",
		},
		"tracking on one side": {
			table("ip t", hooked("forward", "0", "tcp dport 22 drop"), hooked("output", "0", "ct state new accept")),
			table("ip t", hooked("forward", "0", "tcp dport 22 drop")), 3, "turns on connection tracking",
		},
		"a named quota": {table("ip t", declared, quota), table("ip t", strings.Replace(declared, "1", "2", 1), quota), 3, "quota q is declared otherwise"},
		"a dynamic set": {table("ip t", dynamic, banning), table("ip t", strings.Replace(dynamic, ".1", ".2", 1), banning), 3, "set s is declared otherwise"},
		"declarations as nft lists them": {
			table("ip t", "set s { type ipv4_addr; timeout 120s; elements = { 10.0.0.2, 10.0.0.1 }; }", "quota q { until 2048 kbytes; }",
				`ct helper h { type "sip" protocol udp; }`, banning),
			table("ip t", "set s { type ipv4_addr; size 65535; flags dynamic,timeout; timeout 2m; elements = { 10.0.0.1, 10.0.0.2 }; }",
				"quota q { 2 mbytes used 9 bytes; }", `ct helper h { type "sip" protocol udp; l3proto ip; }`, banning), 0, "equal",
		},
		"another timeout": {
			table("ip t", "set s { type ipv4_addr; timeout 120s; }", banning), table("ip t", "set s { type ipv4_addr; timeout 1m; }", banning),
			3, "set s is declared otherwise",
		},
		"a namesake of a dynamic set": {
			table("ip a", dynamic, banning) + table("ip b", dynamic, hooked("input", "1")),
			table("ip a", dynamic, hooked("input", "0", "tcp dport 23 add @s { ip saddr }")) +
				table("ip b", dynamic, hooked("input", "-1", "ip saddr @s drop")),
			3, "set s is declared otherwise",
		},
		"on a device": {
			table("netdev t", hooked("ingress device eth5", "0")), table("netdev t", hooked("ingress device eth5", "0", "ip saddr 10.0.0.1 drop")),
			1, "newly refused at netdev ingress eth5",
		},
		"without an input interface": {
			table("ip t", hooked("postrouting", "0", `iifname "e*" drop`)), table("ip t", hooked("postrouting", "0", "drop")), 1, `iifname != "e*"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			fix := strings.NewReplacer("chain ingress device eth5", "chain c")
			before, after := tempFile(t, "old", fix.Replace(test.before)), tempFile(t, "new", fix.Replace(test.after))
			wantOutput(t, mirage(t, "", "compare", before, after), test.status, test.want)
			got := mirage(t, "", "compare", "--format", "json", after, before)
			if equal := decoded[report.Comparison](t, got).Equal; got.status != test.status || equal != (test.status == 0) || strings.Contains(got.stdout, "null") {
				t.Errorf("the other way round, in JSON: %+v", got)
			}
			wantOutput(t, mirage(t, "", "compare", before, before), exitClean)
		})
	}
}

func TestCompareFindsOneAddress(t *testing.T) {
	text, err := os.ReadFile(table1)
	if err != nil {
		t.Fatal(err)
	}
	got := mirage(t, strings.Replace(string(text), "192.0.2.40-192.0.2.70", "192.0.2.40-192.0.2.71", 1), "compare", "--format", "json", table1, "-")
	list := decoded[report.Comparison](t, got).Differences
	if got.status != exitFindings || len(list) != 1 || list[0].Example.Src.String() != "192.0.2.71" || list[0].Old == list[0].New {
		t.Errorf("want one difference, at 192.0.2.71: %+v", got)
	}
}

func wantEqualToEmitted(t *testing.T, files []string) {
	t.Helper()
	for _, file := range files {
		if script := mirage(t, "", "emit", "-f", file); script.status == exitClean {
			t.Run(filepath.Base(file), func(t *testing.T) { wantOutput(t, mirage(t, script.stdout, "compare", file, "-"), exitClean) })
		} else if file == table1 {
			t.Error(script.stderr)
		}
	}
}

func caseFiles(t *testing.T) []string {
	t.Helper()
	files, err := filepath.Glob(cases + "*")
	if err != nil || len(files) == 0 {
		t.Fatalf("no cases: %v", err)
	}
	return files
}

func corpusFiles(t *testing.T) []string {
	t.Helper()
	return corpus(t, "iptables/*", "nft/*.nft", "generated/*tables*-save", "generated/*.nft")
}

func TestCasesEqualTheirScripts(t *testing.T) { wantEqualToEmitted(t, caseFiles(t)) }
func TestCorpusEqualsItsScripts(t *testing.T) { wantEqualToEmitted(t, corpusFiles(t)) }

func TestCompareMigration(t *testing.T) {
	v4 := tempFile(t, "rules.v4", filter("-A INPUT -s 10.0.0.1 -j ACCEPT", allowSSH, denySSH))
	v6 := tempFile(t, "rules.v6", filter("-A INPUT -s fe80::/10 -j ACCEPT", allowSSH))
	inet := tempFile(t, "a,b.nft", table("inet t", hooked("input", "0", "ip saddr 10.0.0.1 accept", "ip6 saddr fe80::/10 accept", "tcp dport 22 accept", "drop")))
	wantOutput(t, mirage(t, "", "compare", v4+","+v6, inet), exitClean)
	wantOutput(t, mirage(t, "", "compare", v4, inet), exitFindings, "has no IPv6 table", "--family ip compares IPv4 alone")
	wantOutput(t, mirage(t, "", "compare", v4, inet, "--family", "ip"), exitClean)
	wantOutput(t, mirage(t, "", "compare", v4, inet, "--family", "ip6"), exitFindings)
}

func TestCompareRefusals(t *testing.T) {
	wantOutput(t, mirage(t, "", "compare", table1), exitFailure, "OLD and NEW")
	wantOutput(t, mirage(t, "", "compare", "-", "-"), exitFailure, "only one side")
	wantOutput(t, mirage(t, "", "compare", table1+",", table1), exitFailure, "empty")
	wantOutput(t, mirage(t, "", "compare", table1+",live", table1), exitFailure, "whole side")
	wantOutput(t, mirage(t, "", "compare", table1, "missing"), exitFailure, "missing")
	wantOutput(t, mirage(t, filter(allowSSH), "compare", table1, "-", "--budget", "1"), exitUndecided, "budget ran out")
}

func TestCompareExplainsTheCompany(t *testing.T) {
	files := corpus(t, "iptables/company-day-before.rules", "iptables/company.rules")
	wantOutput(t, mirage(t, "", "compare", files[0], files[1]), exitFindings,
		"udp dport 1194", "more } ct state established,related", "different in 5 regions: 4 newly accepted, 1 newly refused")
	if got := mirage(t, "", "compare", "--format", "json", files[0], files[1]); strings.Contains(got.stdout, "more }") {
		t.Error("JSON shortens a set")
	}
}

func TestCompareAndTraceLive(t *testing.T) {
	agent, l := lab.Agent(t), lab.New(t)
	l.Load(lab.Rules{Backend: ruleset.IptablesNft, Text: filter(allowSSH)})
	try := func(stdin string, args ...string) outcome {
		got := l.Try(stdin, agent, args...)
		return outcome{got.Status, got.Stdout, got.Stderr}
	}
	wantOutput(t, try(filter(allowSSH), "compare", "live", "-"), exitClean)
	wantOutput(t, try(filter(), "compare", "live", "-"), exitFindings, "old: accept by iptables-nft ip filter INPUT rule 1")
	wantOutput(t, try("", "trace", "--hook", "input", "--dport", "23"), exitClean, "accepts all of IPv6", "drop by the policy of INPUT")
}
