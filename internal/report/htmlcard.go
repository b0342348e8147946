package report

import (
	"cmp"
	"slices"
	"strings"
)

const (
	// openCards is the number of findings that are unfolded when the page opens.
	openCards = 20
	// maxFigures bounds the size of the page. The most severe findings get them.
	maxFigures = 5000
)

// A card is a finding on the page.
type card struct {
	*Finding
	// Group is its severity, unless it is ignored or in the baseline.
	Group   string
	Open    bool
	Subject link
	listing *listing
	drawn   bool
}

// A step is a Detail whose rule is a link in its sentence.
type step struct {
	Before, After string
	Link          link
}

// newCards orders the findings by group, and notes each in the listing.
func newCards(a *Audit, l *listing) []*card {
	var cards []*card
	add := func(f *Finding, group string) {
		cards = append(cards, &card{Finding: f, Group: group, Subject: l.link(f.Rule, f.Rule.Place()), listing: l})
	}
	for i := range a.Findings {
		if f := &a.Findings[i]; f.Baseline {
			add(f, groupBaseline)
		} else {
			add(f, f.Severity.String())
		}
	}
	for i := range a.Ignored {
		add(&a.Ignored[i], groupIgnored)
	}
	slices.SortStableFunc(cards, func(c, d *card) int {
		return cmp.Compare(slices.Index(groupOrder, c.Group), slices.Index(groupOrder, d.Group))
	})
	for i, c := range cards {
		c.Open, c.drawn = i < openCards, i < maxFigures
		l.note(c)
	}
	return cards
}

// Steps is the finding's reasoning.
func (c *card) Steps() []step {
	return convert(c.Details(), func(d Detail) step {
		if d.Rule == nil {
			return step{Before: Escape(d.Text)}
		}
		name := d.Rule.seenFrom(c.Rule)
		before, after, _ := strings.Cut(d.Text, name)
		return step{Escape(before), Escape(after), c.listing.link(d.Rule, name)}
	})
}

// Links leads to the causes.
func (c *card) Links() []link {
	return convert(c.shownCauses(), func(r *Rule) link { return c.listing.link(r, r.seenFrom(c.Rule)) })
}

// MoreCauses counts the causes that Links leaves out.
func (c *card) MoreCauses() int { return len(c.Causes) - len(c.shownCauses()) }
