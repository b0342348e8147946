package nft

import (
	"fmt"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// source is a file that is being read, with one token of lookahead.
type source struct {
	scanner
	name string
	live bool
	tok  token
	// previous is the token before tok.
	previous token
	// counted is an offset whose line is known.
	counted, line int
}

func newSource(name, text string, live bool) *source {
	s := &source{scanner: scanner{text: text}, name: name, live: live, line: 1}
	s.at = len(text) - len(strings.TrimPrefix(text, "\ufeff"))
	s.advance()
	return s
}

func (s *source) advance() token {
	s.previous, s.tok = s.tok, s.scan()
	return s.previous
}

func (s *source) accept(text string) bool {
	if s.tok.text != text {
		return false
	}
	s.advance()
	return true
}

// following is the token after tok.
func (s *source) following() token {
	ahead := s.scanner
	return ahead.scan()
}

// atEnd reports whether the statement ends here.
func (s *source) atEnd() bool { return s.tok.kind <= remark || s.tok.text == ";" || s.tok.text == "}" }

func (s *source) position(offset int) ruleset.Pos {
	if s.live {
		return ruleset.Pos{Source: s.name}
	}
	if offset >= s.counted {
		s.line += strings.Count(s.text[s.counted:offset], "\n")
	} else {
		s.line -= strings.Count(s.text[offset:s.counted], "\n")
	}
	s.counted = offset
	return ruleset.Pos{Source: s.name, Line: s.line}
}

// fail gives up on the input. Parse turns the panic into its error.
func (s *source) fail(offset int, format string, args ...any) {
	panic(&ruleset.Error{Pos: s.position(offset), Cause: fmt.Sprintf(format, args...)})
}

func (s *source) expected(what string) {
	switch s.tok.kind {
	case endOfText, cutShort:
		s.fail(s.previous.pos, "the text is cut short: expected %s", what)
	case newline, remark:
		s.fail(s.tok.pos, "expected %s before the end of the line", what)
	}
	s.fail(s.tok.pos, "expected %s, found %s", what, excerpt(s.tok.text))
}

// trailingRemark is the comment at the end of this line, if no statement comes
// before it. A handle that nft listed there is returned apart.
func (s *source) trailingRemark() (text string, handle uint64) {
	t := s.tok
	if t.text == ";" {
		t = s.following()
	}
	if t.kind != remark {
		return "", 0
	}
	text = t.text
	if at := strings.LastIndex(text, "# handle "); at >= 0 {
		if n, err := strconv.ParseUint(strings.TrimSpace(text[at+len("# handle "):]), 10, 64); err == nil {
			text, handle = text[:at], n
		}
	}
	return remarkText(text), handle
}

func remarkText(comment string) string { return strings.TrimSpace(strings.TrimPrefix(comment, "#")) }

// excerpt quotes the start of a text for a message.
func excerpt(text string) string {
	const longest = 60
	if len(text) > longest {
		return strconv.Quote(strings.ToValidUTF8(text[:longest], "")) + "..."
	}
	return strconv.Quote(text)
}
