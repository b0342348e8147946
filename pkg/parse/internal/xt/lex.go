package xt

import (
	"errors"
	"fmt"
	"iter"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxLine is several times what iptables-restore reads.
const maxLine = 64 << 10

var errOpenQuote = errors.New("a quote is not closed")

// isSpace holds for white space, and for the invisible marks that editors and
// web pages leave.
func isSpace(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

// spaceAt is the width of the space that s begins with, or 0.
func spaceAt(s string) int {
	if c := s[0]; c < utf8.RuneSelf {
		if c == ' ' || '\t' <= c && c <= '\r' {
			return 1
		}
		return 0
	}
	r, width := utf8.DecodeRuneInString(s)
	if isSpace(r) || s[0] == latin1NoBreakSpace {
		return width
	}
	return 0
}

const latin1NoBreakSpace = 0xa0

func trimLeft(s string) string {
	for s != "" {
		width := spaceAt(s)
		if width == 0 {
			break
		}
		s = s[width:]
	}
	return s
}

func trimRight(s string) string {
	for s != "" {
		_, width := utf8.DecodeLastRuneInString(s)
		// Control-Z ends a DOS file.
		if last := s[len(s)-width:]; spaceAt(last) == 0 && last != "\x1a" {
			break
		}
		s = s[:len(s)-width]
	}
	return s
}

// cutWord splits trimmed text at its first space.
func cutWord(s string) (first, rest string) {
	for i := range s {
		if spaceAt(s[i:]) > 0 {
			return s[:i], trimLeft(s[i:])
		}
	}
	return s, ""
}

// cursor walks over the lines of a text.
type cursor struct {
	text string
	// next is the offset after the current line, and line is its number.
	next, line int
}

func (c *cursor) more() bool { return c.next < len(c.text) }

// advance gives the next line, trimmed, and its offset.
func (c *cursor) advance() (line string, start int) {
	line = c.text[c.next:]
	if i := strings.IndexByte(line, '\n'); i >= 0 {
		line = line[:i]
	}
	end := c.next + len(line)
	c.next, c.line = end+1, c.line+1
	line = trimLeft(line)
	return trimRight(line), end - len(line)
}

// Lines yields the trimmed lines of a text with their numbers.
func Lines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for c := (cursor{text: text}); c.more(); {
			if line, _ := c.advance(); !yield(c.line, line) {
				return
			}
		}
	}
}

// word is an argument, without its quotes.
type word struct {
	text string
	// start and end are its offsets in the line.
	start, end int
	quoted     bool
	// dashed is set if it begins with a dash outside quotes, as --log-prefix="a b" does.
	dashed bool
}

func (w word) is(text string) bool { return !w.quoted && w.text == text }

func (w word) isOption() bool { return w.dashed && len(w.text) > 1 }

type lexer struct {
	words []word
	// remark is the comment that ends the line.
	remark string
}

// split reads a line as iptables-restore does, or else as a shell does. The
// words last until the next call.
func (l *lexer) split(line string, shell bool) ([]word, error) {
	l.words, l.remark = l.words[:0], ""
	if len(line) > maxLine {
		return nil, fmt.Errorf("the line is longer than the limit of %d KiB", maxLine>>10)
	}
	for i := 0; i < len(line); {
		if width := spaceAt(line[i:]); width > 0 {
			i += width
			continue
		}
		if line[i] == '#' {
			l.remark = trimLeft(line[i+1:])
			break
		}
		if shell && line[i] == '\\' && i+1 < len(line) && spaceAt(line[i+1:]) > 0 {
			i++
			continue
		}
		w, err := scanWord(line, i, shell)
		if err != nil {
			return nil, err
		}
		w.dashed = line[i] == '-'
		l.words, i = append(l.words, w), w.end
	}
	return l.words, nil
}

// spacedBlank matches a value such as <my address>/32 or {{ port }}.
var spacedBlank = regexp.MustCompile(`^(<\w+( \w+)+>|\{\{ [\w.]+ \}\})[\w/:.]*`)

func scanWord(line string, start int, shell bool) (word, error) {
	i := start
	if c := line[i]; c == '<' || c == '{' {
		if n := len(spacedBlank.FindString(line[i:])); n > 0 {
			return word{text: line[i : i+n], start: i, end: i + n}, nil
		}
	}
	for i < len(line) && '\'' < line[i] && line[i] < utf8.RuneSelf && !shell {
		i++
	}
	if i == len(line) || line[i] == ' ' {
		return word{text: line[start:i], start: start, end: i}, nil
	}
	w := word{start: start}
	var (
		text  strings.Builder
		quote byte
	)
	for i = start; i < len(line) && (quote != 0 || spaceAt(line[i:]) == 0); {
		_, width := utf8.DecodeRuneInString(line[i:])
		switch c := line[i]; {
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || shell && c == '\''):
			quote, w.quoted = c, true
		case shell && quote != '\'' && (strings.HasPrefix(line[i:], "\\\n") || strings.HasPrefix(line[i:], "\\\r\n")):
			width = strings.IndexByte(line[i:], '\n') + 1
		case c == '\\' && i+1 < len(line) && escapes(line[i+1], quote, shell):
			text.WriteByte(line[i+1])
			width = 2
		case shell && quote == 0 && strings.IndexByte(";&|`", c) >= 0:
			return w, fmt.Errorf("the shell's %q is not read; run the script and give the output of iptables-save", c)
		default:
			text.WriteString(line[i : i+width])
		}
		i += width
	}
	if quote != 0 {
		return w, errOpenQuote
	}
	w.text, w.end = text.String(), i
	w.quoted = w.quoted && (!shell || w.text != "!")
	return w, nil
}

// escapes reports whether a backslash before c is dropped.
func escapes(c, quote byte, shell bool) bool {
	if !shell {
		return quote != 0
	}
	return quote == 0 || quote == '"' && strings.IndexByte("\"\\$`", c) >= 0
}

// readable takes text that is not UTF-8 for Latin-1.
func readable(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	runes := make([]rune, len(s))
	for i := range runes {
		runes[i] = rune(s[i])
	}
	return string(runes)
}

// excerpt quotes the start of a text for a message.
func excerpt(s string) string {
	const most = 60
	if len(s) > most {
		s = strings.ToValidUTF8(s[:most], "") + "..."
	}
	return strconv.Quote(readable(s))
}
