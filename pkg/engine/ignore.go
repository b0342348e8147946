package engine

import (
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// ignoreState is what a rule's comments say about its findings.
type ignoreState int

const (
	notIgnored ignoreState = iota
	ignoredWithoutReason
	ignored
)

func ignoreOf(r *ruleset.Rule) ignoreState { return max(ignoreIn(r.Comment), ignoreIn(r.Remark)) }

// ignoreIn reads "mirage:ignore REASON", where the reason is the rest of the line.
func ignoreIn(comment string) (state ignoreState) {
	for line := range strings.Lines(comment) {
		_, rest, found := strings.Cut(line, "mirage:ignore")
		switch {
		case !found || rest != "" && !strings.ContainsAny(rest[:1], " \t\r\n:"):
		case strings.Trim(rest, " \t\r\n:") == "":
			state = ignoredWithoutReason
		default:
			return ignored
		}
	}
	return state
}
