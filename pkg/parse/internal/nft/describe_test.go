package nft

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var fieldNames = map[space.Dim]string{
	ruleset.Version: "v", ruleset.Proto: "proto", ruleset.ExtHeader: "ext", ruleset.InIface: "in", ruleset.OutIface: "out",
	ruleset.InIndex: "iif", ruleset.OutIndex: "oif", ruleset.Ethernet: "eth", ruleset.SrcMAC: "mac", ruleset.State: "state",
	ruleset.DNAT: "dnat", ruleset.SNAT: "snat", ruleset.ConnMark: "ctmark", ruleset.Mark: "mark", ruleset.Src4: "src",
	ruleset.Dst4: "dst", ruleset.Src6: "src", ruleset.Dst6: "dst", ruleset.Fragment: "frag", ruleset.SrcPort: "sport",
	ruleset.DstPort: "dport", ruleset.ICMPType: "type", ruleset.ICMPCode: "code", ruleset.TCPFlags: "flags",
}

func describeField(d space.Dim) string {
	if field, mask := ruleset.Unmask(d); field != d {
		return fmt.Sprintf("%s&%#x", fieldNames[field], mask)
	}
	return fieldNames[d]
}

func describeInterval(d space.Dim, i space.Interval) string {
	switch d {
	case ruleset.Src4, ruleset.Dst4:
		return ipv4Type.spell(i)
	case ruleset.Src6, ruleset.Dst6:
		return ipv6Type.spell(i)
	case ruleset.InIface, ruleset.OutIface, ruleset.InIndex, ruleset.OutIndex:
		switch name := ruleset.IfaceOf(i.Lo); i {
		case ruleset.IfaceName(name):
			return `"` + name + `"`
		case ruleset.IfacePrefix(name):
			return `"` + name + `"...`
		}
		return fmt.Sprintf("%x", i)
	}
	return numberType.spell(i)
}

// describeTerm writes a set that holds both ends of its field by what it lacks,
// and TCP flags as a mask if they are one.
func describeTerm(t space.Term) string {
	switch {
	case t.Dim == ruleset.Fragment && t.Set.Equal(isReadable.Set):
		return "readable"
	case t.Dim == ruleset.Version && len(t.Set) == 1 && t.Set[0].Lo == t.Set[0].Hi:
		return [...]string{"v4", "v6", "not-ip"}[t.Set[0].Lo.Low]
	}
	op, set := "=", t.Set
	if rest := t.Dim.All().Subtract(set); t.Dim.Width() > 3 && rest.Size() < set.Size() {
		op, set = "!=", rest
	}
	if t.Dim == ruleset.TCPFlags && len(set) > 1 {
		lowest := set[0].Lo.Low
		mask := ^(lowest ^ set[len(set)-1].Hi.Low) & 0xff
		s := subject{sel: selectors["tcp"]["flags"], mask: space.V(mask)}
		if masked, _ := s.term(space.Of(lowest)); masked.Set.Equal(set) {
			return fmt.Sprintf("flags&%d%s%d", mask, op, lowest)
		}
	}
	var values []string
	for _, i := range set {
		values = append(values, describeInterval(t.Dim, i))
	}
	return describeField(t.Dim) + op + strings.Join(values, ",")
}

func describeRegion(region space.Region) string {
	var boxes []string
	for _, box := range region {
		var terms []string
		for _, t := range box {
			terms = append(terms, describeTerm(t))
		}
		boxes = append(boxes, "["+strings.Join(terms, " ")+"]")
	}
	if slices.Sort(boxes); boxes == nil {
		return "never"
	}
	return strings.Join(boxes, "|")
}

func describeStep(step ruleset.Step) string {
	switch s := step.(type) {
	case ruleset.Match:
		return describeRegion(s.Region)
	case ruleset.Opaque:
		if s.Negated {
			return "not(" + s.Key + ")"
		}
		return "if(" + s.Key + ")"
	case ruleset.Lookup:
		return describeStep(s.Opaque) + "now" + describeRegion(s.Members)
	}
	e := step.(ruleset.Effect)
	text := [...]string{"do", "change", "anything"}[e.Reach] + "(" + e.Key + ")"
	if e.Stateful {
		text += "?"
	}
	for _, w := range e.Writes {
		if text += " " + describeField(w.Field) + ":="; w.Known {
			text += fmt.Sprint(w.Value)
		} else {
			text += "any"
		}
	}
	return text
}

func describeVerdict(v ruleset.Verdict) string {
	if v.Key != "" {
		return v.Key
	}
	return strings.TrimSpace(v.Kind.String() + " " + v.Target)
}

// describe writes the meaning of a rule on one line.
func describe(r *ruleset.Rule) string {
	var parts []string
	for _, step := range r.Steps {
		parts = append(parts, describeStep(step))
	}
	if r.Map != nil {
		var cases []string
		for _, c := range r.Map.Cases {
			unknown := ""
			if c.Opaque != "" {
				unknown = "?"
			}
			cases = append(cases, describeRegion(c.Region)+unknown+" "+describeVerdict(c.Verdict))
		}
		slices.Sort(cases)
		parts = append(parts, "map"+r.Map.Name+"{"+strings.Join(cases, "; ")+"}")
	} else if r.Verdict.Kind != ruleset.Continue {
		parts = append(parts, describeVerdict(r.Verdict))
	}
	return strings.Join(parts, " ")
}

// describeAll writes a line for each table, chain and rule.
func describeAll(rs *ruleset.Ruleset, rule func(*ruleset.Rule) string) string {
	var lines []string
	for _, t := range rs.Tables {
		lines = append(lines, fmt.Sprint("table ", t.Family, " ", t.Name))
		if t.Dormant {
			lines = append(lines, "dormant")
		}
		for _, c := range t.Chains {
			if b := c.Base; b != nil {
				lines = append(lines, fmt.Sprintln("chain", c.Name, b.Type, b.Hook, b.Priority, b.Policy, strings.Join(b.Devices, ",")))
			} else {
				lines = append(lines, "chain "+c.Name)
			}
			for _, r := range c.Rules {
				lines = append(lines, rule(r))
			}
		}
	}
	return trimLines(strings.Join(lines, "\n"))
}

func trimLines(text string) string {
	var lines []string
	for l := range strings.Lines(text) {
		if l = strings.TrimSpace(l); l != "" {
			lines = append(lines, l)
		}
	}
	return strings.Join(lines, "\n")
}

func readFile(path string) (string, error) {
	data, err := os.ReadFile(path)
	return string(data), err
}

func parse(name, text string, dirs ...string) (*ruleset.Ruleset, error) {
	p := NewParser(Config{IncludeDirs: dirs, Read: readFile})
	if err := p.Parse(name, text, false); err != nil {
		return nil, err
	}
	return p.Finish()
}

func mustParse(t testing.TB, name, text string) *ruleset.Ruleset {
	t.Helper()
	rs, err := parse(name, text)
	if err != nil {
		t.Fatal(err)
	}
	return rs
}
