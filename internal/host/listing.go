package host

import (
	"fmt"
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

const handleMark = " # handle "

// believableListing is nft's listing of the table, without what it prints
// unfaithfully. Omitted tests are put back. Comments come unescaped, so a quote in one ends it early;
// these are tamed. Unlistable rules give way to one that keeps only their jump.
func believableListing(listing string, k *kernelTable) string {
	for _, rules := range k.rules {
		for _, r := range rules {
			if tame, exact := vocab.Quote(r.comment); !exact {
				end := fmt.Sprintf("%s%d\n", handleMark, r.handle)
				listing = strings.Replace(listing, `comment "`+r.comment+`"`+end, "comment "+tame+end, 1)
			}
		}
	}
	rules := k.byHandle()
	var lines []string
	for line := range strings.Lines(listing) {
		lines = append(lines, line)
		// The table's own handle, on the first line, is counted apart from those of its rules.
		r, last := rules[handleOf(line)], len(lines)-1
		if r == nil || last == 0 {
			continue
		}
		// The rules of an anonymous chain have no handles, and that of its rule follows them.
		if inner := k.rules[r.call.Target]; strings.HasPrefix(line, "\t\t}") && len(inner) < last {
			first := last - len(inner)
			for i := range inner {
				if lines[first+i] = inner[i].completed(lines[first+i], k.family); inner[i].unlistable {
					lines[first+i] = "\t\t\t" + inner[i].standIn() + "\n"
				}
			}
			if lines[first-1] = r.completed(lines[first-1], k.family); r.unlistable {
				lines[first-1] = fmt.Sprintf("\t\tcounter %s {\n", r.call.Kind)
			}
			continue
		}
		// A string may have spread the rule over several lines.
		first := last
		for first > 0 && !strings.HasPrefix(lines[first], "\t\t") {
			first--
		}
		if text := r.completed(strings.Join(lines[first:], ""), k.family); r.unlistable {
			lines = append(lines[:first], fmt.Sprintf("\t\t%s%s%d\n", r.standIn(), handleMark, r.handle))
		} else {
			lines = append(lines[:first], text)
		}
	}
	return strings.Join(lines, "")
}

func (r *kernelRule) standIn() string {
	if r.call.Kind == ruleset.Continue {
		return "counter"
	}
	return fmt.Sprintf("counter %s %s", r.call.Kind, r.call.Target)
}

// handleOf is the handle at the end of a line, or 0.
func handleOf(line string) uint64 {
	at := strings.LastIndex(line, handleMark)
	if at < 0 {
		return 0
	}
	handle, _ := strconv.ParseUint(strings.TrimSpace(line[at+len(handleMark):]), 10, 64)
	return handle
}
