package main

import (
	"fmt"
	"math"
	"os"
	"strings"
)

// The plot has one panel for each profile, with logarithmic axes that all panels share.
const (
	panelWidth, panelHeight = 220.0, 220.0
	marginLeft, marginTop   = 64.0, 56.0
	panelGap                = 44.0
)

var series = []struct {
	name, colour, dashes string
	of                   func(result) usage
}{
	{"mirage-agent", "#0b62d6", "none", func(r result) usage { return r.audit }},
	{"nft -c", "#555555", "6 4", func(r result) usage { return r.check }},
	{"Algorithm 4", "#c2410c", "2 3", func(r result) usage { return r.paper }},
}

// decades is a logarithmic axis from one power of ten to another.
type decades struct{ lo, hi float64 }

func (d *decades) include(v float64) {
	d.lo, d.hi = min(d.lo, math.Floor(math.Log10(v))), max(d.hi, math.Ceil(math.Log10(v)))
}

func (d decades) share(v float64) float64 { return (math.Log10(v) - d.lo) / max(d.hi-d.lo, 1) }

func writePlot(path, unit string, results map[string][]result, value func(usage) float64) error {
	xs, ys := decades{math.Inf(1), math.Inf(-1)}, decades{math.Inf(1), math.Inf(-1)}
	for _, list := range results {
		for _, r := range list {
			xs.include(float64(r.counts.rules))
			for _, s := range series {
				if u := s.of(r); u.wall > 0 {
					ys.include(value(u))
				}
			}
		}
	}
	var svg strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	label := func(x, y float64, anchor, text string) {
		add(`<text x="%.0f" y="%.0f" text-anchor="%s">%s</text>`, x, y, anchor, text)
	}
	width, bottom := marginLeft+float64(len(profiles))*(panelWidth+panelGap), marginTop+panelHeight
	add(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="sans-serif" font-size="12">`, width, bottom+44)
	add(`<rect width="100%%" height="100%%" fill="white"/>`)
	label(8, 20, "start", unit)
	for i, s := range series {
		x := width - 130*float64(len(series)-i)
		add(`<path d="M%.0f 16h28" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`, x, s.colour, s.dashes)
		label(x+34, 20, "start", s.name)
	}
	for i, p := range profiles {
		left := marginLeft + float64(i)*(panelWidth+panelGap)
		x := func(v float64) float64 { return left + xs.share(v)*panelWidth }
		y := func(v float64) float64 { return bottom - ys.share(v)*panelHeight }
		label(left+panelWidth/2, marginTop-10, "middle", fmt.Sprintf("%s, %g%% overlap", p.name, p.overlap*100))
		label(left+panelWidth/2, bottom+34, "middle", "rules")
		for e := xs.lo; e <= xs.hi; e++ {
			add(`<path d="M%.0f %.0fV%.0f" stroke="#ddd"/>`, x(math.Pow(10, e)), marginTop, bottom)
			label(x(math.Pow(10, e)), bottom+16, "middle", fmt.Sprintf("%.0f", math.Pow(10, e)))
		}
		for e := ys.lo; e <= ys.hi; e++ {
			add(`<path d="M%.0f %.0fh%.0f" stroke="#ddd"/>`, left, y(math.Pow(10, e)), panelWidth)
			if i == 0 {
				label(left-8, y(math.Pow(10, e))+4, "end", fmt.Sprintf("%g", math.Pow(10, e)))
			}
		}
		for _, s := range series {
			var points []string
			for _, r := range results[p.name] {
				if u := s.of(r); u.wall > 0 {
					points = append(points, fmt.Sprintf("%.1f,%.1f", x(float64(r.counts.rules)), y(value(u))))
				}
			}
			add(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`, strings.Join(points, " "), s.colour, s.dashes)
		}
	}
	add(`</svg>`)
	return os.WriteFile(path, []byte(svg.String()), 0o644)
}
