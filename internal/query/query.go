// Package query turns a person's description of packets into a region.
package query

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Query describes packets at a hook.
type Query struct {
	Hook ruleset.Hook
	// Family may be empty.
	Family ruleset.Family
	// Values has the text of some Fields, by their names.
	Values map[string]string
}

// Field is a part of a packet that a query can give. Its name is that of a flag.
type Field struct {
	Name, Usage string
	// parse reads one item of a list. The region carries its implied conditions.
	parse func(item string) (space.Region, error)
}

// Fields is all that a query can give.
var Fields = []Field{
	{Name: "proto", Usage: "the transport `protocol`", parse: protocol},
	{Name: "src", Usage: "the source `address`, prefix or range", parse: address(ruleset.Src4, ruleset.Src6)},
	{Name: "dst", Usage: "the destination `address`, prefix or range", parse: address(ruleset.Dst4, ruleset.Dst6)},
	{Name: "sport", Usage: "the source `port`", parse: port(ruleset.SrcPort)},
	{Name: "dport", Usage: "the destination `port`", parse: port(ruleset.DstPort)},
	{Name: "iif", Usage: "the input `interface`, or a prefix such as eth*", parse: iface(ruleset.InIface)},
	{Name: "oif", Usage: "the output `interface`, or a prefix", parse: iface(ruleset.OutIface)},
	{Name: "state", Usage: "the connection `state` (default new)", parse: state},
	{Name: "icmp-type", Usage: "the ICMP or ICMPv6 `type`", parse: icmp(ruleset.ICMPType, "ICMP type", vocab.ICMPTypes, vocab.ICMPv6Types)},
	{Name: "icmp-code", Usage: "the ICMP or ICMPv6 `code`", parse: icmp(ruleset.ICMPCode, "ICMP code", vocab.ICMPCodes, vocab.ICMPv6Codes)},
	{Name: "tcp-flags", Usage: "the TCP `flags` that are set, or none (default syn if the state is new)", parse: tcpFlags},
	{Name: "mark", Usage: "the packet `mark`", parse: mark},
	{Name: "ct-mark", Usage: "the connection `mark`", parse: connMark},
	{Name: "src-mac", Usage: "the source MAC `address`", parse: mac},
	{Name: "dnat", Usage: "whether the connection has had DNAT: `yes|no`", parse: status(ruleset.DNAT)},
	{Name: "snat", Usage: "whether the connection has had SNAT: `yes|no`", parse: status(ruleset.SNAT)},
	{Name: "fragment", Usage: "whether it is a later fragment: `yes|no` (default no)", parse: fragment},
	{Name: "ext-header", Usage: "whether IPv6 extension headers come first: `yes|no` (default no)", parse: extHeader},
}

// given is a field with the packets that its value allows.
type given struct {
	flag   string
	region space.Region
}

// Packets is the packets that the query describes, as disjoint boxes. There is at least one.
func (q Query) Packets() (space.Region, error) {
	all := q.setting()
	packets, _ := intersect(all)
	for _, field := range Fields {
		text := strings.TrimSpace(q.Values[field.Name])
		if q.leavesOpen(field.Name, text, packets) {
			continue
		}
		region, err := field.read(text)
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", field.Name, err)
		}
		all = append(all, given{fmt.Sprintf("--%s %s", field.Name, text), region})
		if packets, err = intersect(all); err != nil {
			return nil, err
		}
	}
	return q.usual(packets), nil
}

// leavesOpen also holds for the values by which an example says that it has no such field.
func (q Query) leavesOpen(name, text string, packets space.Region) bool {
	_, isGiven := q.Values[name]
	switch {
	case name == "iif" && isGiven && text == "" && q.Hook == ruleset.Postrouting:
		return false
	case (name == "sport" || name == "dport") && text == "0":
		return isYes(q.Values["fragment"]) || len(packets.Intersect(withPorts)) == 0
	}
	return text == "" || text == "any"
}

func (f Field) read(text string) (region space.Region, err error) {
	items := strings.Split(text, ",")
	if f.Name == "tcp-flags" {
		items = []string{text}
	}
	for _, item := range items {
		if item = strings.TrimSpace(item); item == "" && len(items) > 1 {
			return nil, errors.New("an item of the list is empty")
		}
		part, err := f.parse(item)
		if err != nil {
			return nil, err
		}
		part, _ = part.Subtract(region, math.MaxInt)
		region = append(region, part...).Merge()
	}
	return region, nil
}

// setting is what the hook and the family say about the packets.
func (q Query) setting() []given {
	none := space.Set{ruleset.IfaceName("")}
	var hook []space.Term
	switch q.Hook {
	case ruleset.Input, ruleset.Prerouting:
		hook = []space.Term{{Dim: ruleset.OutIface, Set: none}}
	case ruleset.Output:
		hook = []space.Term{{Dim: ruleset.InIface, Set: none}, ruleset.Is(ruleset.Ethernet, 0)}
	}
	all := []given{{"--hook " + string(q.Hook), space.Where(hook...)}}
	if q.Family == ruleset.Bridge || q.Family == ruleset.ARP {
		// The model lets frames of these families have any interfaces.
		all[0].region = space.Region{nil}
	}
	if version := slices.Index([]ruleset.Family{ruleset.IPv4: ruleset.IP, ruleset.IPv6: ruleset.IP6}, q.Family); version >= 0 {
		all = append(all, given{"--family " + string(q.Family), space.Where(ruleset.Is(ruleset.Version, uint64(version)))})
	}
	return all
}

// intersect names the flag that the last one contradicts, if no packet is left.
func intersect(all []given) (space.Region, error) {
	last := all[len(all)-1]
	packets := last.region
	var with []string
	for _, g := range all[:len(all)-1] {
		if len(g.region.Intersect(last.region)) == 0 {
			return nil, fmt.Errorf("no packet has both %s and %s", g.flag, last.flag)
		}
		packets, with = packets.Intersect(g.region), append(with, g.flag)
	}
	if len(packets) == 0 {
		return nil, fmt.Errorf("no packet has %s together with %s", last.flag, strings.Join(with, " "))
	}
	return packets, nil
}

// usual applies the defaults, each as far as the given fields allow it. That for TCP flags
// and that for extension headers mean nothing to other packets, so all get them.
func (q Query) usual(packets space.Region) space.Region {
	prefer := func(name string, term space.Term) {
		if narrowed := packets.Intersect(space.Where(term)); q.Values[name] == "" && len(narrowed) > 0 {
			packets = narrowed
		}
	}
	icmpOnly := !slices.ContainsFunc(packets, func(b space.Box) bool { return !icmps.Contains(b.Get(ruleset.Proto)) })
	if fitting := packets.Intersect(ownICMP); icmpOnly && len(fitting) > 0 {
		packets = fitting
	}
	isNew := ruleset.Is(ruleset.State, ruleset.StateNew)
	prefer("state", isNew)
	prefer("fragment", whole)
	prefer("ext-header", ruleset.Is(ruleset.ExtHeader, 0))
	if q.Values["sport"]+q.Values["dport"] != "" {
		prefer("proto", ruleset.Is(ruleset.Proto, ruleset.ProtoTCP, ruleset.ProtoUDP))
	}
	if packets[0].Get(ruleset.State).Equal(isNew.Set) {
		prefer("tcp-flags", ruleset.Is(ruleset.TCPFlags, tcpSYN))
	}
	return packets
}
