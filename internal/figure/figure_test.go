package figure

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// draw takes nft matches: the rule's, then those of its causes.
func draw(t *testing.T, matches ...string) *Figure {
	t.Helper()
	text := "table inet t {\nchain c {\n" + strings.Join(matches, " accept\n") + " accept\n}\n}\n"
	rs, err := parse.Inputs([]parse.Input{{Data: []byte(text)}}, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var shapes []Shape
	for _, rule := range rs.Tables[0].Chains[0].Rules {
		shapes = append(shapes, Shape{Label: "rule", Match: MatchOf(rule)})
	}
	return Draw(shapes[0], shapes[1:])
}

func rects(m Mark) (list []Rect) {
	for part := range strings.SplitSeq(m.Path, "z") {
		var r Rect
		if _, err := fmt.Sscanf(part, "M%d %dh%dv%d", &r.X, &r.Y, &r.W, &r.H); err == nil {
			list = append(list, r)
		}
	}
	return list
}

func axes(f *Figure) string {
	spell := func(name Text, ticks []Text) string {
		var words []string
		for _, tick := range ticks {
			words = append(words, tick.Words)
		}
		return name.Words + ": " + strings.Join(words, " | ")
	}
	if f.Y.Words == "" {
		return spell(f.X, slices.Concat(f.Slanted, f.Centred))
	}
	return spell(f.X, slices.Concat(f.Slanted, f.Centred)) + "; " + spell(f.Y, f.Ticks)
}

func TestAxes(t *testing.T) {
	for want, matches := range map[string][]string{
		"source address: 10.0.0.0 | 10.1.2.3 | 10.255.255.255; destination port: 80 | 443": {"ip saddr 10.1.2.3 tcp dport 80", "ip saddr 10.0.0.0/8 tcp dport { 80, 443 }"},
		"destination port: 1 | 22 | 1023":                                                  {"ip saddr 10.0.0.1 tcp dport 22", "ip saddr 10.0.0.1 tcp dport 1-1023"},
		"destination port: 22":                                                             {"tcp dport 22", "tcp dport 22"},
		"destination port: 23; protocol: tcp | other":                                      {"tcp dport 23", ""},
		"destination port: 53; protocol: udp | tcp | other":                                {"udp dport 53", "meta l4proto tcp"},
		"source address: any":                                                              {"", ""},
		"input interface: eth0 | other eth* | other":                                       {`iifname "eth0"`, `iifname "eth*"`},
		"connection state: related | established | invalid, new, untracked":                {"ct state related", "ct state established,related"},
		"TCP flags: syn !ack | ack syn | !syn":                                             {"tcp flags & (syn|ack) == syn", "tcp flags & syn == syn"},
		"mark & 0xf0: 0x10":                                                                {"meta mark & 0xf0 == 0x10", ""},
		"source address: 2001:db8:: | 2001:db8::1 | 2001:db8:…:ffff":                       {"ip6 saddr 2001:db8::1", "ip6 saddr 2001:db8::/32"},
		"IP version: IPv6 | IPv4":                                                          {"", "meta nfproto ipv4", "meta nfproto ipv6"},
		// The field in which the causes share the rule out comes before those in which they are only wider.
		"source address: 10.0.0.1; source port: 1 | 2": {"ip saddr 10.0.0.1 ip daddr 10.0.0.2 tcp sport 1-2", "tcp sport 1", "tcp sport 2"},
	} {
		if diff := cmp.Diff(want, axes(draw(t, matches...))); diff != "" {
			t.Errorf("%q (-want +got):\n%s", matches, diff)
		}
	}
}

func TestCaptionOwnsUp(t *testing.T) {
	var many []string
	for i := range 1000 {
		many = append(many, fmt.Sprint(2*i+1))
	}
	list := "tcp dport { " + strings.Join(many, ", ") + " }"
	for want, matches := range map[string][]string{
		"also at play: destination port.": {"meta l4proto tcp", "ip saddr 10.0.0.1", "ip daddr 10.0.0.1", "tcp dport 1"},
		"conditions cannot be drawn":      {"tcp dport 22 meta skuid 0", "tcp dport 22"},
		"Only a part":                     {"tcp dport 1501", list},
	} {
		if got := draw(t, matches...).Caption; !strings.Contains(got, want) {
			t.Errorf("want %q in %q", want, got)
		}
	}
	if got := axes(draw(t, "tcp dport { 1501, 1777 }", list)); got != "destination port: 1501 | 1777" {
		t.Errorf("a long list is thinned to %s", got)
	}
	if draw(t, "tcp dport 1 tcp dport 2") != nil {
		t.Error("a rule that no packet fits has a figure")
	}
}

func TestCausesThatLookAlikeAreOneMark(t *testing.T) {
	f := draw(t, "ip saddr 10.0.0.1 tcp dport 22", "meta skuid 1", "meta skuid 2", "meta skuid 3")
	if len(f.Marks) != 2 || f.Marks[0].Label.Words != "rule (+2)" {
		t.Errorf("got %+v", f.Marks)
	}
}

// The picture must not lie: the rule is inside a cause on the page exactly if it is in fact.
func TestContainmentIsKept(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	box := func() space.Box {
		var terms []space.Term
		for _, dim := range []space.Dim{ruleset.Src4, ruleset.DstPort} {
			lo := uint64(1) << random.IntN(4) >> 1
			terms = append(terms, space.Term{Dim: dim, Set: space.Range(lo, min(lo+random.Uint64N(4)<<(15*random.IntN(3)), space.Ones(dim.Width()).Low))})
		}
		b, _ := space.NewBox(terms...)
		return b
	}
	for range 2000 {
		boxes := []space.Box{box(), box(), box()}
		shape := func(i int) Shape { return Shape{Class: fmt.Sprint(i), Match: Match{Region: space.Region{boxes[i]}}} }
		f := Draw(shape(2), []Shape{shape(0), shape(1)})
		rule := rects(f.Marks[2])[0]
		if rule.W < 10 || rule.H < 10 {
			t.Fatalf("%v: the rule is only %v", boxes, rule)
		}
		for i := range 2 {
			cause := rects(f.Marks[i])[0]
			if f.Y.Words == "" {
				cause.Y = rule.Y
			}
			if (cause.overlap(rule) == rule.W*rule.H) != boxes[i].Contains(boxes[2]) || f.Y.Words != "" && (cause.overlap(rule) > 0) != boxes[i].Overlaps(boxes[2]) {
				t.Fatalf("%v: cause %d is drawn as %v and the rule as %v", boxes, i, cause, rule)
			}
		}
	}
}
