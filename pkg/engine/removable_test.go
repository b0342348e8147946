package engine_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
)

func inetNAT(rules string) string {
	return "table inet n {\nchain nat { type nat hook prerouting priority -100;\n" + rules + "\n}\n}\n"
}

func hashlimit(name string, burst int) string {
	return fmt.Sprintf("-m hashlimit --hashlimit-name %s --hashlimit-upto 1/hour --hashlimit-burst %d -j ACCEPT", name, burst)
}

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
		"fragments are not reassembled after an early notrack": {
			base("a", "prerouting", -450, "accept", "iifname eth0 notrack") + base("b", "forward", 0, "accept", "ip frag-off & 0x1fff != 0 drop\nct state invalid drop"), nil},
		"nor after one at ingress": {
			"table netdev n { chain i { type filter hook ingress device eth0 priority 0; notrack; }; }\n" +
				base("b", "forward", 0, "accept", "ip frag-off & 0x1fff != 0 drop\nct state invalid drop"), nil},
		"they are before one at the raw priority": {
			base("a", "prerouting", -300, "accept", "iifname eth0 notrack") + base("b", "forward", 0, "accept", "ip frag-off & 0x1fff != 0 drop\nct state invalid drop"),
			[]string{"forward/1 warning unmatchable removable"}},
		"NAT of IPv4 leaves IPv6 fragments as they are": {
			inetNAT("dnat ip to 10.0.0.1") + input("frag frag-off != 0 reject"), nil},
		"the only NAT rule keeps reassembly on": {
			inetNAT("return\ndnat ip to 10.0.0.1") + base("b", "forward", 0, "drop", "udp dport 53 accept"),
			[]string{"nat/2 error shadowed by:nat/1 held:conntrack"}},
		"unless another rule does": {
			inetNAT("return\ndnat ip to 10.0.0.1") + base("b", "forward", 0, "drop", "udp dport 53 ct state new accept"),
			[]string{"nat/2 error shadowed by:nat/1 removable"}},
		"a rateest match does not load without its estimator": {
			filter("-A INPUT -j ACCEPT", "-A INPUT -j RATEEST --rateest-name a", "-A INPUT -j RATEEST --rateest-name b",
				"-A OUTPUT -m rateest --rateest1 a --rateest-gt --rateest-bps2 1mbit -j LOG"),
			[]string{"INPUT/2 error shadowed by:INPUT/1 held:" + string(engine.HeldBySettings), "INPUT/3 error shadowed by:INPUT/1 removable"}},
		"the socket match turns reassembly on": {
			filter("-A INPUT -j ACCEPT", "-A INPUT -m socket -j ACCEPT", "-A FORWARD -p udp --dport 53 -j ACCEPT"),
			[]string{"INPUT/2 warning shadowed by:INPUT/1 held:conntrack"}},
		"an anonymous chain takes its tracking along": {
			input("udp dport 53 accept\nudp dport 53 jump { ct state new accept; }"),
			[]string{"input/2 warning shadowed by:input/1 held:conntrack"}},
		"reassembly changes the next header": {
			input("ip6 nexthdr udp accept\nip6 nexthdr udp ct state new accept"), []string{"input/2 warning shadowed by:input/1 held:conntrack"}},
		"a bridge has its own tracking": {
			"table bridge b { chain f { type filter hook forward priority 0; policy drop;\nudp dport 53 accept\nudp dport 53 ct state new accept\n}\n}",
			[]string{"f/2 warning shadowed by:f/1 held:conntrack"}},
		"the first hashlimit of a name sets the rate of all": {
			filter("-A INPUT -o eth0 "+hashlimit("a", 2), "-A INPUT -o eth0 "+hashlimit("b", 2), "-A INPUT "+hashlimit("a", 15), "-A INPUT "+hashlimit("b", 2)),
			[]string{"INPUT/1 warning unmatchable held:shared-settings", "INPUT/2 warning unmatchable removable"}},
		"the first recent of a name sets the mask of all": {
			filter("-A INPUT -o eth0 -m recent --set --name a --mask 255.0.0.0", "-A INPUT -o eth0 -m recent --set --mask 255.255.255.255",
				"-A INPUT -m recent --update --name a -j REJECT", "-A INPUT -m recent --update -j REJECT"),
			[]string{"INPUT/1 warning unmatchable held:shared-settings", "INPUT/2 warning unmatchable removable"}},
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
