package parse_test

import (
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
)

func nftChain(rules string) string {
	return "table t {\n chain c {\n type filter hook input priority 0\n " + rules + "\n }\n}\n"
}

func TestAnEmptyFileAmongOthersIsAWarning(t *testing.T) {
	rs := read(t, "", filter("-A INPUT -j DROP"))
	if len(allRules(rs)) != 1 || !strings.HasPrefix(warnings(rs), "a: it is empty") {
		t.Errorf("rules %q, warnings %q", meaning(rs), warnings(rs))
	}
}

func TestPastedSpacesLeaveNftRules(t *testing.T) {
	const rule = "tcp dport { 22, 80 } accept"
	for _, space := range []string{"\u00a0", "\xa0", "\u200b ", "\u202f"} {
		rs := read(t, strings.ReplaceAll(nftChain(rule), " ", space))
		if got := allRules(rs)[0].Nft; got != rule || !slices.Equal(meaning(rs), meaning(read(t, nftChain(rule)))) {
			t.Errorf("%q: got %q, %q", space, got, meaning(rs))
		}
	}
}

func TestBlanksWithSpacesOrStarsAreUnknowns(t *testing.T) {
	for _, text := range []string{
		filter("-A INPUT -s <my address>/32 -j DROP"), filter("-A INPUT -p tcp --dport {{ ssh.port }} -j DROP"),
		nftChain("ip saddr <my address> drop"), nftChain("ip saddr ***.***.0.1/24 drop"),
	} {
		rs := read(t, text)
		if r := allRules(rs)[0]; r.Exact() || r.Verdict.Kind != ruleset.Drop || len(rs.Warnings) > 0 {
			t.Errorf("%q: got %q, warnings %q", text, meaning(rs), warnings(rs))
		}
	}
}

func TestQuotedValueAfterAnEqualsSign(t *testing.T) {
	got := read(t, filter(`-A INPUT --source="1.1.1.1,2.2.2.2" -j LOG --log-prefix="-a b"`))
	want := read(t, filter(`-A INPUT -s 1.1.1.1,2.2.2.2 -j LOG --log-prefix "-a b"`))
	if text := allRules(got)[1].Text; !slices.Equal(meaning(got), meaning(want)) || !strings.Contains(text, " --source=2.2.2.2 -j") {
		t.Errorf("got %q, %q", text, meaning(got))
	}
}

func TestRulesThatNoHookReachesGetAWarning(t *testing.T) {
	const part = "-N mine\n-A mine -j DROP\n"
	if got := warnings(read(t, part)); !strings.HasPrefix(got, "a:1: no chain here is attached") {
		t.Errorf("a lone chain: got %q", got)
	}
	if got := warnings(read(t, part+"-A INPUT -j mine\n")); got != "" {
		t.Errorf("with a jump: got %q", got)
	}
}
