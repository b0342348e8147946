package report

import (
	"fmt"
	"slices"
	"strconv"

	"example.com/mirage-agent/internal/figure"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

const (
	// blockSize is the number of rows that a browser lays out, or skips, together.
	blockSize = 100
	// maxOpenRules is the size of ruleset up to which all chains start unfolded.
	maxOpenRules = 300
)

// A listing is the ruleset as the page shows it.
type listing struct {
	Tables []tableView
	Open   bool
	rows   map[rowKey]*row
}

type tableView struct {
	Name   string
	Chains []*chainView
}

type chainView struct {
	// Head stands for the chain and its policy.
	Head            *row
	Name, Hook      string
	Rules, Findings int
	rows            []*row
}

// Blocks is the chain's rules.
func (c *chainView) Blocks() [][]*row { return slices.Collect(slices.Chunk(c.rows, blockSize)) }

type rowKey struct {
	chain    chainKey
	position int
}

// A row is a rule, or the head of a chain.
type row struct {
	ID           int
	Number, Text string
	// Dead rules are struck through. Cited ones are causes of a finding.
	Dead, Cited, Opaque, Undecided bool
	Cards                          []*card

	chain *chainView
	place *Rule
	rule  *ruleset.Rule
	match *figure.Match
}

// A link leads to a row. Code is the rule's text, if it is a rule.
type link struct {
	Row         int
	Words, Code string
}

func newListing(rs *ruleset.Ruleset, a *Audit) *listing {
	l := &listing{Open: a.Rules <= maxOpenRules, rows: map[rowKey]*row{}}
	for _, table := range rs.Tables {
		view := tableView{Name: Escape(fmt.Sprintf("%s %s %s", table.Backend, table.Family, table.Name))}
		if table.Dormant {
			view.Name += " (dormant)"
		}
		for _, chain := range table.Chains {
			view.Chains = append(view.Chains, l.addChain(table, chain))
		}
		l.Tables = append(l.Tables, view)
	}
	for _, r := range a.Opaque {
		l.find(r).Opaque = true
	}
	for _, r := range a.Undecided {
		l.find(r).Undecided = true
	}
	return l
}

func (l *listing) addChain(table *ruleset.Table, chain *ruleset.Chain) *chainView {
	view := &chainView{Name: Escape(chain.Name), Rules: len(chain.Rules)}
	add := func(rule *ruleset.Rule) *row {
		r := NewRule(engine.Ref{Table: table, Chain: chain, Rule: rule})
		added := &row{ID: len(l.rows) + 1, Number: strconv.Itoa(r.Line), Text: Escape(r.oneLine(maxCitedText)), chain: view, place: r, rule: rule}
		if r.Line == 0 {
			added.Number = r.number()
		} else if r.Source != table.Pos.Source {
			added.Number = Escape(r.Place())
		}
		l.rows[rowKey{r.chainKey(), r.Position}] = added
		return added
	}
	view.Head = add(nil)
	if base := chain.Base; base != nil {
		view.Hook = fmt.Sprintf("hook %s, priority %d, %s", base.Hook, base.Priority, view.Head.Text)
	}
	view.rows = convert(chain.Rules, add)
	return view
}

// find gives a row that is not on the page for a rule that the ruleset lacks.
func (l *listing) find(r *Rule) *row {
	if found := l.rows[rowKey{r.chainKey(), r.Position}]; found != nil {
		return found
	}
	return &row{chain: &chainView{}}
}

func (l *listing) link(r *Rule, words string) link {
	to := link{Row: l.find(r).ID, Words: Escape(words)}
	if r.Position != 0 {
		to.Code = Escape(r.oneLine(maxRuleText))
	}
	return to
}

func (l *listing) note(c *card) {
	found := l.find(c.Rule)
	found.Cards = append(found.Cards, c)
	found.chain.Findings++
	neverApplies := c.Kind == engine.Shadowed || c.Kind == engine.Unmatchable
	found.Dead = found.Dead || c.Removable || neverApplies && c.Hold != engine.HeldByEffect
	for _, cause := range c.Causes {
		l.find(cause).Cited = true
	}
}
