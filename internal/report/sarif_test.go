package report

import (
	"bytes"
	"encoding/json"
	"net/url"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/ruleset"
)

const (
	acceptWeb = "-A INPUT -p tcp -m multiport --dports 80,443 -j ACCEPT"
	dropHost  = "-A INPUT -s 203.0.113.7 -p tcp --dport 80 -j DROP"
)

func inputChain(rules ...string) string {
	return "*filter\n:INPUT DROP [0:0]\n" + strings.Join(rules, "\n") + "\nCOMMIT\n"
}

// wantSARIF compares the values at dotted paths in the log's run with JSON texts. It
// does not decode into the writer's types, which would agree with any misspelt name.
func wantSARIF(t *testing.T, a *Audit, opt SARIFOptions, want map[string]string) {
	t.Helper()
	var out bytes.Buffer
	if err := a.WriteSARIF(&out, opt); err != nil {
		t.Fatal(err)
	}
	got := map[string]string{}
	for path := range want {
		value := json.RawMessage(out.Bytes())
		for step := range strings.SplitSeq("runs.0."+path, ".") {
			var object map[string]json.RawMessage
			var list []json.RawMessage
			if i := int(step[0] - '0'); json.Unmarshal(value, &list) == nil && i < len(list) {
				value = list[i]
			} else {
				_ = json.Unmarshal(value, &object) // what is no object has no members
				value = object[step]
			}
		}
		got[path] = string(value)
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestSARIFResult(t *testing.T) {
	a := auditText(t, "./etc/rules.v4", inputChain(acceptWeb, dropHost))
	wantSARIF(t, a, SARIFOptions{Version: "v1"}, map[string]string{
		"tool.driver.version":                    `"v1"`,
		"tool.driver.rules.0.id":                 `"shadowed"`,
		"tool.driver.rules.4.shortDescription":   `{"text":"No jump or goto leads to the chain."}`,
		"results.0.ruleId":                       `"shadowed"`,
		"results.0.ruleIndex":                    `0`,
		"results.0.level":                        `"error"`,
		"results.0.partialFingerprints":          `{"mirageFindingId/v1":"` + a.Findings[0].ID + `"}`,
		"results.0.locations.0.physicalLocation": `{"artifactLocation":{"uri":"etc/rules.v4"},"region":{"startLine":4}}`,
		"results.0.message.text": `"This DROP never applies.\n- [line 3](1) accepts its packets first\n- for example ` + a.Findings[0].Example.String() +
			` is accepted\nFix: move it above line 3 to make it work, or delete it to keep today's behaviour."`,
		"results.0.relatedLocations.0.id":                      `1`,
		"results.0.relatedLocations.0.physicalLocation.region": `{"startLine":3}`,
		"results.0.suppressions":                               `[]`,
		"results.0.baselineState":                              ``,
		"results.1":                                            ``,
	})
	wantSARIF(t, auditText(t, "clean", inputChain(acceptWeb)), SARIFOptions{}, map[string]string{"results": `[]`})
}

func TestSARIFBaselineAndIgnore(t *testing.T) {
	old := auditText(t, "old", inputChain(acceptWeb, dropHost)).Findings[0]
	a := auditText(t, "new", inputChain(acceptWeb, acceptWeb, dropHost, "# mirage:ignore: kept for the audit", acceptWeb))
	wantSARIF(t, a, SARIFOptions{Baseline: Baseline{old.ID: old.Severity}}, map[string]string{
		"results.0.baselineState": `"new"`,
		"results.1.baselineState": `"unchanged"`,
		"results.2.suppressions":  `[{"kind":"inSource","justification":"kept for the audit"}]`,
	})
}

func TestSARIFLiveAndUndecided(t *testing.T) {
	live := &Rule{Source: "nft", Backend: ruleset.Nftables, Family: ruleset.Inet, Table: "t", Chain: "c", Position: 2, Handle: 7, Text: "drop"}
	a := &Audit{Undecided: []*Rule{live}, Warnings: []Warning{{"rules", 3, "skipped"}}}
	const notes = "invocations.0.toolExecutionNotifications."
	wantSARIF(t, a, SARIFOptions{}, map[string]string{
		notes + "0.level":                               `"error"`,
		notes + "0.locations.0.physicalLocation":        ``,
		notes + "0.locations.0.logicalLocations":        `[{"name":"handle 7","fullyQualifiedName":"nft/inet/t/c/handle 7","kind":"rule"}]`,
		notes + "1.message.text":                        `"skipped"`,
		notes + "1.locations.0.physicalLocation.region": `{"startLine":3}`,
	})
}

func TestSARIFFileNames(t *testing.T) {
	for name, want := range map[string]string{
		"my rules#2?.v4": "my%20rules%232%3F.v4",
		"100%/ü\xff\n":   "100%25/%C3%BC%FF%0A",
		"host:a/rules":   "./host:a/rules",
		"//etc/x/../a b": "file:///etc/a%20b",
		`..\up`:          "..%5Cup",
	} {
		got := lineOf(name, 1).Artifact.URI
		if _, err := url.Parse(got); err != nil || got != want {
			t.Errorf("%q: got %s, want %s (%v)", name, got, want, err)
		}
	}
}

func TestSARIFKeepsTextInert(t *testing.T) {
	const chain = "{0}[a](//x)"
	wantSARIF(t, auditText(t, "rules", inputChain(":"+chain+" - [0:0]", "-A "+chain+" -j DROP")), SARIFOptions{}, map[string]string{
		"results.0.message.text": `"Nothing leads to chain {{0}}\\[a\\](//x).\nFix: jump to the chain, or delete it if no program will."`,
	})
}
