package parse_test

import (
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	rs "example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var (
	where    = space.Where
	tcp      = rs.Is(rs.Proto, rs.ProtoTCP)
	udp      = rs.Is(rs.Proto, rs.ProtoUDP)
	icmp     = rs.Is(rs.Proto, rs.ProtoICMP)
	whole    = rs.Is(rs.Fragment, rs.Whole)
	v4       = rs.Is(rs.Version, rs.IPv4)
	v6       = rs.Is(rs.Version, rs.IPv6)
	ethernet = rs.Is(rs.Ethernet, 1)
)

func not(t space.Term) space.Term { return space.Term{Dim: t.Dim, Set: t.Dim.All().Subtract(t.Set)} }

func between(field space.Dim, lo, hi uint64) space.Term {
	return space.Term{Dim: field, Set: space.Range(lo, hi)}
}

func nets(field space.Dim, prefixes ...string) space.Term {
	var intervals []space.Interval
	for _, p := range prefixes {
		intervals = append(intervals, rs.PrefixValues(netip.MustParsePrefix(p)))
	}
	return space.Term{Dim: field, Set: space.Normalize(intervals)}
}

func iface(field space.Dim, names space.Interval) space.Term {
	return space.Term{Dim: field, Set: space.Set{names}}
}

func either(regions ...space.Region) space.Region { return slices.Concat(regions...) }

func sameRegion(a, b space.Region) bool {
	onlyA, _ := a.Subtract(b, 1000)
	onlyB, _ := b.Subtract(a, 1000)
	return len(onlyA)+len(onlyB) == 0
}

