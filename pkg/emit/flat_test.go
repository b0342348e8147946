package emit

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
)

func TestOnlyThePacketsOfAnEffectStillJump(t *testing.T) {
	result := corrected(t, Options{Form: engine.Allow, Strict: true}, file(filter(
		":services - [0:0]",
		"-A INPUT -s 10.0.0.0/8 -j services",
		"-A services -p tcp --dport 25 -j DROP",
		"-A services -p tcp --dport 22 -m limit --limit 1/s -j ACCEPT",
		"-A services -d 192.0.2.1 -p tcp --dport 1:99 -j ACCEPT",
		"-A INPUT -p udp -j REJECT")))
	var got []string
	for _, rule := range read(t, file(result.Text)).Tables[0].Chain("INPUT").Rules {
		got = append(got, rule.Nft)
	}
	if diff := cmp.Diff([]string{
		"ip saddr 10.0.0.0/8 ip daddr 192.0.2.1 tcp dport { 1-21, 23-24, 26-99 } counter accept",
		"ip saddr 10.0.0.0/8 tcp dport 22 counter jump services",
		"meta l4proto udp counter reject with icmp type port-unreachable",
	}, got); diff != "" {
		t.Error(diff)
	}
	for i, want := range []string{"in:8 stays: it has an effect", "in:10 stays: a policy cannot reject"} {
		_, why, _ := strings.Cut(want, ": ")
		if !strings.Contains(result.Text, want) || len(result.Warnings) != 2 || !strings.Contains(result.Warnings[i].Message, why) {
			t.Errorf("want %q in %v and\n%s", want, result.Warnings, result.Text)
		}
	}
}

func TestAPolicyThatAReturnMeetsStays(t *testing.T) {
	input := file(filter("-A INPUT -m limit --limit 1/s -j RETURN", "-A INPUT -p tcp -j ACCEPT"))
	result := corrected(t, Options{Form: engine.Deny}, input)
	if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0].Message, "written disjoint, not deny") {
		t.Errorf("got %v", result.Warnings)
	}
	if _, err := Corrected(t.Context(), read(t, input), Options{Form: engine.Deny, Strict: true}); err == nil {
		t.Error("strict lets it pass")
	}
}
