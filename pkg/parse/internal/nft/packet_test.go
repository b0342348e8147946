package nft

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

func fieldOfProbe(p lab.Probe, d space.Dim) space.Value {
	flag := map[bool]uint64{true: 1}
	switch field, mask := ruleset.Unmask(d); field {
	case ruleset.Mark:
		return space.V(uint64(p.Mark & mask))
	case ruleset.InIface, ruleset.InIndex:
		return ruleset.IfaceName(p.In).Lo
	case ruleset.OutIface, ruleset.OutIndex:
		return ruleset.IfaceName(p.Out).Lo
	case ruleset.Src4, ruleset.Src6:
		return ruleset.AddrValue(p.Src)
	case ruleset.Dst4, ruleset.Dst6:
		return ruleset.AddrValue(p.Dst)
	case ruleset.SrcMAC:
		return space.FromBytes(p.SrcMAC[:])
	}
	return space.V(map[space.Dim]uint64{
		ruleset.Version: flag[p.Src.Is6()], ruleset.Proto: uint64(p.Proto), ruleset.Ethernet: flag[p.In != "lo"],
		ruleset.SrcPort: uint64(p.SrcPort), ruleset.DstPort: uint64(p.DstPort), ruleset.TCPFlags: uint64(p.TCPFlags),
		ruleset.ICMPType: uint64(p.ICMPType), ruleset.ICMPCode: uint64(p.ICMPCode),
	}[d])
}

func holdsProbe(region space.Region, p lab.Probe) bool {
	return slices.ContainsFunc(region, func(box space.Box) bool {
		return !slices.ContainsFunc(box, func(t space.Term) bool { return !t.Set.Has(fieldOfProbe(p, t.Dim)) })
	})
}

// TestRegionsAgainstPackets makes a drop of each rule that is one Match. The kernel
// must drop just the packets in its region, of all that are aimed at any of them.
func TestRegionsAgainstPackets(t *testing.T) {
	const base = "table inet t {\nchain c {\ntype filter hook input priority 0\n%s\n}\n}\n"
	var rules []string
	for _, c := range ruleCases(t) {
		r, err := Statements(c.rule, ruleset.Inet)
		if err != nil {
			t.Fatal(err)
		}
		if len(r.Steps) == 1 && c.family == "inet" && !r.Conntrack && r.Verdict.Kind == ruleset.Continue && r.Map == nil {
			if _, exact := r.Steps[0].(ruleset.Match); exact {
				rules = append(rules, c.rule+" drop")
			}
		}
	}
	var probes []lab.Probe
	for _, rule := range rules {
		probes = append(probes, lab.Probes(24, mustParse(t, "rule", fmt.Sprintf(base, rule)))...)
	}
	probes = slices.DeleteFunc(probes, func(p lab.Probe) bool {
		hasPorts := p.Proto == ruleset.ProtoTCP || p.Proto == ruleset.ProtoUDP
		isICMP := p.Proto == ruleset.ProtoICMP && p.Src.Is4() || p.Proto == ruleset.ProtoICMPv6 && p.Src.Is6()
		return p.Hook != ruleset.Input || p.Fragment || p.Flow != lab.Fresh || !hasPorts && !isICMP
	})
	l := lab.New(t)
	judge := l.Judge(probes)
	unfiltered, err := judge.Send()
	if err != nil {
		t.Fatal(err)
	}
	dropped := 0
	for _, rule := range rules {
		text := fmt.Sprintf(base, rule)
		l.Feed("table inet t\nflush table inet t\n"+text, "nft", "-f", "-")
		outcomes, err := judge.Send()
		if err != nil {
			t.Fatal(err)
		}
		region := mustParse(t, "rule", text).Tables[0].Chains[0].Rules[0].Steps[0].(ruleset.Match).Region
		for i, p := range probes {
			if unfiltered[i].Verdict != lab.Accept {
				continue // routing refuses its addresses
			}
			if strings.HasPrefix(rule, "th ") && p.Proto != ruleset.ProtoTCP && p.Proto != ruleset.ProtoUDP {
				continue // it reads the checksum of ICMP
			}
			if outcomes[i].Verdict == lab.Drop {
				dropped++
			}
			if (outcomes[i].Verdict == lab.Drop) != holdsProbe(region, p) {
				t.Errorf("%s: the kernel gives %s to %s", rule, outcomes[i].Verdict, p)
				break
			}
		}
	}
	t.Logf("%d rules, %d probes, %d drops", len(rules), len(probes), dropped)
	if dropped == 0 {
		t.Error("no probe was dropped")
	}
}
