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
	listing = withOmittedTests(listing, k)
	standIns := map[uint64]string{}
	for _, rules := range k.rules {
		for _, r := range rules {
			if r.unlistable {
				standIns[r.handle] = standIn(r)
			}
		}
	}
	if len(standIns) == 0 {
		return listing
	}
	var lines []string
	for line := range strings.Lines(listing) {
		lines = append(lines, line)
		rule, found := standIns[handleOf(line)]
		if !found {
			continue
		}
		// A string may have spread the rule over several lines.
		first := len(lines) - 1
		for first > 0 && !strings.HasPrefix(lines[first], "\t\t") {
			first--
		}
		lines = append(lines[:first], rule)
	}
	return strings.Join(lines, "")
}

func standIn(r kernelRule) string {
	body := "counter"
	if r.call.Kind != ruleset.Continue {
		body += fmt.Sprintf(" %s %s", r.call.Kind, r.call.Target)
	}
	return fmt.Sprintf("\t\t%s%s%d\n", body, handleMark, r.handle)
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