func TestExactMatches(t *testing.T) {
	synOnly := space.Term{Dim: rs.TCPFlags}
	for _, free := range []uint64{0, 0x08, 0x20, 0x28, 0x40, 0x48, 0x60, 0x68} {
		synOnly.Set = synOnly.Set.Union(space.Of(2|free, 0x82|free))
	}
	for args, want := range map[string]space.Region{
		"-s 10.1.2.3/8 ! -d 192.0.2.1":             where(v4, nets(rs.Src4, "10.0.0.0/8"), not(nets(rs.Dst4, "192.0.2.1/32"))),
		"-d ! 10.0.0.0/255.255.0.0":                where(v4, not(nets(rs.Dst4, "10.0.0.0/16"))),
		"-s 10.0.0.0/255.255.253.0":                where(v4, nets(rs.Src4, "10.0.0.0/24", "10.0.2.0/24")),
		"-s 2001:db8::1/32":                        where(v6, nets(rs.Src6, "2001:db8::/32")),
		"! -s 0/0":                                 nil,
		"-m iprange ! --dst-range 1.0.0.0-1.0.0.3": where(v4, not(nets(rs.Dst4, "1.0.0.0/30"))),
		"-m iprange --src-range 1.0.0.9-1.0.0.3":   nil,
		"-i eth+ ! -o lo":                          where(iface(rs.InIface, rs.IfacePrefix("eth")), not(iface(rs.OutIface, rs.IfaceName("lo")))),
		"! -i +":                                   nil,
		"! -p tcp":                                 where(not(tcp)),
		"-p 0 -f":                                  where(not(whole)),
		"-p tcp -m tcp":                            where(tcp, whole),
		"-p tcp ! --dport ssh --sport 1024:":       where(tcp, whole, not(rs.Is(rs.DstPort, 22)), between(rs.SrcPort, 1024, 65535)),
		"-p tcp --syn":                             where(tcp, whole, synOnly),
		"-p tcp ! --syn":                           where(tcp, whole, not(synOnly)),
		"-p tcp --tcp-flags ALL NONE":              where(tcp, whole, rs.Is(rs.TCPFlags, 0, 0x40, 0x80, 0xc0)),
		"-p tcp --tcp-flags SYN SYN,ACK":           nil,
		"-p sctp --dport 9":                        where(rs.Is(rs.Proto, 132), whole, rs.Is(rs.DstPort, 9)),
		"-p udp -m multiport --ports 7,8":          either(where(udp, whole, between(rs.SrcPort, 7, 8)), where(udp, whole, between(rs.DstPort, 7, 8))),
		"-p udp -m multiport ! --ports 7:8":        where(udp, whole, not(between(rs.SrcPort, 7, 8)), not(between(rs.DstPort, 7, 8))),
		"-p icmp --icmp-type any":                  where(icmp, whole),
		"-p icmp ! --icmp-type 255":                nil,
		"-p icmpv6 --icmpv6-type 255":              where(rs.Is(rs.Proto, rs.ProtoICMPv6), whole, rs.Is(rs.ICMPType, 255)),
		"-p icmp ! --icmp-type 3/4":                either(where(icmp, whole, not(rs.Is(rs.ICMPType, 3))), where(icmp, whole, not(rs.Is(rs.ICMPCode, 4)))),
		"-m state ! --state NEW,INVALID":           where(rs.Is(rs.State, rs.StateEstablished, rs.StateRelated, rs.StateUntracked)),
		"-m conntrack --ctstate NEW,DNAT":          either(where(rs.Is(rs.State, rs.StateNew)), where(rs.Tracked(), rs.Is(rs.DNAT, 1))),
		"-m conntrack ! --ctstate NEW,SNAT": either(where(rs.Is(rs.State, rs.StateInvalid, rs.StateUntracked)),
			where(rs.Is(rs.State, rs.StateEstablished, rs.StateRelated), rs.Is(rs.SNAT, 0))),
		"-m mark --mark 0x10/0xf0":               where(rs.Is(rs.Masked(rs.Mark, 0xf0), 0x10)),
		"-m mark --mark 0x11/0x1":                nil,
		"-m connmark ! --mark 1":                 where(rs.Tracked(), not(rs.Is(rs.ConnMark, 1))),
		"-m mac ! --mac-source 0:0:0:0:01:0A":    where(ethernet, not(rs.Is(rs.SrcMAC, 0x10a))),
		"-p udp -m comment --comment -j --dp 53": where(udp, whole, rs.Is(rs.DstPort, 53)),
	} {
		steps := oneRule(t, rs.IptablesLegacy, "", args).Steps
		if match, ok := steps[0].(rs.Match); len(steps) != 1 || !ok || !sameRegion(match.Region, want) {
			t.Errorf("%s:\n got %v\nwant %v", args, steps, want)
		}
	}
}

func TestLaterFragmentsByBackend(t *testing.T) {
	for args, payloadInNft := range map[string]bool{
		"-p tcp --dport 1": true, "-p tcp --syn": true, "-p udp --sport 1:2": true,
		"-p tcp -m tcp": false, "-p udp --dport 0:65535": false, "-p tcp --dport 1 --tcp-option 2": false,
		"-p sctp --dport 1": false, "-p tcp -m multiport --dports 1": false, "-p icmp --icmp-type 8": false,
	} {
		for backend, want := range map[rs.Backend]bool{rs.IptablesLegacy: false, rs.IptablesNft: payloadInNft, rs.Iptables: true} {
			fragments := oneRule(t, backend, "", args).Steps[0].(rs.Match).Region[0].Get(rs.Fragment)
			if fragments.Has(space.V(rs.LaterMisread)) != want || fragments.Has(space.V(rs.Later)) {
				t.Errorf("%s on %s: fragments %v", args, backend, fragments)
			}
		}
	}
}

// shape names the steps of a rule, and its verdict.
func shape(r *rs.Rule) string {
	var words []string
	for _, step := range r.Steps {
		word := strings.ToLower(reflect.TypeOf(step).Name())
		if e, ok := step.(rs.Effect); ok {
			word = [...]string{"effect", "changes", "anything"}[e.Reach]
			if e.Stateful {
				word = "stateful-" + word
			}
		}
		words = append(words, word)
	}
	if words = append(words, r.Verdict.Kind.String()); r.Conntrack {
		words = append(words, "tracks")
	}
	return strings.Join(words, " ")
}

