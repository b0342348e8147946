package report

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape makes s safe to print as one line. Whatever a terminal would act on or
// hide, and bytes that are not UTF-8, are spelled as in a Go string.
func Escape(s string) string { return escapeUnless(s, unicode.IsGraphic) }

// validText spells out the bytes that JSON would otherwise lose.
func validText(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	return escapeUnless(s, func(rune) bool { return true })
}

func escapeUnless(s string, keep func(rune) bool) string {
	var b strings.Builder
	b.Grow(len(s))
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case keep(r):
			b.WriteString(s[:size])
		default:
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
		s = s[size:]
	}
	return b.String()
}

// shorten cuts the middle out of a text of more than limit bytes. The end stays,
// because the verdict is there.
func shorten(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	head, tail := limit*2/3, len(s)-limit/4
	for head > 0 && !utf8.RuneStart(s[head]) {
		head--
	}
	for tail < len(s) && !utf8.RuneStart(s[tail]) {
		tail++
	}
	return s[:head] + " [...] " + s[tail:]
}

// words splits a rule at white space and line continuations outside double quotes.
func words(text string) []string {
	list := make([]string, 0, 24)
	start, quoted := 0, false
	for i := 0; i < len(text); i++ {
		c := text[i]
		continues := c == '\\' && i+1 < len(text) && (text[i+1] == '\n' || text[i+1] == '\r')
		switch {
		case !quoted && (c == ' ' || c == '\t' || c == '\n' || c == '\r' || continues):
			if start < i {
				list = append(list, text[start:i])
			}
			start = i + 1
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		}
	}
	if start < len(text) {
		list = append(list, text[start:])
	}
	return list
}
