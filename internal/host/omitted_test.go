package host

import (
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

func TestOmittedTestsAreRead(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		for _, c := range []struct{ family, rule, want string }{
			{"inet", "meta nfproto ipv4 reject with tcp reset", "meta nfproto ipv4 meta l4proto tcp reject with tcp reset"},
			{"netdev", "meta protocol ip6 reject with tcp reset", "meta protocol ip6 meta l4proto tcp reject with tcp reset"},
			{"ip6", "ip6 nexthdr tcp tcp dport 22 accept", ""},
			{"ip6", "ip6 nexthdr tcp tcp dport 22 jump { accept; }", "ip6 nexthdr tcp tcp dport 22 jump {"},
			{"ip6", "jump { ip6 nexthdr tcp tcp dport 22 accept; }", "jump {\n\t\t\tip6 nexthdr tcp tcp dport 22"},
			{"ip6", "log ip6 nexthdr tcp tcp dport 22 accept", "(unreadable rule"},
			{"inet", "ether type ip ip saddr 10.0.0.1 drop", ""},
			{"inet", "meta iiftype ether ip saddr 10.0.0.1 drop", "ether type ip ip saddr 10.0.0.1 drop"},
			{"bridge", "ether type ip ip saddr 10.0.0.1 drop", ""},
			{"inet", "ct l3proto ipv4 tcp dport 22 accept", ""},
			{"ip", "ct protocol tcp tcp dport 22 accept", ""},
			{"inet", "meta l4proto icmp icmp type echo-request accept", ""},
			{"inet", "meta nfproto ipv6 meta l4proto icmp icmp type echo-request accept", ""},
			{"inet", "meta l4proto tcp ip6 nexthdr { 0, 43-44, 60 } tcp dport 22 accept", "meta l4proto tcp ip6 nexthdr {"},
			{"inet", "log meta l4proto icmpv6 icmpv6 type echo-request accept", ""},
			{"inet", "ether type arp meta l4proto udp drop", ""},
			{"ip", "meta protocol ip6 ip saddr 10.0.0.1 drop", ""},
			{"ip", "meta l4proto udp tcp option maxseg size 1 drop", ""},
			// These are listed as other rules.
			{"ip", "ip saddr & 255.0.0.0 == 10.0.0.1 drop", "(unreadable rule"},
			{"inet", "ether saddr 02:00:00:00:00:01 reject with icmp type host-prohibited", "(unreadable rule"},
			// Nothing is left out of these.
			{"ip6", "tcp dport 22 accept", ""},
			{"inet", "ip6 nexthdr tcp tcp dport 22 accept", ""},
			{"inet", "ip saddr 10.0.0.1 jump { ip daddr 10.0.0.2 accept; }", "ip saddr 10.0.0.1 jump {"},
			{"inet", "log icmp type echo-request accept", ""},
			{"inet", "ether saddr 02:00:00:00:00:01 ip saddr 10.0.0.1 accept", ""},
			{"inet", "ip protocol icmp icmp type echo-request accept", ""},
			{"ip", "meta mark & 0x000000f0 == 0x00000001 drop", ""},
			{"ip6", "icmpv6 type echo-request accept", ""},
			{"bridge", "icmp type echo-request accept", ""},
			{"bridge", "ip saddr 10.0.0.1 drop", ""},
		} {
			nft(l, "flush ruleset\ntable "+c.family+" t { chain c { "+c.rule+"; }; }")
			if c.want == "" {
				c.want = c.rule
			}
			if got := mustRead(t).Ruleset.Tables[0].Chain("c").Rules[0].Text; !strings.HasPrefix(got, c.want) {
				t.Errorf("%s: %q was read as %q, want %q", c.family, c.rule, got, c.want)
			}
		}
	})
}

func TestLostNegationsAreRead(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		for _, tool := range []string{"iptables-legacy", "ip6tables-legacy"} {
			for rule, want := range map[string]string{
				"! -i +":                   "! -i +",
				"-i eth0 ! -o +":           "! -o + -i eth0",
				"-p tcp ! --dport 0:65535": "-p tcp -m tcp ! --dport 0:65535 -m tcp",
				"-p udp ! --sport 0:":      "-p udp -m udp ! --sport 0:65535 -m udp",
				// Nothing is left out of these.
				"! -i eth+ -o +": "! -i eth+",
				"-p tcp --sport 0:65535 ! --dport 1:65535": "-p tcp -m tcp ! --dport 1:65535",
			} {
				l.Feed("*filter\n-A FORWARD "+rule+" -j ACCEPT\nCOMMIT\n", tool+"-restore")
				if got := rulesOf(mustRead(t))[0].Text; got != "-A FORWARD "+want+" -j ACCEPT" {
					t.Errorf("%s: %q was read as %q", tool, rule, got)
				}
			}
			l.Run(tool, "-F")
		}
	})
}
