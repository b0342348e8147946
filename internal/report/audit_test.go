package report

import (
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
)

func auditText(t *testing.T, name, text string) *Audit {
	t.Helper()
	rs, err := parse.Inputs([]parse.Input{{Name: name, Data: []byte(text)}}, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	result, err := engine.Audit(t.Context(), rs, engine.Options{Interfaces: []string{"lo", "eth0"}})
	if err != nil {
		t.Fatal(err)
	}
	return New(rs, result)
}

func TestExplanationsHoldTheirFinding(t *testing.T) {
	for _, e := range Explanations() {
		above, _, _ := strings.Cut(e.Example, "# <-")
		line := 1 + strings.Count(above, "\n")
		found := auditText(t, "example", e.Example).Findings
		if len(found) != 1 || found[0].Kind != e.Kind || found[0].Rule.Line != line {
			t.Errorf("want one %s on line %d, got %+v", e.Kind, line, found)
		}
	}
}

func TestIDs(t *testing.T) {
	xt := func(rules string) string { return "*filter\n:INPUT DROP [0:0]\n" + rules + "\nCOMMIT\n" }
	nft := func(rules string) string {
		return "table ip t {\nchain c {\ntype filter hook input priority 0; policy drop;\n" + rules + "\n}\n}\n"
	}
	ids := func(name, text string) []string {
		return convert(auditText(t, name, text).Findings, func(f Finding) string { return f.ID })
	}
	const ssh = "-A INPUT -p tcp --dport 22 -j ACCEPT\n"
	for _, test := range []struct {
		name, before, after string
		same                bool
	}{
		{"another rule", xt(ssh + ssh), xt("-A INPUT -p udp -j ACCEPT\n" + ssh + ssh), true},
		{"counters", xt(ssh + "[1:60] " + ssh), xt(ssh + "-A INPUT -p tcp --dport 22 -c 7 420 -j ACCEPT"), true},
		{"spaces", xt(ssh + ssh), xt(ssh + "  -A INPUT  -p tcp\t--dport 22 -j ACCEPT \r"), true},
		{"an insert", xt(ssh + ssh), xt(ssh + "-I INPUT 2 -p tcp --dport 22 -j ACCEPT"), true},
		{"the port", xt(ssh + ssh), xt(strings.ReplaceAll(ssh+ssh, "22", "23")), false},
		{
			"nft counters, handles and spaces",
			nft("accept\ntcp dport {22,23} counter drop"),
			nft("accept # handle 2\ntcp dport { 22, 23 } \\\n counter packets 9 bytes 540 drop # handle 7"), true,
		},
		{"a quota's use", nft("accept\nquota 9 mbytes drop"), nft("accept\nquota 9 mbytes used 540 bytes drop"), true},
		{"a quota's size", nft("accept\nquota 9 mbytes drop"), nft("accept\nquota 8 mbytes drop"), false},
		{"quoted text", nft("accept\nlog prefix \"a b\""), nft("accept\nlog prefix \"ab\""), false},
		{
			"another anonymous chain",
			nft("ip protocol tcp accept\nip protocol tcp jump { drop; }"),
			nft("ip protocol udp jump { accept; }\nip protocol tcp accept\nip protocol tcp jump { drop; }"), true,
		},
	} {
		before, after := ids("rules", test.before), ids("/etc/other-name", test.after)
		if len(before) != 1 || len(after) != 1 || slices.Equal(before, after) != test.same {
			t.Errorf("changing %s: ids %v, then %v", test.name, before, after)
		}
	}
	two, three := ids("rules", xt(ssh+ssh+ssh)), ids("rules", xt(ssh+ssh+ssh+ssh))
	if len(three) != 3 || !slices.Equal(two, three[:2]) || len(slices.Compact(slices.Clone(three))) != 3 {
		t.Errorf("duplicates have ids %v, then %v", two, three)
	}
}

func TestFixOfAListedAddressSparesItsLine(t *testing.T) {
	found := auditText(t, "f", "-P INPUT DROP\n-A INPUT -s 10.0.0.0/8 -j ACCEPT\n"+
		"-A INPUT -s 11.0.0.1,10.0.0.1 -j ACCEPT\n-A INPUT -s 10.0.0.2 -j ACCEPT\n").Findings
	if len(found) != 2 || !strings.Contains(found[0].Fix, "not the whole line") || found[1].Fix != "delete it" {
		t.Errorf("got %+v", found)
	}
}
