package report

import (
	"fmt"
	"io"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

const undecidedMessage = "the budget ran out before this rule was judged (--budget raises it)"

// UndecidedWarnings tells of the undecided rules where no report is written.
func UndecidedWarnings(result *engine.Report) []ruleset.Warning {
	return convert(result.Undecided, func(ref engine.Ref) ruleset.Warning {
		return ruleset.Warning{Pos: ruleset.Pos{Source: describeSubject(ref).Place()}, Message: undecidedMessage}
	})
}

// WriteWarnings writes the first warnings and counts the rest. A message that
// repeats is written once, so that a flood of one kind hides no other. A failure
// to warn is no reason to stop, and there is nowhere to report it.
func WriteWarnings(w io.Writer, warnings []ruleset.Warning) {
	repeats := map[string]int{}
	for _, warning := range warnings {
		repeats[warning.Message]++
	}
	var p printer
	written, left := 0, len(warnings)
	for _, warning := range warnings {
		n := repeats[warning.Message]
		if n == 0 || written == maxEntries {
			continue
		}
		text := "warning: " + shorten(warning.Message, 2*maxRuleText)
		if warning.Pos.Source != "" {
			text = warning.Pos.String() + ": " + text
		}
		if n >= minEqual {
			text += fmt.Sprintf(" (and %d more times)", n-1)
			left -= n - 1
			repeats[warning.Message] = 0
		}
		p.line(Escape(text))
		written++
		left--
	}
	if left > 0 {
		p.line("and " + count(left, "more warning"))
	}
	_, _ = p.out.WriteTo(w)
}
