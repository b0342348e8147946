package spell

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"example.com/mirage-agent/internal/vocab"
)

// maxComment is the number of bytes that nft stores in a comment.
const maxComment = 128

// Comment spells the statement that stores text with a rule or chain. It reports
// false if nft cannot hold the text as it is, and then spells the nearest that it can.
func Comment(text string) (statement string, exact bool) {
	if text == "" {
		return "", true
	}
	end := min(len(text), maxComment)
	for end < len(text) && end > maxComment-utf8.UTFMax && !utf8.RuneStart(text[end]) {
		end--
	}
	quoted, exact := vocab.Quote(text[:end])
	return "comment " + quoted, exact && end == len(text)
}

// Remark spells text as script comments, one for each of its lines.
func Remark(text string) []string {
	var lines []string
	for line := range strings.SplitSeq(text, "\n") {
		lines = append(lines, strings.TrimRight("# "+OneLine(strings.TrimPrefix(line, " ")), " "))
	}
	return lines
}

// OneLine escapes the characters that could end a script comment or drive a terminal.
func OneLine(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsControl(r) && r != '\t' {
			fmt.Fprintf(&b, `\x%02x`, r)
		} else {
			b.WriteString(text[:size])
		}
		text = text[size:]
	}
	return b.String()
}
