package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Comparison is all that changes between two rulesets. None of its lists is nil.
type Comparison struct {
	Schema int  `json:"schema"`
	Equal  bool `json:"equal"`
	// Complete is false if a budget ran out, so that there may be more.
	Complete bool `json:"complete"`
	// Differences change a verdict and Effects only what happens on the way. Both are certain.
	Differences []Difference `json:"differences"`
	Effects     []Difference `json:"effects"`
	Uncertain   []Difference `json:"uncertain"`
	// Doubts is what else stands in the way of a proof.
	Doubts []string `json:"doubts"`
	Notes  []string `json:"notes"`
}

// Difference is an engine.Divergence in words.
type Difference struct {
	Kind    string         `json:"kind"`
	Family  ruleset.Family `json:"family"`
	Hook    ruleset.Hook   `json:"hook"`
	Device  string         `json:"device,omitempty"`
	Region  Region         `json:"region"`
	Example *Packet        `json:"example"`
	Old     string         `json:"old"`
	New     string         `json:"new"`
	// OldRule and NewRule decide the example, or have the effects that differ for it.
	// OldRules and NewRules do so for the whole region.
	OldRule  *Rule   `json:"old_rule,omitempty"`
	NewRule  *Rule   `json:"new_rule,omitempty"`
	OldRules []*Rule `json:"old_rules"`
	NewRules []*Rule `json:"new_rules"`
	OldWay   Way     `json:"old_way"`
	NewWay   Way     `json:"new_way"`
}

const otherEffects = "other-effects"

var shiftNames = [...]string{
	engine.NewlyAccepted: "newly-accepted", engine.NewlyRefused: "newly-refused",
	engine.OtherVerdict: "other-verdict", engine.OtherEffects: otherEffects,
}

// NewComparison describes a result, which is not complete if its budget ran out.
func NewComparison(result *engine.Comparison, complete bool) *Comparison {
	c := &Comparison{
		Schema: Schema, Equal: complete && result.Equal(), Complete: complete,
		Differences: []Difference{}, Effects: []Difference{}, Uncertain: []Difference{}, Doubts: []string{}, Notes: []string{},
	}
	b := newBuilder()
	for _, d := range result.Divergences {
		list := &c.Differences
		if d.Uncertain {
			list = &c.Uncertain
		} else if d.Shift == engine.OtherEffects {
			list = &c.Effects
		}
		*list = append(*list, b.difference(d))
	}
	if ref := result.Reassembly; ref != nil {
		c.Doubt(NewRule(*ref).Place() + " turns on connection tracking, which reassembles fragments; the other side filters them one by one")
	}
	return c
}

// Doubt adds a reason why the rulesets are not proved equal.
func (c *Comparison) Doubt(reason string) { c.Equal, c.Doubts = false, append(c.Doubts, reason) }

// Differs reports whether some difference is certain.
func (c *Comparison) Differs() bool { return len(c.Differences)+len(c.Effects) > 0 }

func (b builder) difference(from engine.Divergence) Difference {
	d := Difference{
		Kind: shiftNames[from.Shift], Family: from.Family, Hook: from.Hook, Device: from.Device,
		Region: newRegion(from.Region, from.Family, from.Context), OldWay: b.way(from.Old), NewWay: b.way(from.New),
		OldRules: convert(from.OldRules, b.cite), NewRules: convert(from.NewRules, b.cite),
	}
	d.Example, d.Old, d.New = new(*d.OldWay.Example), d.OldWay.Verdict, d.NewWay.Verdict
	d.Example.Assumes = d.Example.Assumes || d.NewWay.Example.Assumes
	d.OldRule, d.NewRule = d.OldWay.Decider, d.NewWay.Decider
	if d.Kind == otherEffects {
		d.OldRule, d.NewRule = b.citeIfSet(from.OldEffect), b.citeIfSet(from.NewEffect)
	}
	return d
}

// WriteJSON writes the comparison as one JSON object.
func (c *Comparison) WriteJSON(w io.Writer) error { return writeObject(w, c) }

// maxDifferences bounds each sort of difference in text.
const maxDifferences = 10

