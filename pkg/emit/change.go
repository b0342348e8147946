package emit

import (
	"fmt"
	"strings"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// change writes what becomes of one rule.
func (s *script) change(t writtenTable, c *ruleset.Chain, change engine.Change) error {
	rule, plan := change.Rule, s.plan[c]
	scope := spell.Scope{Family: t.Family, Context: plan.Context}
	note, gone := origin(c, rule), ""
	var bodies []string
	switch change.Fate {
	case engine.Deleted:
		gone = "deleted, " + reason(change.Finding)
	case engine.Absorbed:
		gone = "absorbed, other rules decide all its packets"
	case engine.Narrowed:
		note, gone = note+", narrowed", "no packet is left"
		for _, piece := range change.Pieces {
			more, err := scope.Piece(piece.Box, t.renamed(piece.Verdict), rule.Counts)
			if err != nil {
				s.unspelled[c] = err.Error()
			}
			bodies = append(bodies, more...)
		}
	default:
		if change.Fate == engine.Ordered {
			note += ", ordered"
		}
		renamed := *rule
		renamed.Verdict, gone = t.renamed(rule.Verdict), "left out, it matches no packet"
		var err error
		if bodies, err = scope.Rule(&renamed); err != nil {
			return &ruleset.Error{Pos: rule.Pos, Cause: spell.OneLine(fmt.Sprintf(
				"%v (%s %s rule %d); --form pruned --syntax iptables keeps such rules", err, t.Name, c.Name, rule.Position))}
		}
	}
	if len(bodies) == 0 {
		s.tombstone(rule, note+": "+gone)
		return nil
	}
	for i, body := range bodies {
		// Each rule needs its own mirage:ignore.
		if rule.Remark != "" && (i == 0 || strings.Contains(rule.Remark, "mirage:ignore")) {
			s.remark(2, rule.Remark)
		}
		if comment := s.comment(rule.Comment); comment != "" {
			body += " " + comment
		}
		s.line(2, body+" # "+spell.OneLine(note))
	}
	return nil
}

// tombstone stands for a rule that is gone. The blank line keeps what was said of
// that rule from being read as a remark on the next.
func (s *script) tombstone(rule *ruleset.Rule, note string) {
	if rule.Remark != "" {
		s.remark(2, rule.Remark)
	}
	s.remark(2, spell.OneLine(note))
	s.remark(2, "    "+summary(rule))
	if rule.Remark != "" || strings.Contains(rule.Text, "mirage:ignore") {
		s.line(0, "")
	}
}

func (t writtenTable) renamed(v ruleset.Verdict) ruleset.Verdict {
	if v.Target != "" {
		v.Target = t.chainNames[v.Target]
	}
	return v
}

// origin names a rule of the input. Live rules have no line.
func origin(c *ruleset.Chain, rule *ruleset.Rule) string {
	if rule.Pos.Line == 0 {
		return fmt.Sprintf("%s %s rule %d", rule.Pos.Source, c.Name, rule.Position)
	}
	return rule.Pos.String()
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
			causes = append(causes, "the policy of "+cause.Chain.Name)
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
