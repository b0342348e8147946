package nft

import (
	"net/netip"
	"regexp"
	"strings"
	"unicode/utf8"
)

type tokenKind uint8

const (
	endOfText tokenKind = iota
	newline
	remark   // from # to the end of the line
	word     // a keyword, name, number or address
	quoted   // a string with its quotes, so it never equals a keyword
	variable // $name
	setName  // @name
	blanked  // <name>, where someone hid a value
	punctuation
	cutShort // a string without its closing quote, or a backslash at the very end
)

type token struct {
	text string
	pos  int
	kind tokenKind
}

func (t token) end() int { return t.pos + len(t.text) }

// value is the token's text without quotes.
func (t token) value() string {
	if t.kind == quoted {
		return t.text[1 : len(t.text)-1]
	}
	return t.text
}

// continues reports whether t goes on with the name that last ends. Programs that
// talk to the kernel directly may put anything in a name, and nft lists it bare.
func (t token) continues(last token) bool {
	return last.kind != quoted && t.pos == last.end() &&
		(t.kind == word || t.kind == setName || t.kind == punctuation && !strings.ContainsAny(t.text, "{};,="))
}

// The classes of bytes.
const (
	digitByte   = 1 << iota
	letterByte  // may start a name
	nameByte    // may continue a name
	numberByte  // may continue a word that starts with a digit
	addressByte // may stand in an IPv6 or MAC address, or in a blanked one
	spaceByte
)

var classes = func() (c [256]uint8) {
	mark := func(bytes string, class uint8) {
		for _, b := range []byte(bytes) {
			c[b] |= class
		}
	}
	mark("0123456789", digitByte|nameByte|numberByte|addressByte)
	mark("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_.", letterByte|nameByte|numberByte)
	mark("/-", nameByte)
	mark("abcdefABCDEFxX:.", addressByte)
	mark(" \t\r\f", spaceByte)
	return c
}()

// scanner splits text where nft's own scanner does.
type scanner struct {
	text string
	at   int
}

func (s *scanner) span(from int, class uint8) int {
	for from < len(s.text) && classes[s.text[from]]&class != 0 {
		from++
	}
	return from
}

// lineEnd is the offset of the next line break, or of the end of the text.
func (s *scanner) lineEnd(from int) int {
	if n := strings.IndexByte(s.text[from:], '\n'); n >= 0 {
		return from + n
	}
	return len(s.text)
}

func (s *scanner) take(kind tokenKind, end int) token {
	t := token{s.text[s.at:end], s.at, kind}
	s.at = end
	return t
}

func (s *scanner) scan() token {
	for {
		s.at = s.span(s.at, spaceByte)
		if s.at == len(s.text) {
			return s.take(endOfText, s.at)
		}
		c := s.text[s.at]
		if classes[c]&(digitByte|letterByte) != 0 || c == ':' {
			return s.scanWord()
		}
		if width := s.pastedSpace(); width > 0 {
			s.at += width
			continue
		}
		if c != '\\' {
			return s.scanOther(c)
		}
		end := s.span(s.at+1, spaceByte)
		if end+1 >= len(s.text) {
			return s.take(cutShort, len(s.text))
		}
		if s.text[end] != '\n' {
			return s.take(punctuation, s.at+1)
		}
		// A continued line goes on past whole lines of comment.
		for s.at = s.span(end+1, spaceByte); strings.HasPrefix(s.text[s.at:], "#"); {
			s.at = s.span(min(s.lineEnd(s.at)+1, len(s.text)), spaceByte)
		}
	}
}

// pastedSpace is the width of the no-break or invisible space that begins here, or 0.
// Web pages and word processors leave them.
func (s *scanner) pastedSpace() int {
	rest := s.text[s.at:]
	if rest[0] < utf8.RuneSelf {
		return 0
	}
	// After ASCII this byte is Latin-1, and no part of a longer character.
	if rest[0] == 0xa0 && (s.at == 0 || s.text[s.at-1] < utf8.RuneSelf) {
		n := 1
		for n < len(rest) && rest[n] == 0xa0 {
			n++
		}
		return n
	}
	return len(rest) - len(strings.TrimLeft(rest, "\u00a0\u202f\u200b\ufeff"))
}

func (s *scanner) scanWord() token {
	c := s.text[s.at]
	class := uint8(nameByte)
	if classes[c]&digitByte != 0 {
		class = numberByte
	}
	end := s.span(s.at, class)
	if end < len(s.text) && s.text[end] == ':' {
		if long := s.addressEnd(); long > end {
			return s.take(word, long)
		}
	}
	switch rest := s.text[end:]; {
	case c == ':' || c == '.' && end == s.at+1:
		return s.take(punctuation, s.at+1)
	case strings.HasPrefix(rest, "*"):
		end++
	case strings.HasPrefix(rest, `\*`):
		end += 2
	}
	return s.take(word, end)
}

// addressEnd is the end of the IPv6 or MAC address that starts here, or 0.
func (s *scanner) addressEnd() int {
	const longest = 46
	window := scanner{text: s.text[s.at:min(s.at+longest, len(s.text))]}
	text := window.text[:window.span(0, addressByte)]
	if !strings.HasSuffix(text, "::") {
		text = strings.TrimSuffix(text, ":") // that of a map
	}
	colons := strings.Count(text, ":")
	if colons < 2 {
		return 0
	}
	if colons != 5 && !strings.ContainsAny(text, "xX") {
		if _, err := netip.ParseAddr(text); err != nil {
			return 0
		}
	}
	return s.at + len(text)
}

// blank matches <ip>, <my address> and ***.***.0.1.
var blank = regexp.MustCompile(`^(<[\w./-]+>|<[A-Za-z]+( [A-Za-z]+)+>|\*\*[*\d.:]*[*\d]|\*\*)`)

func (s *scanner) scanOther(c byte) token {
	rest := s.text[s.at+1:]
	switch c {
	case '\n':
		return s.take(newline, s.at+1)
	case '#':
		return s.take(remark, s.lineEnd(s.at))
	case '"':
		if n := strings.IndexByte(rest, '"'); n >= 0 {
			return s.take(quoted, s.at+n+2)
		}
		return s.take(cutShort, len(s.text))
	case '$', '@':
		if rest != "" && classes[rest[0]]&letterByte != 0 {
			kind := variable
			if c == '@' {
				kind = setName
			}
			return s.take(kind, s.span(s.at+1, nameByte))
		}
	case '<', '*':
		if n := len(blank.FindString(s.text[s.at:min(s.at+100, len(s.text))])); n > 0 {
			return s.take(blanked, s.at+n)
		}
	}
	if rest != "" {
		switch s.text[s.at : s.at+2] {
		case "==", "!=", "<=", ">=", "<<", ">>":
			return s.take(punctuation, s.at+2)
		}
	}
	return s.take(punctuation, s.at+1)
}

// tokenize appends the tokens of one statement, and then an endOfText.
func tokenize(tokens []token, text string) []token {
	for s := (scanner{text: text}); ; {
		t := s.scan()
		if t.kind != newline && t.kind != remark {
			tokens = append(tokens, t)
		}
		if t.kind == endOfText {
			return tokens
		}
	}
}