// WriteText writes the comparison for a person.
func (c *Comparison) WriteText(w io.Writer, opt TextOptions) error {
	p := printer{color: opt.Color}
	var totals []string
	section := func(list []Difference, kind, color, label string) {
		list = slices.DeleteFunc(slices.Clone(list), func(d Difference) bool { return kind != "" && d.Kind != kind })
		for _, d := range list[:min(len(list), maxDifferences)] {
			p.difference(d, color, label)
		}
		if more := len(list) - maxDifferences; more > 0 {
			p.line(fmt.Sprintf("and %d more of this sort (--format json has them all)\n", more))
		}
		if len(list) > 0 {
			totals = append(totals, fmt.Sprintf("%d %s", len(list), label))
		}
	}
	section(c.Differences, shiftNames[engine.NewlyAccepted], red, "newly accepted")
	section(c.Differences, shiftNames[engine.NewlyRefused], yellow, "newly refused")
	section(c.Differences, shiftNames[engine.OtherVerdict], yellow, "with another verdict")
	section(c.Effects, "", cyan, "with other effects")
	section(c.Uncertain, "", cyan, "uncertain")
	for _, doubt := range c.Doubts {
		p.line(p.paint(cyan, "uncertain:"), " ", Escape(doubt))
	}
	p.notes(c.Notes)
	p.line(c.summary(totals))
	_, err := w.Write(p.out.Bytes())
	return err
}

func (c *Comparison) summary(totals []string) string {
	regions := count(len(c.Differences)+len(c.Effects)+len(c.Uncertain), "region") + ": " + strings.Join(totals, ", ")
	const budget = "the budget ran out (--budget raises it)"
	switch {
	case c.Equal:
		return "equal: every packet gets the same verdict and the same effects"
	case c.Differs() && !c.Complete:
		return "different in at least " + regions + "; " + budget
	case c.Differs():
		return "different in " + regions
	case !c.Complete:
		return "undecided: " + budget
	}
	return "undecided: no difference is certain, but what is not modelled exactly prevents a proof"
}

func (p *printer) difference(d Difference, color, label string) {
	where := " at " + string(d.Hook)
	if d.Family != ruleset.Inet {
		where = strings.TrimSpace(fmt.Sprintf("at %s %s %s", d.Family, d.Hook, d.Device))
		where = " " + where
	}
	change := "was " + d.Old + ", now " + d.New
	switch {
	case d.Kind == otherEffects:
		change = "the verdict stays"
	case d.Kind == shiftNames[engine.OtherVerdict]:
		change = "was " + d.OldWay.fullVerdict() + ", now " + d.NewWay.fullVerdict()
	}
	switch label {
	case "uncertain":
		change = "perhaps " + d.OldWay.fullVerdict() + " before and " + d.NewWay.fullVerdict() + " now"
		if d.Kind == otherEffects {
			change = "perhaps other effects"
		}
	case "with another verdict", "with other effects":
		label = strings.TrimPrefix(label, "with ")
	}
	p.line(p.paint(color, label+where+":"), " ", p.paint(bold, change))
	p.region(d.Region)
	p.line("  for example ", Escape(d.Example.String()))
	p.side("old", d.Kind, d.OldWay, d.OldRule, d.OldRules)
	p.side("new", d.Kind, d.NewWay, d.NewRule, d.NewRules)
	p.line()
}

func (p *printer) side(name, kind string, way Way, rule *Rule, all []*Rule) {
	var sentence string
	switch {
	case rule == nil && kind == otherEffects:
		sentence = "no such effect"
	case rule == nil:
		sentence = "accept, as no chain sees it"
	case kind == otherEffects:
		sentence = "runs " + rule.Place()
	default:
		sentence = way.Verdict + " by " + rule.where()
	}
	p.cite(name+": "+sentence+way.proviso(), rule)
	if others := slices.DeleteFunc(slices.Clone(all), func(r *Rule) bool { return r == rule }); len(others) > 0 {
		slices.SortStableFunc(others, func(a, b *Rule) int { return a.Line - b.Line })
		p.line("    for other packets: ", Escape(enumerate(others, "and", func(r *Rule) string {
			if rule == nil {
				return r.where()
			}
			return r.seenFrom(rule)
		})))
	}
}
