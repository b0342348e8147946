package report

import (
	"slices"

	"example.com/mirage-agent/internal/figure"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Bounds on the work for one figure.
const (
	maxEarlier = 3
	maxPieces  = 64
)

// Figure is nil if the finding is not about packets. It is drawn only when the
// template asks, so that one at a time is in memory.
func (c *card) Figure() *figure.Figure {
	own := c.listing.find(c.Rule)
	if !c.drawn || own.rule == nil || c.Kind == engine.StaleIgnore {
		return nil
	}
	causes := slices.Clone(c.shownCauses())
	for _, cause := range c.Causes {
		if !slices.Contains(causes, cause) {
			causes = append(causes, cause)
		}
	}
	var shapes []figure.Shape
	hidesJumps := false
	for _, cause := range causes {
		shape := c.shape(cause)
		if c.Kind != engine.Unmatchable && cause.chainKey() != c.Rule.chainKey() && !c.throughJumps(&shape, own, cause) {
			hidesJumps = hidesJumps || cause.Position != 0
		}
		shapes = append(shapes, shape)
	}
	if c.Kind == engine.Redundant && len(shapes) > 0 {
		shapes = append(shapes, c.earlier(own, shapes)...)
	}
	f := figure.Draw(figure.Shape{Label: "this " + c.Rule.noun(), Class: "this", Match: own.packets()}, shapes)
	if f != nil && hidesJumps {
		f.Caption += " The jumps between the chains are not drawn."
	}
	return f
}

func (r *row) packets() figure.Match {
	if r.match == nil {
		r.match = new(figure.MatchOf(r.rule))
	}
	return *r.match
}

func (r *row) meets(region space.Region) bool {
	return slices.ContainsFunc(region, r.packets().Region.Overlaps)
}

func (c *card) shape(cause *Rule) figure.Shape {
	name := cause.seenFrom(c.Rule)
	if cause.Position == 0 {
		name = cause.Chain + " policy"
	}
	class := "other"
	switch cause.Verdict {
	case "accept":
		class = "pass"
	case "drop", "reject":
		class = "stop"
	}
	return figure.Shape{Label: Escape(shorten(name, 28)) + ": " + cause.Verdict, Class: class, Match: c.listing.find(cause).packets()}
}

// throughJumps confines the shape of a cause in another chain to what the jumps from
// the rule's own chain bring there. A bare "drop" would else seem to take everything.
func (c *card) throughJumps(shape *figure.Shape, own *row, cause *Rule) bool {
	here := c.Rule.chainKey()
	if here.chain = cause.Chain; here != cause.chainKey() || len(own.packets().Region) > maxPieces {
		return false
	}
	rows := own.chain.rows[c.Rule.Position:]
	if c.Kind == engine.Shadowed {
		rows = own.chain.rows[:c.Rule.Position-1]
	}
	var brought figure.Match
	via := ""
	for _, r := range rows {
		if r.rule.Verdict.Target != cause.Chain || !r.meets(own.packets().Region) {
			continue
		}
		if via = r.place.seenFrom(c.Rule); brought.Region != nil {
			via = "jumps"
		}
		brought = figure.Match{Region: append(brought.Region, r.packets().Region...), Loose: brought.Loose || r.packets().Loose}
	}
	if via == "" || len(brought.Region) > maxPieces {
		return false
	}
	shape.Label += " via " + Escape(via)
	shape.Match = figure.Match{Region: shape.Match.Region.Intersect(brought.Region), Loose: shape.Match.Loose || brought.Loose}
	return true
}

// earlier is the rules above a redundant one that take the part of it that its
// causes leave bare. They are no causes, but without them the figure seems to disagree.
func (c *card) earlier(own *row, causes []figure.Shape) (shapes []figure.Shape) {
	bare := own.packets().Region
	cover := func(m figure.Match) {
		if len(bare) > maxPieces || len(m.Region) > maxPieces {
			bare = nil
		} else if rest, ok := bare.Subtract(m.Region, maxPieces); ok {
			bare = rest
		}
	}
	for _, cause := range causes {
		cover(cause.Match)
	}
	for _, r := range own.chain.rows[:c.Rule.Position-1] {
		if len(bare) == 0 || len(shapes) == maxEarlier {
			break
		}
		if kind := r.rule.Verdict.Kind; kind != ruleset.Continue && kind != ruleset.Jump && !r.Dead && !r.packets().Loose && r.meets(bare) {
			shape := c.shape(r.place)
			shape.Label += ", first"
			shapes = append(shapes, shape)
			cover(shape.Match)
		}
	}
	// Rules that leave some of it bare explain nothing: a jump has narrowed its packets.
	if len(bare) > 0 {
		return nil
	}
	return shapes
}
