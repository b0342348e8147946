package emit

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// rendering is a plan with its new rules spelled. Scripts and edits are both made from it.
type rendering struct {
	plan   engine.Plan
	tables map[*ruleset.Table]*renderedTable
	// unspelled is the chains with a piece that nft cannot express, and why not.
	unspelled map[*ruleset.Chain]string
	// needless is the rules to leave out.
	needless map[slot]bool
}

const leftOut = "left out, the new rules make it needless"

type renderedTable struct {
	*ruleset.Table
	// chainNames maps the input's names to those in nft.
	chainNames map[string]string
	chainOf    map[*ruleset.Rule]*ruleset.Chain
	passages   map[*ruleset.Chain][]passage
	newChains  []NewChain
	needless   map[slot]bool
	// taken is the names of all chains, and lookupNames those of the new ones.
	taken       map[string]bool
	lookupNames map[*engine.Lookup]string
}

// passage is what stands in the place of one rule, or with a nil Rule of the old policy.
type passage struct {
	engine.Change
	// lines take the place of a rule that does not stay, and why says why it does not.
	lines []Line
	why   string
}

func (p passage) stays() bool { return p.Fate == engine.Kept || p.Fate == engine.Ordered }

func render(rs *ruleset.Ruleset, plan engine.Plan, needless map[slot]bool) *rendering {
	r := &rendering{plan: plan, needless: needless, tables: map[*ruleset.Table]*renderedTable{}, unspelled: map[*ruleset.Chain]string{}}
	for _, table := range rs.Tables {
		t := &renderedTable{
			Table: table, needless: needless, chainNames: chainNames(table),
			chainOf: map[*ruleset.Rule]*ruleset.Chain{}, passages: map[*ruleset.Chain][]passage{},
			taken: map[string]bool{}, lookupNames: map[*engine.Lookup]string{},
		}
		r.tables[table] = t
		for _, c := range t.Chains {
			t.taken[t.chainNames[c.Name]] = true
			for _, rule := range c.Rules {
				t.chainOf[rule] = c
			}
		}
		for _, c := range t.Chains {
			if plan[c].Inlined {
				continue
			}
			if err := t.renderChain(c, plan[c]); err != nil {
				r.unspelled[c] = err.Error()
			}
		}
		t.newChains = t.reachedChains()
	}
	return r
}

func (t *renderedTable) renderChain(c *ruleset.Chain, plan *engine.ChainPlan) error {
	scope := spell.Scope{Family: t.Family, Context: plan.Context}
	changes := plan.Changes
	if len(plan.Tail) > 0 {
		changes = append(changes[:len(changes):len(changes)], engine.Change{Fate: engine.Narrowed, Pieces: plan.Tail})
	}
	var firstFolded *ruleset.Rule
	for _, change := range changes {
		p := passage{Change: change}
		switch change.Fate {
		case engine.Folded:
			p.why, firstFolded = "folded into a lookup", cmp.Or(firstFolded, change.Rule)
			if change.Lookup != nil {
				from := t.origin(firstFolded) + " to " + t.origin(change.Rule)
				name, err := t.renderLookup(scope, t.chainNames[c.Name], change.Lookup, "lookup of "+from)
				if err != nil {
					return err
				}
				if firstFolded = nil; name != "" {
					jump := Line{Reason: from + ", as a lookup, ordered", slot: slot{chain: c, source: change.Rule}, targets: []string{name}}
					p.lines = t.linesOf(jump, []string{"jump " + name}, "")
				}
			}
		case engine.Deleted:
			p.why = "deleted, " + reason(change.Finding)
		case engine.Absorbed:
			p.why = "absorbed, other rules decide all its packets"
			if plan.Form != engine.Disjoint {
				p.why = "absorbed, other rules or the policy decide all its packets"
			}
		case engine.Narrowed:
			p.why = "narrowed"
			for i, piece := range change.Pieces {
				lines, err := t.pieceLines(scope, slot{chain: c, source: change.Rule, part: i}, piece)
				if err != nil {
					return err
				}
				p.lines = append(p.lines, lines...)
			}
			if len(p.lines) == 0 {
				p.why = leftOut
			}
		}
		t.passages[c] = append(t.passages[c], p)
	}
	return nil
}

