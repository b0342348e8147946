package engine_test

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
)

func TestRemovable(t *testing.T) {
	for title, c := range map[string]struct {
		text string
		want []string
	}{
		"two rules that overlap only if a set changes cannot each rest on the other": {
			input(`ip saddr @a tcp dport 22 accept
				ip saddr 10.0.0.2 tcp dport 22 accept
				ip saddr != 10.0.0.2 accept
				ip saddr @a reject
				ip saddr 10.0.0.2 accept
				}
				set a { type ipv4_addr; elements = { 10.0.0.1 }`),
			[]string{"input/1 warning redundant by:input/3 held:set-contents a", "input/2 warning redundant by:input/5 removable",
				"input/4 error shadowed by:input/3 held:set-contents a"}},
		"another program may send any packet to the chains below one that it calls": {
			input(`ip saddr 10.0.0.1 jump below
				` + strings.Repeat("limit rate 1/second jump below\n", 8) + `}
				chain ts-forward { jump mine; }
				chain mine { jump below; }
				chain below { oifname "eth0" reject; log`),
			[]string{"below/1 warning unmatchable held:other-chain"}},
	} {
		t.Run(title, func(t *testing.T) {
			if diff := cmp.Diff(c.want, summary(audit(t, engine.Options{}, c.text), engine.Warning)); diff != "" {
				t.Errorf("-want +got:\n%s", diff)
			}
		})
	}
}

// Many idle jumps make the audit take the rules that are gone out of its indexes.
func TestRuleThatStaysIsMetInALongChain(t *testing.T) {
	text := input(`ip saddr 10.0.0.1 accept
		ip saddr 10.0.0.1 reject comment "mirage:ignore a spare"
		` + strings.Repeat("jump below\n", 600) + "accept\n}\nchain below {\nip saddr 10.0.0.9 reject")
	got := summary(audit(t, engine.Options{}, strings.Replace(text, "inet", "ip", 1)), engine.Warning)[0]
	if want := "input/1 warning redundant by:input/603 needs:input/2 held:needs"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
