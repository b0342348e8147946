package main

import (
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestLiveRulesAreLocated(t *testing.T) {
	agent := lab.Agent(t)
	xt := filter(allowSSH, denySSH, "-A INPUT -i eht0 -j ACCEPT")
	for backend, test := range map[ruleset.Backend]struct{ rules, place, cause string }{
		ruleset.IptablesNft:    {xt, "iptables-nft ip filter INPUT rule 2", "rule 1"},
		ruleset.IptablesLegacy: {xt, "iptables-legacy ip filter INPUT rule 2", "rule 1"},
		ruleset.Nftables: {
			`table ip t { chain c { type filter hook input priority 0; policy drop; tcp dport 22 accept; tcp dport 22 reject; iifname "eht0" accept; }; }`,
			"nft ip t c handle 3", "handle 2",
		},
	} {
		t.Run(string(backend), func(t *testing.T) {
			l := lab.New(t)
			l.Load(lab.Rules{Backend: backend, Text: test.rules})
			got := l.Try("", agent, "--notes")
			for _, want := range []string{test.place + ": error: shadowed", "move it above " + test.cause, `no interface "eht0"`} {
				if got.Status != exitFindings || !strings.Contains(got.Stdout, want) {
					t.Errorf("want %q and exit status 1, got %+v", want, got)
				}
			}
		})
	}
}
