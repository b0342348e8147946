package engine_test

import (
	"slices"
	"strings"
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
		`-A INPUT -p udp -m comment --comment "wg-quick(8) rule for vpn" -j DROP`:        "wg-quick",
		`-A INPUT -i lo -m comment --comment "!fw3" -j ACCEPT`:                           "OpenWrt's fw3",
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

func TestOwnersOfChains(t *testing.T) {
	for _, c := range []struct{ table, chain, want string }{
		{"vyos_filter", "NAME_lan", "VyOS"},
		{"vrf_zones", "vrf_zones_ct_in", "VyOS"},
		{"raw", "VYOS_TCP_MSS", "VyOS"},
		{"raw", "vyos_rpfilter", "VyOS"},
		{"filter", "VYATTA_FW_IN_HOOK", "VyOS"},
		{"miniupnpd", "forward", "miniupnpd"},
		{"nat", "MINIUPNPD-POSTROUTING", "miniupnpd"},
		{"filter", "miniupnpd", "miniupnpd"},
		{"filter", "prerouting_miniupnpd", "miniupnpd"},
		{"filter", "postrouting_miniupnpd", "miniupnpd"},
		{"mangle", "mwan3_hook", "mwan3"},
		{"mwan3", "prerouting", "mwan3"},
		{"filter", "neutron-filter-top", "OpenStack"},
		{"filter", "neutron-openvswi-INPUT", "OpenStack"},
		{"wg-quick-vpn", "preraw", "wg-quick"},
		{"filter", "prerouting", ""},
	} {
		table, got := read(t, "add table ip "+c.table+"\nadd chain ip "+c.table+" "+c.chain+"\n").Tables[0], ""
		if owner := engine.OwnerOf(engine.Ref{Table: table, Chain: table.Chains[0]}); owner != nil {
			got = owner.Name
		}
		if got != c.want {
			t.Errorf("%s %s: owner %q, want %q", c.table, c.chain, got, c.want)
		}
	}
}

func TestOnlyTheNumberedRulesOfVyOSAreTheAdmins(t *testing.T) {
	const rules = `udp dport 1-9 accept; udp dport 5 drop; accept; drop comment "lan default-action drop"`
	for chain, given := range map[string]bool{
		"NAME_lan": true, "VYOS_INPUT_filter": true, "VYOS_IPV6_PREROUTING_raw": true, "VYOS_PBR_UD_lan": true, "VYOS_PREROUTING_HOOK": false,
	} {
		report := audit(t, engine.Options{}, base("vyos_filter", "input", 0, "drop", "jump "+chain+"\n}\nchain "+chain+" { "+rules))
		got := summary(report, engine.Error)
		if want := []string{chain + "/2 error shadowed by:" + chain + "/1 held:" + string(engine.HeldByOwner)}; given && !slices.Equal(got, want) || !given && len(got) > 0 {
			t.Errorf("%s: got %q", chain, got)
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

func TestCommonNamesNeedTheirProgramsMarker(t *testing.T) {
	for chain, marker := range map[string]string{"DENYIN": "LOCALINPUT", "tap100i0-IN": "PVEFW-INPUT", "zone_wan_src_DROP": "input_rule"} {
		for declared, want := range map[string]string{marker: "held:" + string(engine.HeldByChain), "mine": "removable"} {
			report := audit(t, engine.Options{}, filter("-N "+declared, "-N "+chain, "-A "+chain+" -s 10.0.0.0/8 -j DROP",
				"-A INPUT -j "+chain, "-A INPUT -s 10.0.0.1 -j DROP", "-A INPUT -j ACCEPT"))
			if got := summary(report, engine.Warning); len(got) != 1 || !strings.HasSuffix(got[0], want) {
				t.Errorf("%s beside %s: got %q, want one that is %s", chain, declared, got, want)
			}
		}
	}
}

func TestOnlyErrorsAreTheAdminsInProxmoxChains(t *testing.T) {
	report := audit(t, engine.Options{}, filter("-N PVEFW-INPUT", "-N PVEFW-Drop", "-N tap100i0-IN", "-A INPUT -j PVEFW-INPUT",
		"-A PVEFW-INPUT -j tap100i0-IN", "-A PVEFW-Drop -p udp --dport 135 -j DROP",
		"-A tap100i0-IN -p tcp --dport 22 -j ACCEPT", "-A tap100i0-IN -s 10.0.0.1 -p tcp --dport 22 -j DROP",
		"-A tap100i0-IN -j PVEFW-Drop", "-A tap100i0-IN -j DROP", `-A tap100i0-IN -m comment --comment "PVESIG:a"`))
	want := []string{"tap100i0-IN/2 error shadowed by:tap100i0-IN/1 held:" + string(engine.HeldByOwner)}
	if got := summary(report, engine.Warning); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOnlyErrorsAreTheAdminsUnderShorewall(t *testing.T) {
	rules := []string{"-P FORWARD DROP", "-N dynamic", "-N net-fw", "-A INPUT -i eth0 -j net-fw", "-A net-fw -j dynamic",
		"-A net-fw -p tcp --dport 22 -j ACCEPT", "-A net-fw -s 10.0.0.1 -p tcp --dport 22 -j DROP",
		"-A net-fw -p udp --dport 135 -j DROP", "-A net-fw -j DROP"}
	want := []string{"net-fw/3 error shadowed by:net-fw/2 held:" + string(engine.HeldByOwner)}
	if got := summary(audit(t, engine.Options{}, filter(append(rules, "-N shorewall")...)), engine.Warning); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := summary(audit(t, engine.Options{}, filter(rules...)), engine.Warning); len(got) < 2 {
		t.Errorf("without its chain: got %q, want the warnings too", got)
	}
}

func TestDockersRulesThatJumpNowhere(t *testing.T) {
	const raw = "-A PREROUTING -d 172.17.0.2/32 ! -i docker0 -j DROP\n"
	report := audit(t, engine.Options{}, "*raw\n"+raw+raw+`COMMIT
*nat
:DOCKER - [0:0]
-A POSTROUTING -j MASQUERADE
-A POSTROUTING -s 172.17.0.2/32 -d 172.17.0.2/32 -p tcp -m tcp --dport 80 -j MASQUERADE
-A POSTROUTING -s 172.17.0.2/32 -d 172.17.0.3/32 -p tcp -m tcp --dport 80 -j MASQUERADE
COMMIT
`)
	want := []string{"POSTROUTING/3 warning shadowed by:POSTROUTING/1 removable"}
	if got := summary(report, engine.Warning); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
