package nft

import (
	"slices"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

var changingVerbs = []string{"add", "create", "insert", "replace", "delete", "destroy", "flush", "rename"}

// prose skips a line around a pasted listing, unless it could change the ruleset.
func (p *Parser) prose() {
	s := p.source
	start := s.tok.pos
	text := strings.TrimSpace(s.text[start:s.lineEnd(start)])
	const longestProse = 4096
	if s.live || strings.HasSuffix(text, "{") || len(text) > longestProse {
		s.fail(start, "unknown command: %s", excerpt(text))
	}
	if vocab.IsTemplate(text) {
		s.fail(start, "%s belongs to a template; give the file that it makes", excerpt(text))
	}
	words := strings.Fields(text)
	for i := 1; i < len(words); i++ {
		if (words[i-1] == "nft" || strings.HasSuffix(words[i-1], "/nft")) && slices.Contains(changingVerbs, strings.Trim(words[i], `'"`)) {
			s.fail(start, `this is a shell command; give the output of "nft list ruleset", or a file for "nft -f"`)
		}
	}
	// A rule may come bare, or after a table and a chain, or after a family too.
	for _, skip := range []int{0, 2, 3} {
		if skip < len(words) && isRule(strings.Join(words[skip:], " ")) {
			s.fail(start, "this rule stands in no chain that is declared: %s", excerpt(text))
		}
	}
	p.skipLine()
}

// isRule reports whether text is a rule with a verdict, or at least begins and
// ends like one.
func isRule(text string) bool {
	c := looseCompiler(ruleset.Inet)
	var r ruleset.Rule
	c.compile(&r, text)
	if c.unknown == "" {
		return r.Verdict.Kind != ruleset.Continue || r.Map != nil
	}
	c.rewind()
	return c.plainSelectorAhead() && slices.ContainsFunc(c.tokens, func(t token) bool { return isVerdictWord(t.text) || t.text == "vmap" })
}

func (r *reader) plainSelectorAhead() (found bool) {
	understood(func() { found = r.plainSelector() != nil })
	return found
}

func (p *Parser) skipLine() {
	s := p.source
	start := s.tok.pos
	s.at = s.lineEnd(start)
	switch p.skipped++; {
	case p.skipped > maxProse:
		s.fail(start, "too much of the text is no ruleset")
	case p.skipped <= maxSkipped:
		p.warn(s.position(start), "skipped a line that is not nft: %s", excerpt(strings.TrimSpace(s.text[start:s.at])))
	case p.skipped == maxSkipped+1:
		p.warn(s.position(start), "skipped this and any further lines that are not nft")
	}
	s.advance()
}
