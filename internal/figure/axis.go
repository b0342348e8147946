package figure

import (
	"slices"

	"example.com/mirage-agent/pkg/space"
)

// An axis splits a field into cells that no shape cuts. All cells get about the same
// room, however many values they hold, so that one address shows inside a /8.
type axis struct {
	cells []cell
	ticks []tick
}

type cell struct {
	// sample is any of the cell's values.
	sample   space.Value
	from, to int
}

type tick struct {
	at    int
	words string
}

// newAxis lays the field out from 0 to length. Ticks are at least gap apart, and
// those of the rule come before those of its causes.
func (s *scene) newAxis(f *field, length, gap int) axis {
	var sets []space.Set
	for _, shape := range slices.Backward(s.shapes) {
		for _, box := range shape.Match.Region {
			sets = append(sets, box.Get(f.dim).Intersect(f.universe()))
		}
	}
	var a axis
	if f.scale != nil {
		a = scaleAxis(f, sets, length)
	} else {
		a = groupAxis(f, sets, length)
	}
	var kept []tick
	for _, t := range a.ticks {
		if !slices.ContainsFunc(kept, func(k tick) bool { return max(k.at-t.at, t.at-k.at) < gap }) {
			kept = append(kept, t)
		}
	}
	slices.SortFunc(kept, func(t, u tick) int { return t.at - u.at })
	a.ticks = kept
	return a
}

// scaleAxis keeps the order of values, and labels both ends of each interval.
func scaleAxis(f *field, sets []space.Set, length int) (a axis) {
	whole := f.universe()[0]
	intervals := slices.Concat(sets...)
	starts := []space.Value{whole.Lo}
	for _, iv := range intervals {
		if starts = append(starts, iv.Lo); iv.Hi != whole.Hi {
			starts = append(starts, iv.Hi.Next())
		}
	}
	slices.SortFunc(starts, space.Value.Compare)
	starts = slices.Compact(starts)
	// Values that no shape holds get less room, and those of the rule more.
	ends, total := make([]int, len(starts)+1), 0
	for i, start := range starts {
		switch holder := slices.IndexFunc(sets, func(set space.Set) bool { return set.Has(start) }); {
		case holder < 0:
			total++
		case holder == 0:
			total += 4
		default:
			total += 3
		}
		ends[i+1] = total
	}
	for i, start := range starts {
		a.cells = append(a.cells, cell{start, ends[i] * length / total, ends[i+1] * length / total})
	}

	// An end's label stands just inside its cell, clear of the label of the next value.
	label := func(v space.Value) tick {
		i, begins := slices.BinarySearchFunc(starts, v, space.Value.Compare)
		if !begins {
			i--
		}
		c := a.cells[i]
		inside := min(8, (c.to-c.from)/2)
		switch ends := v == whole.Hi || i+1 < len(starts) && starts[i+1] == v.Next(); {
		case begins && ends:
			return tick{(c.from + c.to) / 2, f.scale(v)}
		case begins:
			return tick{c.from + inside, f.scale(v)}
		}
		return tick{c.to - inside, f.scale(v)}
	}
	for _, iv := range intervals {
		if iv != whole {
			a.ticks = append(a.ticks, label(iv.Lo), label(iv.Hi))
		}
	}
	if len(starts) == 1 {
		a.ticks = []tick{{length / 2, "any"}}
	}
	return a
}

// groupAxis gives one cell to all the values that every set treats alike.
func groupAxis(f *field, sets []space.Set, length int) (a axis) {
	groups := []space.Set{f.universe()}
	for _, set := range sets {
		var finer []space.Set
		for _, g := range groups {
			finer = append(finer, g.Intersect(set), g.Subtract(set))
		}
		groups = slices.DeleteFunc(finer, func(g space.Set) bool { return len(g) == 0 })
	}
	for i, g := range groups {
		c := cell{g[0].Lo, i * length / len(groups), (i + 1) * length / len(groups)}
		a.cells, a.ticks = append(a.cells, c), append(a.ticks, tick{(c.from + c.to) / 2, groupName(f, g, sets)})
	}
	return a
}

func groupName(f *field, group space.Set, sets []space.Set) string {
	if group.Equal(f.universe()) {
		return "any"
	}
	if name := f.group(group); name != "" {
		return name
	}
	var narrowest space.Set
	for _, set := range sets {
		if set.Contains(group) && !set.Equal(f.universe()) && (narrowest == nil || narrowest.Contains(set)) {
			narrowest = set
		}
	}
	if narrowest == nil {
		return "other"
	}
	if name := f.group(narrowest); name != "" {
		return "other " + name
	}
	if f.group(f.universe().Subtract(narrowest)) != "" {
		return "other"
	}
	return "several"
}

// A span is a stretch of an axis.
type span struct{ from, to int }

// spans is where the values of set lie.
func (a axis) spans(set space.Set) (list []span) {
	for _, c := range a.cells {
		switch last := len(list) - 1; {
		case !set.Has(c.sample):
		case last >= 0 && list[last].to == c.from:
			list[last].to = c.to
		default:
			list = append(list, span{c.from, c.to})
		}
	}
	return list
}
