package report

import (
	"bufio"
	"crypto/sha256"
	_ "embed" // the page's template, style and script
	"encoding/base64"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"
	"sync"

	"example.com/mirage-agent/pkg/ruleset"
)

var (
	//go:embed page/page.html
	pageTemplate string
	//go:embed page/page.css
	pageStyle string
	//go:embed page/page.js
	pageScript string
)

var parsePage = sync.OnceValues(func() (*template.Template, error) {
	return template.New("page").Funcs(template.FuncMap{"count": count, "escape": Escape}).Parse(pageTemplate)
})

// WriteHTML writes the audit of rs as one page that needs no other file.
func (a *Audit) WriteHTML(w io.Writer, rs *ruleset.Ruleset, version string) error {
	return newPage(a, rs, version).write(w)
}

// WriteHTML writes the page of the audit, with the change. rs is the ruleset before it.
func (d *DryRun) WriteHTML(w io.Writer, rs *ruleset.Ruleset, version string) error {
	p := newPage(d.Audit, rs, version)
	p.Change = newChangeView(d, p.Listing)
	return p.write(w)
}

func (p *page) write(w io.Writer) error {
	t, err := parsePage()
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(w, 64<<10)
	if err := t.Execute(out, p); err != nil {
		return err
	}
	return out.Flush()
}

// A page is what the template shows. Only Style and Script, which are the page's own
// code, bypass the template's escaping.
type page struct {
	*Audit
	Policy string
	Style  template.CSS
	Script template.JS

	Version, Subject string
	Groups, Kinds    []tally
	Cards            []*card
	Unjudged         []link
	Listing          *listing
	Change           *changeView
}

// A tally counts the findings that one filter stands for.
type tally struct {
	Name  string
	Count int
}

// The groups that findings fall in besides their severities.
const (
	groupBaseline = "baseline"
	groupIgnored  = "ignored"
)

var groupOrder = []string{"error", "warning", "note", groupBaseline, groupIgnored}

func newPage(a *Audit, rs *ruleset.Ruleset, version string) *page {
	p := &page{
		Audit: a, Version: version, Subject: subjectOf(rs), Listing: newListing(rs, a),
		Style: template.CSS(pageStyle), Script: template.JS(pageScript),
		Policy: fmt.Sprintf("default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; style-src %s; script-src %s",
			allowed(pageStyle), allowed(pageScript)),
	}
	p.Cards = newCards(a, p.Listing)
	p.Unjudged = convert(a.Undecided, func(r *Rule) link { return p.Listing.link(r, r.Place()) })
	groups, kinds := map[string]int{}, map[string]int{}
	for _, c := range p.Cards {
		groups[c.Group]++
		kinds[string(c.Kind)]++
	}
	for _, name := range groupOrder {
		if groups[name] > 0 || name != groupBaseline && name != groupIgnored {
			p.Groups = append(p.Groups, tally{name, groups[name]})
		}
	}
	for _, e := range explanations {
		if n := kinds[string(e.Kind)]; n > 0 {
			p.Kinds = append(p.Kinds, tally{string(e.Kind), n})
		}
	}
	return p
}

// allowed is the source expression by which a Content-Security-Policy admits this very code.
func allowed(code string) string {
	sum := sha256.Sum256([]byte(code))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func subjectOf(rs *ruleset.Ruleset) string {
	if len(rs.Files) == 0 || len(rs.Tables) > 0 && !slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool { return t.Pos.Line != 0 }) {
		return "the live firewall"
	}
	return enumerate(rs.Files, "and", func(f ruleset.File) string { return Escape(f.Name) })
}

type changeView struct {
	Summary []styledLine
	Steps   []changeStep
	Diff    [][]styledLine
}

type changeStep struct {
	Change
	Link link
}

type styledLine struct{ Class, Text string }

func newChangeView(d *DryRun, l *listing) *changeView {
	view := &changeView{Steps: convert(d.Changes, func(c Change) changeStep {
		to := l.link(c.Rule, c.Rule.Place())
		if c.Action == AddRule || c.Action == AddChain {
			to.Row = 0 // its place is in the new ruleset, which is not listed
		}
		return changeStep{c, to}
	})}
	view.Summary = convert(d.Summary(), func(line string) styledLine {
		if rule, quoted := strings.CutPrefix(line, "    "); quoted {
			return styledLine{"place", Escape(shorten(rule, maxRuleText))}
		}
		if strings.HasPrefix(line, "error:") {
			return styledLine{"error", Escape(line)}
		}
		return styledLine{"", Escape(line)}
	})
	classes := map[byte]string{'-': "del", '+': "ins", '@': "hunk"}
	var lines []styledLine
	for line := range strings.Lines(d.Diff) {
		class := classes[line[0]]
		if strings.HasPrefix(line, "--- ") || strings.HasPrefix(line, "+++ ") {
			class = "file"
		}
		lines = append(lines, styledLine{class, Escape(strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", "    "))})
	}
	view.Diff = slices.Collect(slices.Chunk(lines, blockSize))
	return view
}
