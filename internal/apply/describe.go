package apply

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/diff"
	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// describer turns a plan into changes with reasons, and a diff with a part for each table.
type describer struct {
	audit    *report.Audit
	findings map[*ruleset.Rule]*report.Finding
	changes  []report.Change
	diff     strings.Builder

	table *ruleset.Table
	lines []diff.Line
}

func newDescriber(rs *ruleset.Ruleset, audit *engine.Report) *describer {
	d := &describer{audit: report.New(rs, audit), findings: map[*ruleset.Rule]*report.Finding{}, changes: []report.Change{}}
	for i, f := range audit.Findings {
		if f.Removable {
			d.findings[f.Ref.Rule] = &d.audit.Findings[i]
		}
	}
	return d
}

func (p *plan) describe() *Result {
	d := newDescriber(p.before, p.Report)
	notes := append([]string{}, p.notes...)
	for _, e := range p.Tables {
		d.tableEdit(e)
	}
	if slices.ContainsFunc(p.Tables, func(e emit.TableEdit) bool { return !native(e.Table) }) {
		notes = append(notes, "Tables of iptables are only pruned, in place, so that iptables, Docker and fail2ban go on working; --migrate moves them to nftables.")
	}
	if m := p.move; m != nil {
		d.migration(m)
		notes = append(notes, "Migrated tables are emptied once their native tables are in place; iptables no longer shows their rules.")
	}
	held := 0
	for _, f := range p.Report.Findings {
		if !f.Removable && f.Severity > engine.Note && f.Hold != engine.HeldByScope {
			held++
		}
	}
	if held > 0 {
		notes = append(notes, fmt.Sprintf("Findings that are not removable, and stay: %d. The audit says what to do about them.", held))
	}
	return &Result{
		DryRun: &report.DryRun{
			Schema: report.Schema, Form: p.form(), Proof: "equal", Changes: d.changes, Diff: d.diff.String(),
			Notes: notes, Undecided: d.audit.Undecided, Audit: d.audit,
		},
		Before:   p.before,
		Warnings: slices.Concat(p.before.Warnings, p.Warnings, report.UndecidedWarnings(p.Report)),
	}
}

// line escapes line breaks, so that no comment can pass for a rule.
func (d *describer) line(op diff.Op, text string) {
	d.lines = append(d.lines, diff.Line{Op: op, Text: report.Escape(text) + "\n"})
}

// oneLine joins the lines of an anonymous chain as nft lists it.
var oneLine = strings.NewReplacer("{\n\t\t\t", "{ ", "\n\t\t\t", "; ", "\n\t\t}", "; }")

func (d *describer) rule(op diff.Op, text string) {
	if native(d.table) {
		text = "    " + oneLine.Replace(text)
	}
	d.line(op, text)
}

func (d *describer) endTable(source string, t *ruleset.Table) {
	d.diff.WriteString(diff.Unified(fmt.Sprintf("%s/%s/%s", source, t.Family, t.Name), d.lines))
	d.lines = nil
}

func (d *describer) change(action report.Action, c *ruleset.Chain, rule *ruleset.Rule, reason string) {
	d.changes = append(d.changes, report.Change{
		Action: action, Rule: report.NewRule(engine.Ref{Table: d.table, Chain: c, Rule: rule}), Reason: reason, Finding: d.findings[rule],
	})
}

func (d *describer) deletion(c *ruleset.Chain, rule *ruleset.Rule, reason string) {
	if f := d.findings[rule]; f != nil {
		reason = fmt.Sprintf("%s: %s: %s", f.Severity, f.Kind, f.Message)
		if details := f.Details(); len(details) > 0 {
			reason += "; " + details[0].Text
		}
	}
	d.change(report.DeleteRule, c, rule, reason)
}

// deletions is the findings that a plan deletes.
func (d *describer) deletions(rs *ruleset.Ruleset, plan engine.Plan) []report.Change {
	for _, d.table = range rs.Tables {
		for _, c := range d.table.Chains {
			for _, change := range plan[c].Changes {
				if change.Fate == engine.Deleted {
					d.deletion(c, change.Rule, string(change.Finding.Kind))
				}
			}
		}
	}
	return d.changes
}

