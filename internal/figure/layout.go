package figure

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// Sizes in pixels, for an 11 px monospaced font.
const (
	width      = 520
	plotHeight = 190
	laneHeight = 34
	margin     = 24
	charWidth  = 7
	lineHeight = 13
	tagHeight  = 17
	// maxWords holds the longest IPv6 address.
	maxWords = 39
)

func textWidth(words string) int { return charWidth * utf8.RuneCountInString(words) }

func clip(words string) string {
	if runes := []rune(words); len(runes) > maxWords {
		return string(runes[:maxWords-1]) + "…"
	}
	return words
}

func widest(ticks []tick) (w int) {
	for _, t := range ticks {
		w = max(w, textWidth(clip(t.words)))
	}
	return w
}

// layOut draws over x and y, or gives each shape a lane along x if y is nil.
func (s *scene) layOut(x, y *field) *Figure {
	f := &Figure{Plot: Rect{X: 3 * margin, Y: margin, H: laneHeight * len(s.shapes)}}
	var up axis
	if y != nil {
		up = s.newAxis(y, plotHeight, lineHeight)
		f.Plot.X, f.Plot.H = max(f.Plot.X, widest(up.ticks)+margin+14), plotHeight
		f.Y = Text{lineHeight, margin + plotHeight/2, y.name}
	}
	f.Plot.W = max(width-margin-f.Plot.X, width*2/3)
	across := s.newAxis(x, f.Plot.W, lineHeight+2)
	f.addAxes(across, up, x.name)

	rects := make([][]Rect, len(s.shapes))
	for i, shape := range s.shapes {
		for _, box := range shape.Match.Region {
			rows := []span{{f.Plot.H - (i+1)*laneHeight + 5, f.Plot.H - i*laneHeight - 5}}
			if y != nil {
				rows = up.spans(box.Get(y.dim))
			}
			for _, column := range across.spans(box.Get(x.dim)) {
				for _, row := range rows {
					r := Rect{f.Plot.X + column.from, f.Plot.bottom() - row.to, column.to - column.from, row.to - row.from}
					if !slices.Contains(rects[i], r) {
						rects[i] = append(rects[i], r)
					}
				}
			}
		}
	}
	if y != nil {
		s.part(rects)
	}
	f.addMarks(s.shapes, rects, y == nil)
	return f
}

// part keeps outlines from hiding each other. Causes that look the same become one.
// The others only grow and the rule only shrinks, so a covered rule never sticks out.
func (s *scene) part(rects [][]Rect) {
	twins := make([]int, len(s.shapes))
	for i, cause := range s.causes() {
		for j := range i {
			if rects[i] != nil && s.shapes[j].Class == cause.Class && slices.Equal(rects[i], rects[j]) {
				rects[i] = nil
				twins[j]++
			}
		}
	}
	for i := range s.shapes {
		outset := i % 3 * 2
		if i == len(s.shapes)-1 {
			outset = -5
		}
		for j, r := range rects[i] {
			rects[i][j] = r.grow(outset)
		}
		if twins[i] > 0 {
			s.shapes[i].Label += fmt.Sprintf(" (+%d)", twins[i])
		}
	}
}

