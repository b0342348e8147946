package parse_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

const typedForms = `*filter
:INPUT DROP [0:0]
--new-chain old
-N gone
-A gone -j DROP
-F gone
-X gone
-A INPUT -j old
-E old new
[3:4] --append INPUT --source 10.1.2.3/255.255.0.0 --protocol TCP --destination-port ssh --jump ACCEPT
-A INPUT -s 10.1 -d 010.0.0.1/010 -p 17 --sport :16 -c 1 2 -g new
-I INPUT -s 1.1.1.1,2.2.2.2 -d 3.3.3.3,4.4.4.4 -j DROP
-I INPUT 3 -s 5.5.5.5,6.6.6.6 -j DROP
-I INPUT -p udp -m multiport --dport 53,60:70 -j REJECT
-R INPUT 2 -p tcp -m state --state new,EST --dp=80 -j REJECT --reject-with tcp-rst
-D INPUT 5
-D INPUT --src 2.2.2.2/32 --dst 3.3.3.3 -j DROP
-A INPUT -p icmp --icmp-type echo-req -m limit --limit 60/m -j LOG --log-level info --log-prefix "a very long prefix that the kernel cuts"
-A INPUT -p icmp ! --icmp-type fragmentation-needed -m limit --limit 300/s --limit-burst 9
-A INPUT -p all -s 0/0 -i + -m comment --comment "it's # here" -j RETURN
-A INPUT -p tcp ! --syn -m conntrack --ctproto tcp --ctstate NEW --ctorigdstport http
-A INPUT -p tcp --tcp-flags all syn,fin -j NFQUEUE
-A INPUT -m mark --mark 16/240 -j MARK --set-mark 1/6
-A INPUT -j MARK --and-mark 0xff
-A INPUT -j MARK --xor-mark 3
-A INPUT -j CONNMARK --restore-mark
-A INPUT -m dscp --dscp-class AF21 -m pkttype --pkt-type bcast -m addrtype --dst-type local -j NFLOG
-A INPUT -m mac --mac-source 2:0:0:0:0:A -m iprange --src-range 10.0.0.1
-A INPUT -p tcp --dport 053 -m limit --limit 010/s --limit-burst 010 -j REJECT --reject-with icmp-p
-A INPUT -m connlimit --connlimit-above 5 -m connlimit ! --connlimit-above 9 --connlimit-mask 24
-A INPUT -m hashlimit --hashlimit-name a --hashlimit 5/second -m hashlimit --hashlimit-above 7/m --hashlimit-name b
-A INPUT -m statistic --mode random --probability 0.1 -m statistic --every 3 --packet 0 --mode nth
-A INPUT -j CONNMARK --save-mark --mask 255
-A INPUT -j CONNMARK --restore-mark --nfmask 0xff
-A INPUT -m tos ! --tos minimize-cost -m tos --tos 8 -m connbytes --connbytes-dir reply --connbytes-mode bytes --connbytes 500:
-A INPUT -m policy --proto esp --dir in -m physdev --physdev-is-bridged --physdev-in p0
-A INPUT -m time --weekdays Sat --timestart 7:30 --utc -m time --timestop 18:00
-A INPUT -p tcp -j SYNPROXY --mss 1400 --wscale 7 --sack-perm
-P FORWARD DROP
COMMIT
`

