package spell

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var families = []ruleset.Family{ruleset.IP, ruleset.IP6, ruleset.Inet, ruleset.Bridge, ruleset.Netdev}

// eachRandom spells seeded random boxes, some of them in a context.
func eachRandom(t *testing.T, family ruleset.Family, rounds int, visit func(Scope, space.Box, []string)) {
	g := generator{rand.New(rand.NewPCG(1, 2)), family}
	for range rounds {
		scope := Scope{family, box(not(iface("")))}
		if context := g.match(); len(context) > 0 && g.IntN(3) == 0 {
			scope.Context, _ = scope.Context.Intersect(context[0])
		}
		for _, b := range g.boxes() {
			if !b.Overlaps(scope.Context) || !scope.Context.Overlaps(universe(family)) {
				continue
			}
			matches, err := scope.Box(b)
			if err != nil {
				t.Fatalf("%s %v: %v", family, b, err)
			}
			visit(scope, b, matches)
		}
	}
}

func chainOf(family ruleset.Family, matches []string) string {
	return fmt.Sprintf("table %s t {\nchain c {\n%s accept\n}\n}\n", family, strings.Join(matches, " accept\n"))
}

func TestRandomBoxesReadBack(t *testing.T) {
	for _, family := range families {
		eachRandom(t, family, 1000, func(scope Scope, b space.Box, matches []string) {
			if onLinkLayer(family) && strings.Contains(join(matches...), "frag frag-off") {
				return // The parser leaves extension headers opaque there.
			}
			rs, err := parse.Inputs([]parse.Input{{Name: "t", Data: []byte(chainOf(family, matches))}}, parse.Options{})
			if err != nil {
				t.Fatalf("%q: %v", matches, err)
			}
			within := space.Region{universe(family)}.Intersect(space.Region{scope.Context})
			// No packet has an extension header for its protocol and yet none in front.
			impossible := space.Where(ruleset.Is(ruleset.ExtHeader, 0), space.Term{Dim: ruleset.Proto, Set: ruleset.ExtHeaders()})
			within, _ = within.Subtract(impossible, 1<<20)
			// Scope.Box may add these packets, but never lose them.
			if misread := ruleset.Is(ruleset.Fragment, ruleset.LaterMisread); !b.Overlaps(box(misread)) {
				within = within.Intersect(space.Where(not(misread)))
			}
			var got space.Region
			for _, rule := range rs.Tables[0].Chains[0].Rules {
				region := stagesOf(rule.Steps)[0].region.Intersect(within)
				if !rule.Exact() || slices.ContainsFunc(region, got.Overlaps) {
					t.Fatalf("%s: %q is not exact, or not disjoint in %q", family, rule.Text, matches)
				}
				got = append(got, region...)
			}
			want := space.Region{b}.Intersect(within)
			missing, _ := want.Subtract(got, 1<<20)
			extra, _ := got.Subtract(want, 1<<20)
			if len(missing)+len(extra) > 0 {
				t.Fatalf("%s: %q in %v\nlacks %v\nadds %v", family, matches, scope.Context, missing, extra)
			}
		})
	}
}

func TestRandomBoxesLoad(t *testing.T) {
	l := lab.New(t)
	for _, family := range families {
		var all []string
		eachRandom(t, family, 200, func(_ Scope, _ space.Box, matches []string) { all = append(all, matches...) })
		if family == ruleset.Bridge || family == ruleset.Netdev {
			// Not every kernel tracks connections there.
			all = slices.DeleteFunc(all, func(match string) bool { return strings.Contains(" "+match, " ct ") })
		}
		// In a user namespace one transaction holds only a few hundred rules.
		for batch := range slices.Chunk(all, 100) {
			l.Load(lab.Rules{Backend: ruleset.Nftables, Text: chainOf(family, batch)})
		}
	}
}

// nft before 1.1 loads two neighbouring "!=" tests as one, and lists them as two.
func TestNegatedPortsStayTwoTests(t *testing.T) {
	b := box(tcp, readable, not(ruleset.Is(ruleset.SrcPort, 1)), not(ruleset.Is(ruleset.DstPort, 2)))
	matches, err := Scope{Family: ruleset.IP}.Box(b)
	if err != nil {
		t.Fatal(err)
	}
	code := lab.New(t).Feed(chainOf(ruleset.IP, matches), "nft", "--debug=netlink", "-f", "-")
	if strings.Count(code, "payload load 2b") != 2 {
		t.Errorf("%q is loaded as\n%s", matches, code)
	}
}
