package lab

import (
	"net/netip"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
)

const judgedRules = `table inet t {
	chain rules {
		th dport 1 drop
		th dport 2 reject with tcp reset
		th dport 3 reject with icmpx type admin-prohibited
		th dport 4 ct state established accept
		th dport 5 ct state related accept
		th dport 6 ct state new accept
		th dport 7 ct state invalid accept
		th dport 8 meta mark 0x102 meta mark set 9 accept
		th dport 9 ct mark 0x304 accept
		th dport 10 ether saddr 02:00:00:00:00:07 accept
		th dport 11 tcp flags == fin | ack accept
		th dport 12 oifname "out0" accept
		th dport 13 iifname "lo" accept
		th dport 14 limit rate 1000000/second burst 1 packets counter accept
		icmp type echo-request ct state established accept
		icmpv6 type echo-request ct state established accept
		drop
	}
	chain input { type filter hook input priority 0; jump rules; }
	chain forward { type filter hook forward priority 0; jump rules; }
	chain output { type filter hook output priority 0; jump rules; }
}
`

func usualProbe(hook ruleset.Hook, v6 bool) Probe {
	p := Probe{
		Hook: hook, In: "in0", Out: "out0", SrcMAC: [6]byte{2, 0, 0, 0, 0, 2},
		Src: netip.MustParseAddr("192.0.2.1"), Dst: usualDst4, Proto: ruleset.ProtoTCP, SrcPort: 40000, TCPFlags: 0x02,
	}
	if v6 {
		p.Src, p.Dst = netip.MustParseAddr("2001:db8::1"), usualDst6
	}
	switch hook {
	case ruleset.Input:
		p.Out = ""
	case ruleset.Output:
		p.In = ""
	}
	return p
}

func TestJudgeSeesEveryFieldAndVerdict(t *testing.T) {
	var probes []Probe
	var want []Outcome
	for _, hook := range []ruleset.Hook{ruleset.Input, ruleset.Forward, ruleset.Output} {
		for _, v6 := range []bool{false, true} {
			add := func(port uint16, verdict Verdict, change func(*Probe)) *Outcome {
				p := usualProbe(hook, v6)
				p.DstPort = port
				change(&p)
				o := Outcome{Verdict: verdict}
				if verdict == Accept {
					o.Src, o.Dst = netip.AddrPortFrom(p.Src, p.SrcPort), netip.AddrPortFrom(p.Dst, port)
				}
				probes, want = append(probes, p), append(want, o)
				return &want[len(want)-1]
			}
			// only wants the usual probe dropped and the changed one accepted.
			only := func(port uint16, change func(*Probe)) *Outcome {
				add(port, Drop, func(*Probe) {})
				return add(port, Accept, change)
			}
			prohibited, icmp := Verdict("reject icmp 13"), uint8(ruleset.ProtoICMP)
			if v6 {
				prohibited, icmp = "reject icmp 1", ruleset.ProtoICMPv6
			}
			add(1, Drop, func(*Probe) {})
			add(2, "reject tcp-reset", func(*Probe) {})
			for range 100 { // more than the kernel's usual burst of ICMP errors
				add(3, prohibited, func(*Probe) {})
			}
			only(4, func(p *Probe) { p.Flow = Established })
			only(4, func(p *Probe) { p.Flow, p.TCPFlags = Established, 0x10 })
			only(5, func(p *Probe) { p.Flow, p.Proto = Related, ruleset.ProtoUDP })
			add(6, Accept, func(p *Probe) { p.Proto = ruleset.ProtoUDP })
			only(8, func(p *Probe) { p.Mark = 0x102 }).Mark = 9
			only(9, func(p *Probe) { p.ConnMark = 0x304 })
			only(11, func(p *Probe) { p.TCPFlags = 0x11 })
			only(0, func(p *Probe) { p.Flow, p.Proto, p.ICMPType, p.SrcPort = Established, icmp, echoTypes[icmp][0], 0 })
			if hook != ruleset.Output {
				only(7, func(p *Probe) { p.Flow = Corrupt })
				only(10, func(p *Probe) { p.SrcMAC[5] = 7 })
				only(13, func(p *Probe) { p.In = "lo" })
			}
			if hook != ruleset.Input {
				add(12, Accept, func(*Probe) {})
				add(12, Drop, func(p *Probe) { p.Out = "out1" })
			}
		}
	}
	got := New(t).Outcomes(probes, Rules{Backend: ruleset.Nftables, Text: judgedRules})
	for _, d := range Differences(probes, want, got) {
		t.Errorf("%s: want %s, got %s", d.Probe, d.Old, d.New)
	}
}

func TestSteadyLimitPassesExactlyItsBurst(t *testing.T) {
	const saved = "*filter\n:INPUT DROP\n-A INPUT -m limit --limit 9000/sec --limit-burst 2 -j ACCEPT\nCOMMIT\n"
	probes := make([]Probe, 1500)
	for i := range probes {
		probes[i] = usualProbe(ruleset.Input, false)
		probes[i].DstPort = 14
	}
	for rules, id := range map[Rules]RuleID{
		{Backend: ruleset.Nftables, Text: judgedRules}: {ruleset.Inet, "t", "rules", 14},
		{Backend: ruleset.IptablesNft, Text: saved}:    {ruleset.IP, "filter", "INPUT", 1},
		{Backend: ruleset.IptablesLegacy, Text: saved}: {ruleset.IP, "filter", "INPUT", 1},
	} {
		l := New(t)
		got := l.Outcomes(probes, rules)
		if n := l.Counters(rules)[id]; n != 1000 || got[999].Verdict != Accept || got[1000].Verdict != Drop {
			t.Errorf("%s: counted %d, then %s and %s", rules.Backend, n, got[999], got[1000])
		}
	}
}

func TestCompareSeesTranslationsAndFragments(t *testing.T) {
	whole, fragment := usualProbe(ruleset.Forward, false), usualProbe(ruleset.Forward, false)
	whole.DstPort, fragment.Fragment = 80, true
	for _, c := range []struct{ text, from, to, want string }{
		{"*nat\n-A PREROUTING -p tcp --dport 80 -j DNAT --to 10.0.0.1:81\nCOMMIT\n", ":81", ":82", "is accept as 192.0.2.1:40000 -> 10.0.0.1:82"},
		{"*nat\n-A POSTROUTING -j SNAT --to 10.0.0.1\nCOMMIT\n", "SNAT --to 10.0.0.1", "MASQUERADE", "is accept as 198.18."},
		{"*filter\n-A FORWARD -f -j ACCEPT\nCOMMIT\n", "ACCEPT", "DROP", "fragment true"},
	} {
		before := Rules{Backend: ruleset.IptablesLegacy, Text: c.text}
		after := Rules{Backend: ruleset.IptablesNft, Text: strings.Replace(c.text, c.from, c.to, 1)}
		got := Compare(t, []Probe{whole, fragment}, before, after)
		if len(got) != 1 || !strings.Contains(got[0].String(), c.want) {
			t.Errorf("%q with %s: got %v, want one difference with %q", c.text, c.to, got, c.want)
		}
	}
}