// pieceLines spells a piece for a slot.
func (t *renderedTable) pieceLines(scope spell.Scope, at slot, piece engine.Piece) ([]Line, error) {
	line, counts, comment := Line{Origin: piece.Origin, Reason: "the former policy", slot: at}, !native(t.Table), ""
	switch {
	case piece.Origin == nil:
	case piece.Verdict.Target != "":
		line.Origin, line.Reason = at.source, t.origin(at.source)+", narrowed to the packets of "+t.origin(piece.Origin)+", ordered"
	case piece.Origin != at.source:
		line.Reason = t.origin(piece.Origin) + ", by way of " + t.origin(at.source)
	default:
		line.Reason = t.origin(piece.Origin) + ", narrowed"
	}
	if line.Origin != nil {
		counts = line.Origin.Counts
		comment, _ = spell.Comment(line.Origin.Comment)
	}
	bodies, err := scope.Piece(piece.Box, t.renamed(piece.Verdict), counts)
	return t.linesOf(line, bodies, comment), err
}

// linesOf makes a line like the given one of each body that is needed.
func (t *renderedTable) linesOf(like Line, bodies []string, comment string) []Line {
	var lines []Line
	for i, body := range bodies {
		if like.Nft, like.slot.body = strings.TrimSpace(body+" "+comment), i; !t.needless[like.slot] {
			lines = append(lines, like)
		}
	}
	return lines
}

// exceptions is those of a chain's plan that have not become needless.
func (t *renderedTable) exceptions(c *ruleset.Chain, plan *engine.ChainPlan) []engine.Exception {
	left := map[*ruleset.Rule]bool{}
	for _, p := range t.passages[c] {
		left[p.Rule] = left[p.Rule] || p.stays() && !t.needless[slot{chain: c, source: p.Rule}]
		for _, line := range p.lines {
			if p.Fate == engine.Narrowed {
				left[p.Pieces[line.slot.part].Origin] = true
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(plan.Exceptions), func(e engine.Exception) bool { return !left[e.Rule] })
}

func (t *renderedTable) renamed(v ruleset.Verdict) ruleset.Verdict {
	if v.Target != "" {
		v.Target = t.chainNames[v.Target]
	}
	return v
}

func (t *renderedTable) origin(rule *ruleset.Rule) string { return origin(t.chainOf[rule], rule) }

// origin names a rule of the input. Live rules have no line.
func origin(c *ruleset.Chain, rule *ruleset.Rule) string {
	if rule.Pos.Line == 0 {
		return spell.OneLine(fmt.Sprintf("%s %s rule %d", rule.Pos.Source, c.Name, rule.Position))
	}
	return spell.OneLine(rule.Pos.String())
}

// summary is the text of a rule on one line.
func summary(rule *ruleset.Rule) string {
	lines := strings.Split(rule.Text, "\n")
	for i, line := range lines {
		lines[i] = strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(line), `\`))
	}
	return spell.OneLine(strings.Join(lines, " "))
}

func reason(f *engine.Finding) string {
	var causes []string
	for _, cause := range f.Causes {
		if cause.Rule != nil {
			causes = append(causes, origin(cause.Chain, cause.Rule))
		} else {
			causes = append(causes, "the policy of "+spell.OneLine(cause.Chain.Name))
		}
	}
	text := string(f.Kind)
	switch {
	case len(causes) == 0:
	case f.Kind == engine.Shadowed:
		text += " by " + strings.Join(causes, ", ")
	default:
		text += " given " + strings.Join(causes, ", ")
	}
	if f.Severity == engine.Error {
		text += "; it was probably meant to stand higher"
	}
	return text
}