func TestStepsKeepTheKernelsOrder(t *testing.T) {
	for args, want := range map[string]string{
		"-m limit -s 10.0.0.1 -p tcp --dport 1 -j LOG":    "match stateful-effect match effect continue",
		"-j DROP -m recent --rcheck -m state --state NEW": "stateful-effect match drop tracks",
		"-m physdev --physdev-in a -j REJECT":             "opaque reject",
		"-m novel --x 1 ! --y -j ACCEPT":                  "stateful-changes accept",
		"-j NOVEL --x 1":                                  "anything continue",
		"-p tcp -j TARPIT":                                "match anything continue",
		"-p udp ! --sport 5 ! --dport 6 -j DROP":          "match opaque drop",
		"-j TOS --set-tos 4":                              "changes continue",
		"-j NETMAP --to 10.0.0.0/8":                       "nat tracks",
		"-s host.example.org -j RETURN":                   "opaque return",
		"-s 10.0.0.1/255.0.0.255 -j DROP":                 "match opaque drop",
		"-m conntrack --ctstatus NONE":                    "match opaque continue tracks",
		"-p tcp --dport <port> -j QUEUE":                  "match opaque queue",
	} {
		if got := shape(oneRule(t, "", "", args)); got != want {
			t.Errorf("%s: got %q, want %q", args, got, want)
		}
	}
}

func TestOtherConntrackOptionsSpareUntrackedPackets(t *testing.T) {
	steps := oneRule(t, "", "", "-m conntrack --ctstate INVALID,NEW --ctproto tcp").Steps
	if !sameRegion(steps[0].(rs.Match).Region, where(rs.Is(rs.State, rs.StateInvalid, rs.StateNew))) || steps[1].(rs.Opaque).Nft != "" {
		t.Errorf("got %v", steps)
	}
}

func TestOpaqueKeys(t *testing.T) {
	for _, c := range []struct{ first, second, want string }{
		{"-s a.example", "-s a.example", "equal"},
		{"-s a.example", "! -s a.example", "opposite"},
		{"-s a.example", "-d a.example", "unrelated"},
		{"-m owner --uid-owner tor", "-m owner ! --uid-owner tor", "opposite"},
		{"-m set --match-set s src", "-m set ! --match-set s src", "opposite"},
		{"-m set --match-set s src", "-m set --match-set s dst", "unrelated"},
		{"-m tcpmss --mss 1", "-m tcpmss --mss 1", "equal"},
		{"-s <ip>", "-s <ip>", "unrelated"},
		{"-s 10.0.x.x", "-s 10.0.x.x", "unrelated"},
		{"-s xxx.xxx.xxx.xxx", "-s xxx.xxx.xxx.xxx", "unrelated"},
		{"-i <wan>", "-i <wan>", "unrelated"},
		{"-m mac --mac-source XX:XX:XX:XX:XX:XX", "-m mac --mac-source XX:XX:XX:XX:XX:XX", "unrelated"},
		{"-m owner --uid-owner xxx", "-m owner --uid-owner xxx", "unrelated"},
	} {
		var tests []rs.Opaque
		for _, r := range allRules(read(t, filter("-A INPUT "+c.first, "-A INPUT "+c.second))) {
			tests = append(tests, r.Steps[len(r.Steps)-1].(rs.Opaque))
		}
		got := "unrelated"
		if tests[0].Key == tests[1].Key {
			got = map[bool]string{true: "equal", false: "opposite"}[tests[0].Negated == tests[1].Negated]
		}
		if got != c.want {
			t.Errorf("%s and %s are %s, want %s", c.first, c.second, got, c.want)
		}
	}
}

