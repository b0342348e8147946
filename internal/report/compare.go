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
	// OldEdit and NewEdit are the last rules on the example's ways that the other side lacks.
	OldEdit *Rule `json:"old_edit,omitempty"`
	NewEdit *Rule `json:"new_edit,omitempty"`
	OldWay  Way   `json:"old_way"`
	NewWay  Way   `json:"new_way"`
	// oldSetting and newSetting say what a differing effect owes to its base chain.
	oldSetting, newSetting string
}

const (
	otherEffects = "other-effects"
	uncertain    = "uncertain"
)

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
		OldEdit: b.citeIfSet(from.OldEdit), NewEdit: b.citeIfSet(from.NewEdit),
	}
	d.Example, d.Old, d.New = new(*d.OldWay.Example), d.OldWay.Verdict, d.NewWay.Verdict
	d.Example.Assumes = d.Example.Assumes || d.NewWay.Example.Assumes
	d.OldRule, d.NewRule = d.OldWay.Decider, d.NewWay.Decider
	if d.Kind == otherEffects {
		d.OldRule, d.NewRule = b.citeIfSet(from.OldEffect), b.citeIfSet(from.NewEffect)
		d.oldSetting, d.newSetting = setting(from.Old, from.OldEffect), setting(from.New, from.NewEffect)
	}
	return d
}

// setting names the kinds of base chain in which an effect does more than in others.
func setting(way engine.Way, effect *engine.Ref) string {
	const conntrackPriority = -200
	at := slices.IndexFunc(way.Steps, func(s engine.Step) bool { return effect != nil && s.Ref == *effect })
	if at < 0 {
		return ""
	}
	switch base := way.Steps[at].Base.Base; {
	case base.Type == "route":
		return ", in a route chain, which routes a changed packet anew"
	case base.Priority < conntrackPriority && base.Type != "nat" && effect.Table.Family != ruleset.Bridge &&
		(base.Hook == ruleset.Prerouting || base.Hook == ruleset.Output):
		return ", ahead of connection tracking"
	}
	return ""
}

// WriteJSON writes the comparison as one JSON object.
func (c *Comparison) WriteJSON(w io.Writer) error { return writeObject(w, c) }

// maxDifferences bounds each sort of difference in text.
const maxDifferences = 10

// WriteText writes the comparison for a person.
func (c *Comparison) WriteText(w io.Writer, opt TextOptions) error {
	p := answer{printer: printer{color: opt.Color}}
	var totals []string
	section := func(list []Difference, color, label string) {
		for _, d := range list[:min(len(list), maxDifferences)] {
			p.difference(d, color, label == uncertain)
		}
		if more := len(list) - maxDifferences; more > 0 {
			p.line(fmt.Sprintf("and %d more of this sort (--format json has them all)\n", more))
		}
		if len(list) > 0 {
			totals = append(totals, fmt.Sprintf("%d %s", len(list), label))
		}
	}
	shifted := func(shift engine.Shift) []Difference {
		return slices.DeleteFunc(slices.Clone(c.Differences), func(d Difference) bool { return d.Kind != shiftNames[shift] })
	}
	section(shifted(engine.NewlyAccepted), red, "newly accepted")
	section(shifted(engine.NewlyRefused), yellow, "newly refused")
	section(shifted(engine.OtherVerdict), yellow, "with another verdict")
	section(c.Effects, cyan, "with other effects only")
	section(c.Uncertain, cyan, uncertain)
	p.legend()
	for _, doubt := range c.Doubts {
		p.line(p.paint(cyan, uncertain+":"), " ", Escape(doubt))
	}
	return p.finish(w, c.Notes, c.summary(totals))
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

func (p *answer) difference(d Difference, color string, uncertain bool) {
	heading := strings.ReplaceAll(d.Kind, "-", " ") + " at "
	if uncertain {
		heading = "uncertain: perhaps " + heading
	}
	if d.Family != ruleset.Inet {
		heading += string(d.Family) + " "
	}
	heading += strings.TrimSpace(string(d.Hook)+" "+d.Device) + ":"
	if d.Kind == shiftNames[engine.OtherVerdict] {
		heading += " was " + d.OldWay.fullVerdict() + ", now " + d.NewWay.fullVerdict()
	}
	p.line(p.paint(color, heading))
	p.region(d.Region)
	p.line("  for example ", Escape(d.Example.String()))
	p.side("old", d.Kind, d.oldSetting, d.OldWay, d.OldRule, d.OldEdit, d.OldRules)
	p.side("new", d.Kind, d.newSetting, d.NewWay, d.NewRule, d.NewEdit, d.NewRules)
	p.line()
}

func (p *answer) side(name, kind, setting string, way Way, rule, edit *Rule, all []*Rule) {
	switch {
	case kind != otherEffects:
		p.cite(name+": "+way.decision()+p.proviso(way, rule), rule)
	case rule != nil:
		p.cite(name+": runs "+rule.Place()+setting, rule)
	default:
		p.cite(name+": no such effect", nil)
	}
	here := func(r *Rule) string {
		if rule == nil {
			return r.where()
		}
		return r.seenFrom(rule)
	}
	if others := slices.DeleteFunc(slices.Clone(all), func(r *Rule) bool { return r == rule }); len(others) > 0 {
		slices.SortStableFunc(others, func(a, b *Rule) int { return a.Line - b.Line })
		p.line("    elsewhere in the region: ", Escape(enumerate(others, "and", here)))
	}
	if edit != nil && edit != rule {
		p.cite("  on its way it meets "+here(edit)+", which the other side lacks", edit)
	}
}
