package emit

import (
	"fmt"
	"regexp"
	"strings"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// passage writes what becomes of one rule.
func (s *script) passage(t *renderedTable, c *ruleset.Chain, p passage) error {
	if p.stays() {
		return s.keep(t, c, p)
	}
	switch {
	case p.Rule == nil:
	case len(p.lines) == 0 || p.Fate == engine.Folded:
		s.tombstone(p.Rule, t.origin(p.Rule)+": "+p.why)
	case p.Rule.Remark != "":
		s.remark(2, p.Rule.Remark)
	}
	s.lines(p.lines)
	return nil
}

func (s *script) lines(lines []Line) {
	for _, line := range lines {
		if line.Origin != nil {
			s.comment(line.Origin.Comment)
		}
		s.rule(line.slot, line.Nft+" # "+line.Reason)
	}
}

// invalidValue finds nft's mark on a value that it fails to list, outside quotes.
var invalidValue = regexp.MustCompile(`^[^"]*(?:"[^"]*"[^"]*)*\[invalid type\]`)

// hasInvalidValue spares most rules the regular expression.
func hasInvalidValue(rule string) bool {
	return strings.Contains(rule, "[invalid type]") && invalidValue.MatchString(rule)
}

// keep writes a rule that stays as it is.
func (s *script) keep(t *renderedTable, c *ruleset.Chain, p passage) error {
	rule, note := p.Rule, t.origin(p.Rule)
	if p.Fate == engine.Ordered {
		note += ", ordered"
	}
	renamed := *rule
	renamed.Verdict = t.renamed(rule.Verdict)
	bodies, err := spell.Scope{Family: t.Family, Context: s.plan[c].Context}.Rule(&renamed)
	if native(t.Table) && (err != nil || hasInvalidValue(rule.Nft)) {
		return &ruleset.Error{Pos: rule.Pos, Cause: spell.OneLine(fmt.Sprintf(
			"nft does not list rule %d of chain %s in %s %s in a form that it can load; give the file that loaded it with -f",
			rule.Position, c.Name, t.Family, t.Name))}
	}
	if err != nil {
		return &ruleset.Error{Pos: rule.Pos, Cause: spell.OneLine(fmt.Sprintf(
			"%v (%s %s rule %d); --form pruned --syntax iptables keeps such rules", err, t.Name, c.Name, rule.Position))}
	}
	if len(bodies) == 0 {
		s.tombstone(rule, note+": left out, it matches no packet")
	}
	for i, body := range bodies {
		own := slot{chain: c, source: rule, body: i}
		if t.needless[own] {
			s.tombstone(rule, t.origin(rule)+": "+leftOut)
			continue
		}
		// Each rule needs its own mirage:ignore.
		if rule.Remark != "" && (i == 0 || strings.Contains(rule.Remark, "mirage:ignore")) {
			s.remark(2, rule.Remark)
		}
		if comment := s.comment(rule.Comment); comment != "" {
			body += " " + comment
		}
		s.rule(own, body+" # "+note)
	}
	return nil
}

func (s *script) rule(at slot, text string) {
	s.line(2, text)
	s.slots[s.lineCount] = at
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