func TestWrites(t *testing.T) {
	known := func(field space.Dim, mask uint32, value uint64) rs.Write {
		return rs.Write{Field: rs.Masked(field, mask), Known: true, Value: value}
	}
	for args, want := range map[string]rs.Write{
		"MARK --set-mark 7":                     known(rs.Mark, 0xffffffff, 7),
		"MARK --set-xmark 0x10/0xf0":            known(rs.Mark, 0xf0, 0x10),
		"MARK --or-mark 6":                      known(rs.Mark, 6, 6),
		"MARK --and-mark 0xffffff00":            known(rs.Mark, 0xff, 0),
		"CONNMARK --set-mark 1/2":               known(rs.ConnMark, 3, 1),
		"CONNMARK --restore-mark":               {Field: rs.Mark},
		"CONNMARK --save-mark --mask 0xf":       {Field: rs.Masked(rs.ConnMark, 0xf)},
		"SET --map-set s src --map-mark":        {Field: rs.Mark},
		"CT --helper ftp":                       {Field: rs.State},
		"CONNMARK --restore-mark --mask 0xff00": {Field: rs.Masked(rs.Mark, 0xff00)},
	} {
		steps := oneRule(t, "", "", "-j "+args).Steps
		if e := steps[len(steps)-1].(rs.Effect); !slices.Contains(e.Writes, want) || e.Reach != rs.ChangesOpaque {
			t.Errorf("%s: got %+v, want %+v", args, e, want)
		}
	}
}

