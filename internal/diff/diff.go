// Package diff writes unified diffs. Its callers know which lines they changed, so
// it takes linear time, and of two equal lines it blames the right one.
package diff

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Op says which texts hold a line.
type Op byte

// The ops, as a diff spells them.
const (
	Keep   Op = ' '
	Delete Op = '-'
	Add    Op = '+'
)

// Line is a line with its line feed, which only the last of a text may lack.
type Line struct {
	Op   Op
	Text string
}

// Align lists the lines of two texts. suspect says whether the bytes of a line of
// before may have changed. A wrong answer makes the diff longer, never wrong.
func Align(before, after string, suspect func(start, end int) bool) []Line {
	var lines []Line
	rest := slices.Collect(strings.Lines(after))
	add := func(n int) {
		for _, text := range rest[:n] {
			lines = append(lines, Line{Add, text})
		}
		rest = rest[n:]
	}
	const maxLookahead = 100
	offset, deleted := 0, 0
	for text := range strings.Lines(before) {
		at := -1
		if !suspect(offset, offset+len(text)) {
			// Each deleted line may have left a remnant.
			at = slices.Index(rest[:min(len(rest), deleted+1, maxLookahead)], text)
		}
		if offset += len(text); at < 0 {
			lines, deleted = append(lines, Line{Delete, text}), deleted+1
			continue
		}
		add(at)
		lines, rest, deleted = append(lines, Line{Keep, text}), rest[1:], 0
	}
	add(len(rest))
	return lines
}

const context = 3

// Unified is the diff of the file called name, or empty if no line changes.
func Unified(name string, lines []Line) string {
	var out strings.Builder
	done, before, after := 0, 0, 0
	for {
		first := slices.IndexFunc(lines[done:], func(l Line) bool { return l.Op != Keep })
		if first < 0 {
			return out.String()
		}
		if done == 0 {
			if strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r == '"' }) {
				name = strconv.Quote(name)
			}
			fmt.Fprintf(&out, "--- %s\n+++ %s\n", name, name)
		}
		last := done + first
		for i := last; i < len(lines) && i <= last+2*context+1; i++ {
			if lines[i].Op != Keep {
				last = i
			}
		}
		skipped := max(0, first-context)
		hunk := lines[done+skipped : min(len(lines), last+1+context)]
		before, after, done = before+skipped, after+skipped, done+skipped+len(hunk)
		fmt.Fprintf(&out, "@@ -%s +%s @@\n", advance(&before, hunk, Add), advance(&after, hunk, Delete))
		for _, line := range hunk {
			out.WriteByte(byte(line.Op))
			out.WriteString(line.Text)
			if !strings.HasSuffix(line.Text, "\n") {
				out.WriteString("\n\\ No newline at end of file\n")
			}
		}
	}
}

// advance spells the range of a hunk in one text, and moves that text's count past it.
func advance(passed *int, hunk []Line, absent Op) string {
	start := *passed
	for _, line := range hunk {
		if line.Op != absent {
			*passed++
		}
	}
	if *passed == start {
		return fmt.Sprintf("%d,0", start)
	}
	return fmt.Sprintf("%d,%d", start+1, *passed-start)
}
