package report

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"example.com/mirage-agent/pkg/engine"
)

// DryRun is what an apply would change. It exists only for a plan that is proved.
// None of its lists is nil.
type DryRun struct {
	Schema int         `json:"schema"`
	Form   engine.Form `json:"form"`
	// Proof is "equal".
	Proof   string   `json:"proof"`
	Changes []Change `json:"changes"`
	// Diff is a unified diff, and empty if there are no Changes.
	Diff string `json:"diff"`
	// Notes is sentences about the plan as a whole.
	Notes     []string `json:"notes"`
	Undecided []*Rule  `json:"undecided"`
	// Audit is the audit that the plan rests on.
	Audit *Audit `json:"-"`
}

// Action is what a Change does.
type Action string

// The actions.
const (
	DeleteRule  Action = "delete"
	AddRule     Action = "add"
	SetPolicy   Action = "policy"
	AddChain    Action = "add-chain"
	DeleteChain Action = "delete-chain"
	MoveTable   Action = "migrate"
)

// Change is one step of a plan.
type Change struct {
	Action Action `json:"action"`
	// Rule is a deleted rule in its old place, an added one in its new place, or a chain.
	Rule   *Rule  `json:"rule"`
	Reason string `json:"reason"`
	// Finding is set if the rule goes as a finding, and not for the sake of the form.
	Finding *Finding `json:"finding,omitempty"`
}

// WriteText writes the diff between lines that start with "#", which patch skips.
// The diff holds a file's own bytes, unless it is for a terminal.
func (d *DryRun) WriteText(w io.Writer, terminal, color bool) error {
	out := bufio.NewWriter(w)
	for _, c := range d.Changes {
		fmt.Fprintf(out, "# %s: %s: %s\n", Escape(c.Rule.Place()), c.Action, Escape(c.Reason))
	}
	for line := range strings.Lines(d.Diff) {
		if terminal {
			line = Escape(strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", "    "))
			if code := map[byte]string{'-': "31", '+': "32", '@': "36"}[line[0]]; color && code != "" {
				line = "\x1b[" + code + "m" + line + "\x1b[0m"
			}
			line += "\n"
		}
		fmt.Fprint(out, line)
	}
	for _, line := range d.Summary() {
		fmt.Fprintln(out, "#", Escape(line))
	}
	return out.Flush()
}

// Summary is the error findings that go, the totals with the proof, and the notes.
func (d *DryRun) Summary() []string {
	var lines []string
	counts := map[Action]int{}
	const maxErrors = 20
	errors := 0
	for _, c := range d.Changes {
		counts[c.Action]++
		if f := c.Finding; f != nil && f.Severity == SeverityError {
			if errors++; errors <= maxErrors {
				lines = append(lines,
					fmt.Sprintf("error: %s goes, but its author probably wanted it moved: %s", c.Rule.Place(), f.Message),
					"    "+c.Rule.Text)
			}
		}
	}
	if errors > maxErrors {
		lines = append(lines, fmt.Sprintf("error: and so do %d more; --format json lists them all", errors-maxErrors))
	}
	var totals []string
	for _, total := range []struct {
		action     Action
		noun, verb string
	}{
		{DeleteRule, "rule", "deleted"}, {AddRule, "rule", "added"}, {SetPolicy, "chain", "given another policy"},
		{AddChain, "chain", "added"}, {DeleteChain, "chain", "deleted"}, {MoveTable, "chain", "migrated"},
	} {
		if n := counts[total.action]; n == 1 {
			totals = append(totals, fmt.Sprintf("1 %s %s", total.noun, total.verb))
		} else if n > 1 {
			totals = append(totals, fmt.Sprintf("%d %ss %s", n, total.noun, total.verb))
		}
	}
	if len(totals) == 0 {
		lines = append(lines, "Nothing to change.")
	} else {
		lines = append(lines, strings.Join(totals, ", ")+". Proved equal: every packet keeps its outcome.")
	}
	return append(lines, d.Notes...)
}