func (f *Figure) addAxes(across, up axis, name string) {
	var grid strings.Builder
	for _, c := range across.cells[1:] {
		fmt.Fprintf(&grid, "M%d %dv%d", f.Plot.X+c.from, f.Plot.Y, f.Plot.H)
	}
	for _, c := range up.cells {
		fmt.Fprintf(&grid, "M%d %dh%d", f.Plot.X, f.Plot.bottom()-c.from, f.Plot.W)
	}
	for _, t := range up.ticks {
		f.Ticks = append(f.Ticks, Text{f.Plot.X - 10, f.Plot.bottom() - t.at + 4, clip(t.words)})
	}

	level, end := true, -f.Plot.X
	for _, t := range across.ticks {
		half := textWidth(clip(t.words))/2 + 3
		level, end = level && t.at-half >= end, t.at+half
	}
	right := f.Plot.X + f.Plot.W + margin
	list, depth := &f.Slanted, widest(across.ticks)*2/3
	if level {
		list, depth, right = &f.Centred, 4, max(right, f.Plot.X+end)
	}
	for _, t := range across.ticks {
		fmt.Fprintf(&grid, "M%d %dv9", f.Plot.X+t.at, f.Plot.bottom())
		*list = append(*list, Text{f.Plot.X + t.at, f.Plot.bottom() + 22, clip(t.words)})
		if !level {
			f.View.X = min(f.View.X, f.Plot.X+t.at-textWidth(clip(t.words))*3/4)
		}
	}
	f.X = Text{f.Plot.X + f.Plot.W/2, f.Plot.bottom() + 40 + depth, name}
	f.Grid, f.View.W, f.View.H = grid.String(), right-f.View.X, f.X.Y+8
}

func (f *Figure) addMarks(shapes []Shape, rects [][]Rect, lanes bool) {
	// A tag should hide neither the rule nor another tag. The rule's own is placed first.
	taken := slices.Clone(rects[len(rects)-1])
	for i, shape := range slices.Backward(shapes) {
		if len(rects[i]) == 0 {
			continue
		}
		var path strings.Builder
		for _, r := range rects[i] {
			fmt.Fprintf(&path, "M%d %dh%dv%dh-%dz", r.X, r.Y, r.W, r.H, r.W)
		}
		words := clip(shape.Label)
		tag := f.placeTag(textWidth(words)+8, rects[i], taken, lanes, i == len(shapes)-1)
		taken = append(taken, tag)
		f.Marks = append(f.Marks, Mark{shape.Class, path.String(), tag, Text{tag.X + tag.W/2, tag.Y + 12, words}})
	}
	slices.Reverse(f.Marks)
}

// placeTag finds the place on a shape's outline that hides least.
func (f *Figure) placeTag(w int, rects, taken []Rect, lanes, isRule bool) Rect {
	var places []Rect
	add := func(x, y int) {
		places = append(places, Rect{max(f.Plot.X-8, min(x, f.View.X+f.View.W-w-1)), y, w, tagHeight})
	}
	for _, r := range rects {
		centre, middle := r.X+(r.W-w)/2, r.Y+(r.H-tagHeight)/2
		if (lanes || isRule) && r.W >= w+8 && r.H >= tagHeight+4 {
			return Rect{centre, middle, w, tagHeight}
		}
		if lanes {
			add(r.X+r.W+4, middle)
			add(r.X-w-4, middle)
			continue
		}
		for _, y := range []int{r.Y - tagHeight/2, r.bottom() - tagHeight/2, r.Y - tagHeight, r.bottom()} {
			switch {
			case y > f.Plot.bottom()-4: // on the ticks
			case r.W < w+12:
				add(centre, y)
				add(r.X, y)
				add(r.X+r.W-w, y)
			default:
				add(r.X+6, y)
				add(r.X+r.W-w-6, y)
				add(centre, y)
			}
		}
		add(centre, middle)
	}
	if lanes {
		taken = rects
	}
	hidden := func(tag Rect) (area int) {
		for _, r := range taken {
			area += tag.grow(1).overlap(r)
		}
		return area
	}
	return slices.MinFunc(places, func(a, b Rect) int { return hidden(a) - hidden(b) })
}

func (r Rect) bottom() int { return r.Y + r.H }

// grow moves each edge out by n, or in as far as leaves a visible rectangle.
func (r Rect) grow(n int) Rect {
	dx, dy := max(n, -r.W/4), max(n, -r.H/4)
	return Rect{r.X - dx, r.Y - dy, r.W + 2*dx, r.H + 2*dy}
}

func (r Rect) overlap(s Rect) int {
	return max(0, min(r.X+r.W, s.X+s.W)-max(r.X, s.X)) * max(0, min(r.bottom(), s.bottom())-max(r.Y, s.Y))
}