func TestTypedTargetsOfOtherTablesMeanWhatIptablesSaves(t *testing.T) {
	const typed = `*mangle
-A PREROUTING -p udp -j TPROXY --tproxy-mark 7 --on-port 3129
-A PREROUTING -p tcp -j TPROXY --on-port 3129
-A PREROUTING -j TOS --set-tos Maximize-Throughput
-A PREROUTING -j TOS --set-tos 8
-A POSTROUTING -j CLASSIFY --set-class 1:2A
COMMIT
*nat
-A PREROUTING -j NETMAP --to 10.7.0.9/16
-A PREROUTING -j NETMAP --to 10.7.0.9
COMMIT
`
	l := lab.New(t)
	l.Feed(typed, "iptables-nft-restore")
	got := meaning(mustRead(t, parse.Input{Data: []byte(typed), Backend: ruleset.IptablesNft}))
	want := meaning(mustRead(t, parse.Input{Data: []byte(l.Run("iptables-nft-save"))}))
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestTypedFormsMeanWhatIptablesMakesOfThem(t *testing.T) {
	for _, backend := range []ruleset.Backend{ruleset.IptablesLegacy, ruleset.IptablesNft} {
		l, program := lab.New(t), lab.Iptables(backend, ruleset.IP)
		if backend == ruleset.IptablesNft {
			// It cannot rename or edit by number what the same transaction has added.
			for line := range strings.Lines(typedForms) {
				if strings.HasPrefix(line, "-") || strings.HasPrefix(line, "[") {
					l.Feed("*filter\n"+line+"COMMIT\n", program+"-restore", "--noflush")
				}
			}
		} else {
			l.Feed(typedForms, program+"-restore")
		}
		got := meaning(mustRead(t, parse.Input{Data: []byte(typedForms), Backend: backend}))
		want := meaning(mustRead(t, parse.Input{Data: []byte(l.Run(program + "-save")), Backend: backend}))
		if len(got) != len(want) {
			t.Fatalf("%s: %d rules, but iptables made %d", backend, len(got), len(want))
		}
		for i := range got {
			if got[i] != want[i] {
				t.Errorf("%s:\n got %s\nwant %s", backend, got[i], want[i])
			}
		}
	}
}

func TestBaseChainsAreWhereTheKernelHasThem(t *testing.T) {
	var dump string
	for table, chains := range map[string]string{"filter": "INPUT FORWARD OUTPUT", "security": "INPUT FORWARD OUTPUT",
		"raw": "PREROUTING OUTPUT", "nat": "PREROUTING INPUT OUTPUT POSTROUTING", "mangle": "PREROUTING INPUT FORWARD OUTPUT POSTROUTING"} {
		dump += "*" + table + "\n-A " + strings.ReplaceAll(chains, " ", "\n-A ") + "\nCOMMIT\n"
	}
	bases := func(in parse.Input) (list []string) {
		for _, table := range mustRead(t, in).Tables {
			for _, c := range table.Chains {
				list = append(list, fmt.Sprint(table.Name, c.Name, c.Base.Type, c.Base.Hook, c.Base.Priority))
			}
		}
		return slices.Sorted(slices.Values(list))
	}
	l := lab.New(t)
	l.Feed(dump, "iptables-nft-restore")
	got := bases(parse.Input{Data: []byte(dump), Backend: ruleset.IptablesNft})
	if want := bases(parse.Input{Data: []byte(l.Run("nft", "list", "ruleset"))}); !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

// nftSpelling joins what is spelled of a rule beside its exact matches.
func nftSpelling(r *ruleset.Rule) (text string, complete bool) {
	var parts []string
	for _, step := range r.Steps {
		switch s := step.(type) {
		case ruleset.Opaque:
			parts = append(parts, s.Nft)
		case ruleset.Effect:
			parts = append(parts, s.Nft)
		}
	}
	if r.Verdict.Key != "" {
		parts = append(parts, r.Verdict.Nft)
	}
	return strings.Join(parts, " "), !slices.Contains(parts, "")
}

// translations has an empty nft where none is exact. Arguments that begin with -6 are IPv6.
var translations = []struct{ args, nft string }{
	{"-m limit", "limit rate 3/hour burst 5 packets"},
	{"-m limit --limit 120/min --limit-burst 9", "limit rate 2/second burst 9 packets"},
	{"-j LOG", "log"},
	{`-j LOG --log-prefix "a; #b " --log-level 7 --log-uid --log-tcp-options --log-tcp-sequence --log-ip-options --log-macdecode`,
		`log prefix "a; #b " level debug flags tcp sequence flags tcp options flags ip options flags skuid flags ether`},
	{`-j LOG --log-prefix "$a"`, ""},
	{`-j LOG --log-prefix "\""`, ""},
	{"-j NFLOG --nflog-prefix p --nflog-group 2 --nflog-size 64 --nflog-threshold 3", `log prefix "p" group 2 snaplen 64 queue-threshold 3`},
	{"-j NFLOG --nflog-size 0", ""},
	{"-j REJECT", "reject with icmp type port-unreachable"},
	{"-j REJECT --reject-with icmp-net-unreachable", "reject with icmp type net-unreachable"},
	{"-j REJECT --reject-with icmp-host-unreachable", "reject with icmp type host-unreachable"},
	{"-j REJECT --reject-with icmp-proto-unreachable", "reject with icmp type prot-unreachable"},
	{"-j REJECT --reject-with icmp-net-prohibited", "reject with icmp type net-prohibited"},
	{"-j REJECT --reject-with icmp-host-prohibited", "reject with icmp type host-prohibited"},
	{"-j REJECT --reject-with icmp-admin-prohibited", "reject with icmp type admin-prohibited"},
	{"-p tcp -j REJECT --reject-with tcp-reset", "reject with tcp reset"},
	{"-6 -j REJECT", "reject with icmpv6 type port-unreachable"},
	{"-6 -j REJECT --reject-with no-route", "reject with icmpv6 type no-route"},
	{"-6 -j REJECT --reject-with adm-prohibited", "reject with icmpv6 type admin-prohibited"},
	{"-6 -j REJECT --reject-with addr-unreach", "reject with icmpv6 type addr-unreachable"},
	{"-6 -j REJECT --reject-with policy-fail", "reject with icmpv6 type policy-fail"},
	{"-6 -j REJECT --reject-with reject-route", "reject with icmpv6 type reject-route"},
	{"-p tcp -j DNAT --to 10.0.0.1-10.0.0.2:80-81 --random --persistent", "dnat to 10.0.0.1-10.0.0.2:80-81 random,persistent"},
	{"-p tcp -j DNAT --to :80", "dnat to :80"},
	{"-p tcp -j DNAT --to 10.0.0.1:80-90/1000", ""},
	{"-6 -p tcp -j DNAT --to [::1-::2]:80", "dnat to [::1]-[::2]:80"},
	{"-6 -j SNAT --to 2001:db8::1 --random-fully", "snat to 2001:db8::1 fully-random"},
	{"-j MASQUERADE", "masquerade"},
	{"-p tcp -j MASQUERADE --to-ports 1-9 --random", "masquerade to :1-9 random"},
	{"-p tcp -j REDIRECT --to-port 53", "redirect to :53"},
	{"-j NFQUEUE --queue-balance 1:3 --queue-bypass --queue-cpu-fanout", "queue num 1-3 bypass,fanout"},
	{"-j MARK --set-mark 1", "meta mark set 0x1"},
	{"-j MARK --set-xmark 1/0xf", "meta mark set meta mark & 0xfffffff0 | 0x1"},
	{"-j CONNMARK --set-xmark 3/1", "ct mark set ct mark & 0xfffffffe ^ 0x3"},
	{"-j CONNMARK --save-mark", "ct mark set meta mark"},
	{"-j CONNMARK --restore-mark --ctmask 0xf", "meta mark set ct mark & 0xf"},
	{"-j CONNMARK --restore-mark --mask 0xf", ""},
	{"-j CT --notrack", "notrack"},
	{"-p tcp --syn -j TCPMSS --clamp-mss-to-pmtu", "tcp option maxseg size set rt mtu"},
	{"-p tcp --syn -j TCPMSS --set-mss 1400", "tcp option maxseg size set 1400"},
	{"-p tcp --syn -j TCPMSS --set-mss 500", ""},
	{"-j TTL --ttl-set 9", "ip ttl set 9"},
	{"-j TTL --ttl-inc 9", ""},
	{"-6 -j DSCP --set-dscp-class EF", "ip6 dscp set 46"},
	{"-m addrtype --src-type LOCAL ! --dst-type BROADCAST,MULTICAST", "fib saddr type local fib daddr type != { broadcast, multicast }"},
	{"-6 -m addrtype --dst-type UNICAST", ""},
	{"-m pkttype ! --pkt-type unicast", "meta pkttype != host"},
	{"-m owner --uid-owner 1-9 --gid-owner root", `meta skuid 1-9 meta skgid "root"`},
	{"-m owner ! --uid-owner 1", ""},
	{"-m ttl --ttl-lt 5", "ip ttl < 5"},
	{"-6 -m hl ! --hl-eq 255", "ip6 hoplimit != 255"},
	{"-m length ! --length :64", "meta length != 0-64"},
	{"-m dscp --dscp 0x0a", "ip dscp 10"},
	{"-6 -m rt --rt-type 0 ! --rt-segsleft 0", "rt type 0 rt seg-left != 0"},
	{"-6 -m rt", "exthdr rt exists"},
	{"-m rpfilter --validmark --invert", "fib saddr . mark . iif oif missing"},
	{"-m rpfilter --loose", "fib saddr oif exists"},
	{"-m helper --helper ftp", `ct helper "ftp"`},
	{"-m helper ! --helper ftp", ""},
	{"-m conntrack --ctproto tcp --ctorigdstport 1:2", "ct original protocol 6 ct original proto-dst 1-2"},
	{"-m conntrack ! --ctreplsrcport 53 --ctproto udp", "ct original protocol 17 ct reply proto-src != 53"},
	{"-m conntrack --ctreplsrcport 53", ""},
	{"-m pkttype --pkt-type otherhost", "meta pkttype other"},
	{"-m conntrack --ctorigdst 10.1", ""},
	{"-p udp --dport 053", ""},
	{"-m conntrack ! --ctrepldst 10.0.0.0/8 --ctdir REPLY", "ct reply ip daddr != 10.0.0.0/8 ct direction reply"},
	{"-m conntrack --ctstatus ASSURED,EXPECTED", "ct status expected,assured"},
	{"-m conntrack ! --ctstatus ASSURED,SEEN_REPLY", "ct status & (seen-reply | assured) == 0"},
	{"-6 ! -d ::1/::ffff", "ip6 daddr & ::ffff != ::1"},
	{"-m recent --set", ""},
	{"-m quota --quota 9", ""},
	{"-m string --algo bm --string a", ""},
}

func translate(t *testing.T, args string) (ruleset.Family, *ruleset.Rule) {
	t.Helper()
	family := ruleset.IP
	if strings.HasPrefix(args, "-6") {
		family = ruleset.IP6
	}
	return family, oneRule(t, "", family, args)
}

func TestTranslations(t *testing.T) {
	for _, c := range translations {
		_, rule := translate(t, c.args)
		if got, complete := nftSpelling(rule); got != c.nft || complete != (c.nft != "") {
			t.Errorf("%s:\n got %s\nwant %s", c.args, got, c.nft)
		}
	}
}

func TestTranslationsLoad(t *testing.T) {
	l := lab.New(t)
	for _, c := range translations {
		family, rule := translate(t, c.args)
		text, complete := nftSpelling(rule)
		if !complete {
			continue
		}
		if strings.Contains(c.args, "-p tcp") {
			text = "meta l4proto tcp " + text
		}
		result := l.Try(fmt.Sprintf("table %s t { chain c { %s; }; }\n", family, text), "nft", "-f", "-")
		if rule.Verdict.Kind == ruleset.Queue && strings.Contains(result.Stderr, "Could not process rule: No such file") {
			t.Logf("nft reads %q, but this kernel has no queue statement", text)
		} else if result.Status != 0 {
			t.Errorf("%s: %s", c.args, result.Stderr)
		}
	}
}
