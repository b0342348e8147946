package emit

import (
	"cmp"
	"slices"
	"strings"
)

// span is the bytes of one command.
type span struct{ start, end int }

const blanks = " \t\r"

// cut is text without the commands at spans. Commands that leave nothing but a
// comment on their line take the line along; others take their semicolon.
func cut(text string, spans []span) string {
	var kept strings.Builder
	done := 0
	for _, s := range joinSpans(text, spans) {
		s = s.widen(text)
		kept.WriteString(text[done:max(done, s.start)])
		done = s.end
	}
	kept.WriteString(text[done:])
	return kept.String()
}

// joinSpans sorts spans, and joins those that nest or follow each other on a line.
func joinSpans(text string, spans []span) []span {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	var joined []span
	for _, s := range spans {
		last := len(joined) - 1
		if last >= 0 && (s.start <= joined[last].end || strings.Trim(text[joined[last].end:s.start], blanks+";") == "") {
			joined[last].end = max(joined[last].end, s.end)
		} else {
			joined = append(joined, s)
		}
	}
	return joined
}

func (s span) widen(text string) span {
	before := strings.TrimRight(text[:s.start], blanks)
	after := strings.TrimLeft(text[s.end:], blanks+";")
	startsLine := before == "" || before == "\ufeff" || strings.HasSuffix(before, "\n")
	endsLine := after == "" || after[0] == '\n' || after[0] == '#'
	switch {
	case startsLine && endsLine:
		_, next, _ := strings.Cut(after, "\n")
		return span{len(before), len(text) - len(next)}
	case endsLine:
		end := s.start + len(strings.TrimRight(text[s.start:len(text)-len(after)], blanks))
		return span{len(before), end}
	}
	return span{s.start, len(text) - len(after)}
}
