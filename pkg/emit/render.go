package emit

import (
	"fmt"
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
}

type renderedTable struct {
	*ruleset.Table
	// chainNames maps the input's names to those in nft.
	chainNames map[string]string
	chainOf    map[*ruleset.Rule]*ruleset.Chain
	passages   map[*ruleset.Chain][]passage
	newChains  []NewChain
}

// passage is what stands in the place of one rule, or with a nil Rule of the old policy.
type passage struct {
	engine.Change
	// lines take the place of a rule that does not stay, and why says why it does not.
	lines []Line
	why   string
}

func (p passage) stays() bool { return p.Fate == engine.Kept || p.Fate == engine.Ordered }

func render(rs *ruleset.Ruleset, plan engine.Plan) *rendering {
	r := &rendering{plan: plan, tables: map[*ruleset.Table]*renderedTable{}, unspelled: map[*ruleset.Chain]string{}}
	for _, table := range rs.Tables {
		t := &renderedTable{
			Table: table, chainNames: chainNames(table),
			chainOf: map[*ruleset.Rule]*ruleset.Chain{}, passages: map[*ruleset.Chain][]passage{},
		}
		r.tables[table] = t
		for _, c := range t.Chains {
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
	}
	return r
}

func (t *renderedTable) renderChain(c *ruleset.Chain, plan *engine.ChainPlan) error {
	scope := spell.Scope{Family: t.Family, Context: plan.Context}
	changes := plan.Changes
	if len(plan.Tail) > 0 {
		changes = append(changes[:len(changes):len(changes)], engine.Change{Fate: engine.Narrowed, Pieces: plan.Tail})
	}
	for _, change := range changes {
		p := passage{Change: change}
		switch change.Fate {
		case engine.Deleted:
			p.why = "deleted, " + reason(change.Finding)
		case engine.Absorbed:
			p.why = "absorbed, other rules decide all its packets"
			if plan.Form != engine.Disjoint {
				p.why = "absorbed, other rules or the policy decide all its packets"
			}
		case engine.Narrowed:
			p.why = "narrowed"
			for _, piece := range change.Pieces {
				lines, err := t.pieceLines(scope, change.Rule, piece)
				if err != nil {
					return err
				}
				p.lines = append(p.lines, lines...)
			}
			if len(p.lines) == 0 {
				p.why = "no packet is left"
			}
		}
		t.passages[c] = append(t.passages[c], p)
	}
	return nil
}

// pieceLines spells a piece that stands in the place of rule.
func (t *renderedTable) pieceLines(scope spell.Scope, rule *ruleset.Rule, piece engine.Piece) ([]Line, error) {
	line, counts, comment := Line{Origin: piece.Origin, Reason: "the former policy"}, !native(t.Table), ""
	if piece.Origin != nil {
		line.Reason, counts = t.origin(piece.Origin)+", narrowed", piece.Origin.Counts
		if piece.Origin != rule {
			line.Reason = t.origin(piece.Origin) + ", by way of " + t.origin(rule)
		}
		if comment, _ = spell.Comment(piece.Origin.Comment); comment != "" {
			comment = " " + comment
		}
	}
	bodies, err := scope.Piece(piece.Box, t.renamed(piece.Verdict), counts)
	lines := make([]Line, len(bodies))
	for i, body := range bodies {
		line.Nft = body + comment
		lines[i] = line
	}
	return lines, err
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
