package engine_test

import (
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

func TestOwnersOfRulesInBuiltInChains(t *testing.T) {
	for rule, want := range map[string]string{
		`-A FORWARD -m comment --comment "cali:a" -m comment --comment "why" -j ACCEPT`:  "the container network",
		`-A INPUT -i b0 -m comment --comment "generated for Incus network b0" -j ACCEPT`: "LXC, LXD or Incus",
		`-A INPUT -i virbr3 -p tcp -m tcp --dport 67 -j ACCEPT`:                          "libvirt",
		`-A INPUT -i virbr3 -p tcp -m tcp --dport 22 -j ACCEPT`:                          "",
		`-A INPUT -m comment --comment "for kubernetes nodes" -j ACCEPT`:                 "",
		`-A INPUT -m set --match-set crowdsec-blacklists src -j DROP`:                    "the ban daemon",
	} {
		table, got := read(t, filter(rule)).Tables[0], ""
		for _, chain := range table.Chains {
			for _, r := range chain.Rules {
				if owner := engine.OwnerOf(engine.Ref{Table: table, Chain: chain, Rule: r}); owner != nil {
					got = owner.Name
				}
			}
		}
		if got != want {
			t.Errorf("%s: owner %q, want %q", rule, got, want)
		}
	}
}

func TestOnlyTheZoneRulesOfOpenWrtAreTheAdmins(t *testing.T) {
	report := audit(t, engine.Options{}, base("fw4", "input", 0, "drop", `iifname "w" jump input_w
		}
		chain input_w { udp dport 1-9 accept; udp dport 5 reject; jump drop_from_w
		}
		chain drop_from_w { iifname "w" drop`))
	want := []string{"input_w/2 error shadowed by:input_w/1 held:" + string(engine.HeldByOwner)}
	if got := summary(report, engine.Warning); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFirewalldsRulesInBuiltInChainsAreScaffolding(t *testing.T) {
	for chain, findings := range map[string]int{"INPUT_ZONES": 0, "mine": 2} {
		report := audit(t, engine.Options{}, filter("-N "+chain, "-A "+chain+" -j ACCEPT",
			"[1:2] -A INPUT -i lo -j ACCEPT", "-A INPUT -j "+chain, "-A INPUT -m conntrack --ctstate INVALID -j DROP"))
		if got := summary(report, engine.Warning); len(got) != findings {
			t.Errorf("%s: got %q, want %d findings", chain, got, findings)
		}
	}
}
