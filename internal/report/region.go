package report

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Region is some packets in the words of nft: those that match All and one of Any.
type Region struct {
	All string   `json:"all"`
	Any []string `json:"any"`
}

// The lengths at which text cuts a region short.
const (
	maxAlternatives = 6
	maxSetItems     = 6
)

// newRegion leaves out what holds for all of context.
func newRegion(boxes space.Region, family ruleset.Family, context space.Box) Region {
	shared := sharedTerms(boxes)
	all := matchesOf(shared, family, context)
	if len(all) != 1 {
		shared, all = nil, []string{""}
	}
	r := Region{All: all[0], Any: []string{}}
	if len(boxes) > 1 || shared == nil {
		context, _ = context.Intersect(shared)
		for _, box := range boxes {
			r.Any = append(r.Any, matchesOf(box, family, context)...)
		}
	}
	switch {
	case slices.Contains(r.Any, ""):
		r.Any = []string{}
	case len(r.Any) == 1:
		r.All, r.Any = strings.TrimSpace(r.All+" "+r.Any[0]), []string{}
	}
	return r
}

// sharedTerms is the terms of some box that hold for all.
func sharedTerms(boxes space.Region) (shared space.Box) {
	for _, t := range boxes[0] {
		widest := slices.MaxFunc(boxes, func(a, b space.Box) int { return cmp.Compare(a.Get(t.Dim).Size(), b.Get(t.Dim).Size()) }).Get(t.Dim)
		if !slices.ContainsFunc(boxes, func(b space.Box) bool { return !widest.Contains(b.Get(t.Dim)) }) {
			shared = shared.With(t.Dim, widest)
		}
	}
	return shared
}

// matchesOf spells a box. Fields that nft cannot test follow in brackets.
func matchesOf(box space.Box, family ruleset.Family, context space.Box) []string {
	scope := spell.Scope{Family: family, Context: context}
	matches, err := scope.Box(box)
	var rest []string
	for _, t := range slices.Backward(box) {
		if err == nil {
			break
		}
		// A term is to blame if it cannot be spelled with the fields before it, which it may imply.
		before := box.Without(func(d space.Dim) bool { return d >= t.Dim })
		if _, alone := scope.Box(box.Without(func(d space.Dim) bool {
			return d > t.Dim || d < t.Dim && d != ruleset.Version && d != ruleset.Proto
		})); alone != nil || t.Dim == ruleset.Ethernet && len(before) > 0 {
			box, rest = box.With(t.Dim, t.Dim.All()), append(rest, "("+looseWords(t)+")")
			matches, err = scope.Box(box)
		}
	}
	if err != nil {
		matches = []string{"(" + err.Error() + ")"}
	}
	return convert(matches, func(m string) string { return validText(strings.TrimSpace(m + " " + strings.Join(rest, " "))) })
}

func looseWords(t space.Term) string {
	names := func(set space.Set) string {
		return strings.Join(convert(set, func(i space.Interval) string {
			name := ruleset.IfaceOf(i.Lo)
			switch {
			case i == ruleset.IfaceName(""):
				return "none"
			case i == ruleset.IfaceName(name):
				return quote(name)
			case i == ruleset.IfacePrefix(name):
				return quote(name + "*")
			}
			return quote(name) + " to " + quote(ruleset.IfaceOf(i.Hi))
		}), ", ")
	}
	switch label := map[space.Dim]string{ruleset.InIface: "input", ruleset.OutIface: "output"}[t.Dim]; {
	case label != "" && 2*t.Set.Size() > t.Dim.All().Size():
		return label + " interface other than " + names(t.Dim.All().Subtract(t.Set))
	case label != "":
		return label + " interface " + names(t.Set)
	case t.Dim == ruleset.Ethernet && t.Set.Has(space.V(0)):
		return "not from Ethernet"
	case t.Dim == ruleset.Ethernet:
		return "from Ethernet"
	case t.Dim == ruleset.Fragment && t.Set.Has(space.V(ruleset.Whole)):
		return "no later fragment"
	case t.Dim == ruleset.Fragment:
		return "a later fragment"
	}
	return "some transport headers"
}

var anonymousSet = regexp.MustCompile(`\{ [^{}]* \}`)

func shortenSets(match string) string {
	return anonymousSet.ReplaceAllStringFunc(match, func(set string) string {
		items := strings.Split(set, ", ")
		if len(items) <= maxSetItems {
			return set
		}
		return fmt.Sprintf("%s, and %d more }", strings.Join(items[:maxSetItems-2], ", "), len(items)-maxSetItems+2)
	})
}

func (p *printer) region(r Region) {
	indent := "    "
	switch {
	case len(r.Any) == 0 && r.All == "":
		p.line(indent, "all packets")
	case len(r.Any) == 0:
		p.line(indent, Escape(shortenSets(r.All)))
	case r.All != "":
		p.line(indent, Escape(shortenSets(r.All)), ", with one of")
		indent += "  "
	}
	for i, match := range r.Any {
		if i == maxAlternatives-1 && len(r.Any) > maxAlternatives {
			p.line(indent, fmt.Sprintf("and %d more (--format json has them all)", len(r.Any)-i))
			break
		}
		p.line(indent, Escape(shortenSets(match)))
	}
}