func TestIpsetMembers(t *testing.T) {
	for _, c := range []struct {
		kind, entries, directions string
		want                      space.Region
	}{
		{"hash:ip", "10.0.0.1 timeout 5;10.0.0.2-10.0.0.3", "dst", where(v4, nets(rs.Dst4, "10.0.0.1/32", "10.0.0.2/31"))},
		{"hash:ip netmask 24", "10.0.0.9", "src", where(v4, nets(rs.Src4, "10.0.0.0/24"))},
		{"hash:net", `10.0.0.0/26 comment "nomatch";10.0.0.0/25 nomatch;10.0.0.0/24`, "src", where(v4, nets(rs.Src4, "10.0.0.0/26", "10.0.0.128/25"))},
		{"hash:net,port", "10.0.0.0/24,udp:53;10.0.0.0/25,tcp:53 nomatch", "src,dst", where(v4, udp, whole, nets(rs.Src4, "10.0.0.0/24"), rs.Is(rs.DstPort, 53))},
		{"hash:ip,port", "10.0.0.1,icmp:echo-request", "src,src", where(v4, icmp, whole, nets(rs.Src4, "10.0.0.1/32"), rs.Is(rs.ICMPType, 8), rs.Is(rs.ICMPCode, 0))},
		{"hash:net,net", "10.0.0.0/8,11.0.0.0/8", "dst,src", where(v4, nets(rs.Dst4, "10.0.0.0/8"), nets(rs.Src4, "11.0.0.0/8"))},
		{"hash:net,iface", "10.0.0.0/8,br-a", "src,dst", where(v4, nets(rs.Src4, "10.0.0.0/8"), iface(rs.OutIface, rs.IfaceName("br-a")))},
		{"hash:net,iface", `10.0.0.0/8,a\`, "src,dst", where(v4, nets(rs.Src4, "10.0.0.0/8"), iface(rs.OutIface, rs.IfaceName(`a\`)))},
		{"hash:mac", "00:00:00:00:00:05", "src", where(ethernet, rs.Is(rs.SrcMAC, 5))},
		{"bitmap:port range 0-99", "7;8", "dst", where(rs.Is(rs.Proto, 6, 17), whole, between(rs.DstPort, 7, 8))},
		{"list:set size 8", "inner", "src", where(v4, nets(rs.Src4, "192.0.2.1/32"))},

		{"hash:ip", "", "src", nil},
		{"hash:ip", "10.0.0.1;host.example", "src", nil},
		{"hash:ip family inet6", "::1", "src", nil},
		{"hash:ip,port", "10.0.0.1,80", "src", nil},
		{"hash:net,net", "10.0.0.0/8,11.0.0.0/8;10.0.0.0/9,11.0.0.0/8 nomatch", "src,dst", nil},
		{"list:set", "inner;missing", "src", nil},
	} {
		sets := "create inner hash:ip\nadd inner 192.0.2.1\ncreate s " + c.kind + "\n"
		for entry := range strings.FieldsFuncSeq(c.entries, func(r rune) bool { return r == ';' }) {
			sets += "add s " + entry + "\n"
		}
		step := oneRule(t, rs.IptablesLegacy, rs.IP, "-m set --match-set s "+c.directions, sets).Steps[0]
		if lookup, ok := step.(rs.Lookup); ok != (c.want != nil) || !sameRegion(lookup.Members, c.want) {
			t.Errorf("%s %s:\n got %v\nwant %v", c.kind, c.entries, step, c.want)
		}
	}
}

func TestSetsThatRulesChangeAreOpaque(t *testing.T) {
	const sets = "create a hash:ip\nadd a 10.0.0.1\ncreate b hash:ip\nadd b 10.0.0.2\ncreate l list:set\nadd l a\n"
	for changed, want := range map[string]string{"a": "opaque lookup opaque", "b": "lookup opaque lookup", "l": "opaque lookup opaque"} {
		dump := filter("-A INPUT -m set --match-set a src -m set --match-set b src -m set --match-set l src",
			fmt.Sprintf("-A OUTPUT -j SET --add-set %s dst", changed))
		for _, files := range [][]string{{sets, dump}, {dump, sets}, {sets + dump}} {
			if got := shape(allRules(read(t, files...))[0]); got != want+" continue" {
				t.Errorf("%s changed: got %q, want %q", changed, got, want)
			}
		}
	}
}

func TestKeysTellWhatIsNotModelledApart(t *testing.T) {
	const (
		lookup = "-A INPUT -m set --match-set s src,src"
		limit  = "-A INPUT -m hashlimit --hashlimit-name a --hashlimit "
	)
	// Each text is read with the left and then the right of its choices, as in <left|right>.
	for text, same := range map[string]bool{
		"create s hash:net,iface\nadd s <10|11>.0.0.0/8,physdev:a\n" + lookup:                                false,
		"create s hash:net,iface\nadd s 10.0.0.0/8,a< wildcard|>\nadd s 11.0.0.0/8,a wildcard\n" + lookup:    false,
		"create s hash:net\nadd s 10.0.0.0/8< nomatch|>\n" + lookup + " --return-nomatch":                    false,
		"create s hash:ip counters\nadd s 10.0.0.<1|2>\n" + lookup + " --packets-gt 1":                       false,
		"create s hash:ip\nadd s 10.0.0.1\nadd s 10.0.0.2\ndel s 10.0.0.<1|2>\n" + lookup:                    false,
		"create m hash:ip\nadd m <a|b>.example\ncreate s list:set\nadd s m\n" + lookup:                       false,
		"create s hash:ip skbinfo\nadd s 10.0.0.1 skbmark <1|2>\n-A INPUT -j SET --map-set s src --map-mark": false,
		"create s hash:ip\nadd s <a|b>.example timeout <1|2>\nadd s <b|a>.example\n" + lookup:                true,
		"create s hash:ip\nadd s <a|b>.example\n-A INPUT -j SET --add-set s src\n" + lookup:                  true,
		limit + "<1|9>/sec\n" + limit + "5/sec":                                                              false,
		limit + "<1|9>/sec\n-A INPUT -m hashlimit --hashlimit-name b --hashlimit 5/sec":                      true,
	} {
		last := func(choice string) string {
			rules := allRules(read(t, regexp.MustCompile(`<(.*?)\|(.*?)>`).ReplaceAllString(text, choice)+"\n"))
			return fmt.Sprint(rules[len(rules)-1].Steps)
		}
		if a, b := last("$1"), last("$2"); a == b != same {
			t.Errorf("%q:\n%s\n%s", text, a, b)
		}
	}
}
