// Package figure lays out a rule and its causes as rectangles over the two packet
// fields that tell most about them. It gives coordinates and words, and no markup.
package figure

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Limits that keep a figure readable, and its cost independent of the size of sets.
const (
	maxCauses    = 8
	maxBoxes     = 16
	maxIntervals = 5
)

// Shape is a rule or a policy to draw.
type Shape struct {
	Label string
	// Class is the caller's, and comes back in the shape's Mark.
	Class string
	Match Match
}

// Match is the packets that a rule may match.
type Match struct {
	Region space.Region
	// Loose is set if the rule has further conditions, which Region leaves out.
	Loose bool
}

// MatchOf is the match of a rule. A nil rule is a policy, and takes every packet.
func MatchOf(rule *ruleset.Rule) Match {
	m := Match{Region: space.Region{nil}}
	if rule == nil {
		return m
	}
	for _, step := range rule.Steps {
		switch s := step.(type) {
		case ruleset.Match:
			m.confine(s.Region)
		case ruleset.Lookup:
			if s.Negated {
				m.Loose = true
			} else {
				m.confine(s.Members)
			}
		case ruleset.Opaque:
			m.Loose = true
		case ruleset.Effect:
			m.Loose = m.Loose || s.Stateful
		}
	}
	if rule.Map != nil {
		var keys space.Region
		for _, c := range rule.Map.Cases {
			keys, m.Loose = append(keys, c.Region...), m.Loose || c.Opaque != ""
		}
		m.confine(keys)
	}
	return m
}

func (m *Match) confine(r space.Region) {
	const maxProduct = 1 << 18
	if len(m.Region) > 1 && len(m.Region)*len(r) > maxProduct {
		m.Loose = true
		return
	}
	m.Region = m.Region.Intersect(r)
}

// Figure is a drawing, in which y runs downwards.
type Figure struct {
	// View holds all of it.
	View, Plot Rect
	// Grid is an SVG path.
	Grid string
	// Marks are the causes, then the rule.
	Marks []Mark
	// Ticks end at their point. Slanted ones run up to it, and Centred ones straddle it.
	Ticks, Slanted, Centred []Text
	// X and Y name the fields. In a figure of one field, Y has no words.
	X, Y Text
	// Caption says what is shown and what is left out.
	Caption string
}

// Rect is a rectangle.
type Rect struct{ X, Y, W, H int }

// Text is words at a point.
type Text struct {
	X, Y  int
	Words string
}

// Mark is a Shape as it is drawn.
type Mark struct {
	Class string
	// Path is an SVG path of rectangles.
	Path  string
	Tag   Rect
	Label Text
}

// Draw lays out a rule and its causes. It returns nil for a rule that no packet fits.
func Draw(rule Shape, causes []Shape) *Figure {
	if len(rule.Match.Region) == 0 {
		return nil
	}
	s := newScene(rule, causes)
	x, y := s.chooseFields()
	if y == nil {
		s.project(x)
	} else {
		s.project(x, y)
	}
	f := s.layOut(x, y)
	f.Caption = s.caption(x, y)
	return f
}

// A scene is what one figure shows.
type scene struct {
	// shapes is the causes, then the rule. The scene owns their regions.
	shapes []Shape
	// differing is the fields in which some cause does not hold all of the rule.
	differing []*field
	// partial is set once anything has been left out for want of room.
	partial bool
}

func (s *scene) rule() *Shape    { return &s.shapes[len(s.shapes)-1] }
func (s *scene) causes() []Shape { return s.shapes[:len(s.shapes)-1] }

func newScene(rule Shape, causes []Shape) *scene {
	s := &scene{}
	rule.Match.Region = slices.Clone(first(s, rule.Match.Region, maxBoxes))
	for _, cause := range first(s, causes, maxCauses) {
		var near space.Region
		for _, box := range cause.Match.Region {
			if rule.Match.Region.Overlaps(box) {
				if near = append(near, box); len(near) > maxBoxes {
					break
				}
			}
		}
		if near == nil {
			near = cause.Match.Region
		}
		cause.Match.Region = slices.Clone(first(s, near, maxBoxes))
		s.shapes = append(s.shapes, cause)
	}
	s.shapes = append(s.shapes, rule)
	return s
}

func first[List ~[]T, T any](s *scene, list List, n int) List {
	s.partial = s.partial || len(list) > n
	return list[:min(len(list), n)]
}

// project readies the shapes for the chosen fields. It drops the boxes of the other
// IP version, which would seem to hold every address, and thins out long lists.
func (s *scene) project(chosen ...*field) {
	for _, f := range chosen {
		var shown space.Set
		for i := range slices.Backward(s.shapes) {
			region := &s.shapes[i].Match.Region
			*region = slices.DeleteFunc(*region, func(b space.Box) bool {
				foreign := !f.occursIn(b)
				s.partial = s.partial || foreign
				return foreign
			})
			for j, box := range *region {
				if set := box.Get(f.dim); f.scale != nil && len(set) > maxIntervals {
					(*region)[j], s.partial = box.With(f.dim, thin(set, shown)), true
				}
			}
			if i == len(s.shapes)-1 {
				shown = f.values(*region)
			}
		}
	}
}

// thin keeps a few intervals of set: those that meet near, if any do.
func thin(set, near space.Set) space.Set {
	var kept space.Set
	for _, n := range near {
		i, _ := slices.BinarySearchFunc(set, n.Lo, func(iv space.Interval, v space.Value) int { return iv.Hi.Compare(v) })
		for ; i < len(set) && !n.Hi.Less(set[i].Lo) && len(kept) < maxIntervals; i++ {
			kept = kept.Union(set[i : i+1])
		}
	}
	if kept == nil {
		return set[:maxIntervals]
	}
	return kept
}

func (s *scene) caption(x, y *field) string {
	text := "Packets by " + x.name
	if y != nil {
		text += " and " + y.name
	}
	if x.scale != nil || y != nil && y.scale != nil {
		text += ", not to scale"
	}
	text += "."
	var unseen []string
	for _, f := range s.differing {
		if f != x && f != y && !slices.ContainsFunc(s.differing, f.impliedBy) {
			unseen = append(unseen, f.name)
		}
	}
	if unseen != nil {
		text += " Not drawn, but also at play: " + strings.Join(unseen, ", ") + "."
	}
	if slices.ContainsFunc(s.shapes, func(shape Shape) bool { return shape.Match.Loose }) {
		text += " Some further conditions cannot be drawn."
	}
	if s.partial {
		text += " Only a part of the rules or values is shown."
	}
	return text
}