func heading(c *ruleset.Chain, policy ruleset.VerdictKind) string {
	if c.Base == nil {
		return "chain " + c.Name
	}
	return fmt.Sprintf("chain %s (hook %s, policy %s)", c.Name, c.Base.Hook, policy)
}

func (d *describer) wholeChain(op diff.Op, c *ruleset.Chain) {
	policy := ruleset.Continue
	if c.Base != nil {
		policy = c.Base.Policy
	}
	d.line(op, heading(c, policy))
	for _, rule := range c.Rules {
		d.rule(op, rule.Text)
	}
}

func (d *describer) tableEdit(e emit.TableEdit) {
	d.table = e.Table
	edits := chainEdits(e)
	for _, c := range e.Table.Chains {
		switch edit, edited := edits[c.Name]; {
		case c.Inline:
		case edited:
			d.chainEdit(edit)
		case slices.Contains(e.DeletedChains, c):
			d.wholeChain(diff.Delete, c)
			d.change(report.DeleteChain, c, nil, "its rules now stand in the chains that led to it")
			for _, rule := range c.Rules {
				d.deletion(c, rule, "goes with its chain")
			}
		default:
			d.wholeChain(diff.Keep, c)
		}
	}
	for _, added := range e.NewChains {
		c := &ruleset.Chain{Name: added.Name, Pos: ruleset.Pos{Source: e.Table.Pos.Source}}
		d.wholeChain(diff.Add, c)
		d.change(report.AddChain, c, nil, "holds new rules")
		for i, line := range added.Lines {
			d.addition(c, i+1, line)
		}
	}
	d.endTable(string(e.Table.Backend), e.Table)
}

func (d *describer) addition(c *ruleset.Chain, position int, line emit.Line) {
	d.rule(diff.Add, line.Nft)
	d.change(report.AddRule, c, &ruleset.Rule{Pos: ruleset.Pos{Source: c.Pos.Source}, Position: position, Text: line.Nft}, "from "+line.Reason)
	d.changes[len(d.changes)-1].Rule.Verdict = "" // the text says it
}

func (d *describer) chainEdit(e emit.ChainEdit) {
	c := *e.Chain
	c.Rules = nil
	if e.Policy == ruleset.Continue {
		d.wholeChain(diff.Keep, &c)
	} else {
		d.wholeChain(diff.Delete, &c)
		d.line(diff.Add, heading(&c, e.Policy))
		d.change(report.SetPolicy, e.Chain, nil, fmt.Sprintf("becomes %s; rules now do what it did", e.Policy))
	}
	// Between two rules that stay, those that go are shown first.
	removed, passed := e.Removed, 0
	showRemoved := func() {
		for ; len(removed) > 0 && removed[0].Rule.Position == passed+1; removed, passed = removed[1:], passed+1 {
			d.rule(diff.Delete, removed[0].Rule.Text)
			d.deletion(e.Chain, removed[0].Rule, removed[0].Reason)
		}
	}
	showRemoved()
	for i, line := range e.Lines {
		if line.Kept == nil {
			d.addition(e.Chain, i+1, line)
			continue
		}
		d.rule(diff.Keep, line.Kept.Text)
		passed++
		showRemoved()
	}
}

func (d *describer) migration(m *migration) {
	d.changes = append(d.changes, newDescriber(m.from, m.Report).deletions(m.from, m.Plan)...)
	for _, d.table = range m.to.Tables {
		for _, c := range d.table.Chains {
			d.wholeChain(diff.Add, c)
		}
		d.endTable(string(ruleset.Nftables), d.table)
	}
	for i, t := range m.from.Tables {
		d.table = t
		for _, c := range t.Chains {
			d.wholeChain(diff.Delete, c)
			if c.Base != nil {
				d.line(diff.Add, heading(c, ruleset.Accept))
			}
			d.change(report.MoveTable, c, nil, "moves to "+host.IDOf(m.to.Tables[i]).String())
		}
		d.endTable(string(t.Backend), t)
	}
}
