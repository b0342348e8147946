package nft

import "strings"

// line is a statement on one line, with its variables expanded.
type line struct {
	text string
	// comment and inline are filled for rules only, and are not part of text.
	comment string
	inline  *chain
}

// joiner builds a line. As long as the line is one stretch of the source, which
// is the usual case, it copies nothing.
type joiner struct {
	source   string
	built    []byte
	from, to int
}

func (j *joiner) keep(t token) {
	if gap := j.source[j.to:t.pos]; j.to == j.from || gap != " " && strings.Trim(gap, " \t") != "" {
		j.settle(t.text)
		j.from = t.pos
	}
	j.to = t.end()
}

// settle copies the stretch so far, and a space before the text that comes next.
func (j *joiner) settle(next string) {
	j.built = append(j.built, j.source[j.from:j.to]...)
	j.from = j.to
	if n := len(j.built); n > 0 && j.built[n-1] != ' ' && next != "," && next != "" {
		j.built = append(j.built, ' ')
	}
}

func (j *joiner) insert(text string) {
	j.settle(text)
	j.built = append(j.built, text...)
}

func (j *joiner) String() string {
	if len(j.built) == 0 {
		return j.source[j.from:j.to]
	}
	j.settle("")
	return string(j.built)
}

// restOfLine reads up to the end of the statement.
func (p *Parser) restOfLine() string { return p.readLine(nil).text }

// readLine reads up to the end of the statement. If it is a rule, in is its table.
func (p *Parser) readLine(in *table) (l line) {
	s := p.source
	j := joiner{source: s.text, from: s.tok.pos, to: s.tok.pos}
	start := s.tok.pos
	var last token
	var words, listed int
	expanded := p.expanded
	for braces, parens := 0, 0; braces > 0 || !s.atEnd(); {
		t := s.advance()
		if braces == 0 {
			words++
		} else if t.kind > remark {
			listed++
		}
		if words > maxWords || listed > maxListed {
			s.fail(start, "this statement is longer than the limit of %d words and signs, or %d in braces", maxWords, maxListed)
		}
		if t.end()-start > maxLength {
			s.fail(start, "this statement is longer than the limit of %d MiB", maxLength>>20)
		}
		switch t.kind {
		case endOfText:
			s.fail(start, "the text is cut short: a { in this statement is never closed")
		case cutShort:
			s.fail(t.pos, "the text is cut short inside a string or after a backslash")
		case newline, remark:
			continue
		case variable:
			value := p.expand(t, last, braces > 0)
			if value == "" {
				j.settle("")
				continue
			}
			j.insert(value)
		case quoted:
			if last.text == "prefix" && strings.Contains(t.text, "$") && !s.live {
				j.insert(p.expandInString(t))
			} else {
				j.keep(t)
			}
		case punctuation:
			switch t.text {
			case "{":
				if in != nil && braces == 0 && isVerdictWithChain(last.text) {
					l.inline, last = p.inlineChain(in, t), t
					continue
				}
				braces++
			case "}":
				braces--
			case "(":
				parens++
			case ")":
				parens--
			}
			if p.depth+braces+parens > maxNesting {
				s.fail(t.pos, "nested more than %d deep", maxNesting)
			}
			j.keep(t)
		default:
			if in != nil && braces == 0 && t.text == "comment" && !isVerdictWithChain(last.text) && s.ruleComment(&l) {
				continue
			}
			j.keep(t)
		}
		if p.expanded-expanded > maxLineExpansion {
			s.fail(t.pos, "variables expand to more than %d MiB in one statement", maxLineExpansion>>20)
		}
		if l.inline != nil {
			s.fail(t.pos, "nothing but a comment may follow an anonymous chain")
		}
		last = t
	}
	l.text = j.String()
	return l
}

func isVerdictWithChain(text string) bool { return text == "jump" || text == "goto" }

// ruleComment reads the string after "comment".
func (s *source) ruleComment(l *line) bool {
	t := s.tok
	if t.kind != quoted && t.kind != word {
		return false
	}
	// Other programs can store a quote in a comment, and nft lists it as it is.
	if t.kind == quoted && s.at < len(s.text) && (s.live || !strings.ContainsRune(" \t\r\n;}#", rune(s.text[s.at]))) {
		if more := strings.LastIndexByte(s.text[s.at:s.lineEnd(s.at)], '"'); more >= 0 {
			s.at += more + 1
			s.tok.text = s.text[t.pos:s.at]
		}
	}
	l.comment = s.advance().value()
	return true
}
