package parse

import (
	"regexp"
	"strings"

	"example.com/mirage-agent/pkg/parse/internal/xt"
	"example.com/mirage-agent/pkg/ruleset"
)

const wanted = "give the output of iptables-save, ip6tables-save, ipset save or nft list ruleset, or an nft script"

const (
	// searchedLines is how many lines of prose may stand before a ruleset.
	searchedLines = 10_000
	// searchedWidth is the part of a line that tells what it is.
	searchedWidth = 200
)

// nftLine matches the start of a command that only nft has.
var nftLine = regexp.MustCompile(`^(flush ruleset\b|include ?"|(re)?define \w+ ?=|undefine \w+|` +
	`table ((ip6?|inet|arp|bridge|netdev) \S+|\S+ ?(\{|;|$))|` +
	`(add|create|insert|replace|flush|delete|destroy) (table|chain|rule|set|map|element|flowtable|counter|quota|limit|ct) )`)

// lookalikes are texts about a firewall that do not hold its rules.
var lookalikes = []struct {
	line  *regexp.Regexp
	cause string
}{
	{regexp.MustCompile(`^Chain \S+ \((policy |\d+ references)`),
		"this is the output of iptables -L, which leaves out parts of the rules; run iptables-save (or ip6tables-save) instead"},
	{regexp.MustCompile(`^(Status: (in)?active$|To Action From$)`),
		"this is the output of ufw status, which leaves out most rules; run iptables-save and ip6tables-save instead"},
	{regexp.MustCompile(`^icmp-block-inversion: |^<(zone|policy)[ >]`),
		"this describes a firewalld zone and not its rules; run nft list ruleset (or iptables-save, if that is its backend) instead"},
	{regexp.MustCompile(`^Type: (hash|bitmap|list):`),
		"this is the output of ipset list; run ipset save instead"},
	{regexp.MustCompile(`^config (defaults|zone|rule)\b`),
		"this is OpenWrt's configuration and not its rules; run fw4 print or nft list ruleset instead"},
	{regexp.MustCompile(`^(sudo )?(\S*/)?nft ['"]?(add|create|insert|flush) `),
		"this is a shell script; run it and give the output of nft list ruleset, or give a file for nft -f"},
	{regexp.MustCompile(`^\{? ?"nftables" ?:`),
		"this is nft's JSON, which is not read; run nft list ruleset without -j instead"},
	{regexp.MustCompile(`^(chain|set|map) \S+ ?\{`),
		"this is a part of an nft table; give the file that includes it, or put a table block around it"},
}

// detect goes by the first line that belongs to one syntax alone. A text with nothing
// but comments has no syntax.
func detect(in Input, text string) (ruleset.Syntax, error) {
	switch {
	case in.Backend == ruleset.Nftables:
		return ruleset.SyntaxNft, nil
	case in.Live && in.Backend != "" && !strings.HasPrefix(text, "create "):
		return ruleset.SyntaxIptables, nil
	}
	var (
		refusal   *ruleset.Error
		lookalike bool
		script    bool
		header    bool
		prose     int
	)
	for n, line := range xt.Lines(text) {
		if line == "" {
			continue
		}
		line = line[:min(len(line), searchedWidth)]
		if line[0] == '#' {
			// A translated script may still carry the header of its dump.
			header = header || xt.SyntaxOf(line) != ""
			script = script || n == 1 && strings.HasPrefix(line, "#!") && strings.Contains(line, "nft")
			continue
		}
		syntax := xt.SyntaxOf(line)
		line = xt.Plain(line)
		switch {
		case script, nftLine.MatchString(line):
			return ruleset.SyntaxNft, nil
		case syntax != "":
			return syntax, nil
		}
		pos := ruleset.Pos{Source: in.Name, Line: n}
		if refusal == nil {
			refusal = &ruleset.Error{Pos: pos, Cause: "this is no ruleset; " + wanted}
		}
		for _, l := range lookalikes {
			if !lookalike && l.line.MatchString(line) {
				refusal, lookalike = &ruleset.Error{Pos: pos, Cause: l.cause}, true
			}
		}
		if prose++; prose > searchedLines {
			break
		}
	}
	switch {
	case header && !lookalike:
		return ruleset.SyntaxIptables, nil
	case refusal != nil:
		return "", refusal
	case script, in.Live:
		return ruleset.SyntaxNft, nil
	}
	return "", nil
}

// whyBlank explains a text with nothing but comments.
func whyBlank(text string) string {
	switch {
	case strings.Contains(text, "legacy tables present"):
		return "it holds no rules, but tells of legacy tables; give the output of iptables-legacy-save (or ip6tables-legacy-save)"
	case strings.Contains(text, "#"):
		return "it holds only comments, so there are no rules in it to audit"
	}
	return "it is empty: either there are no rules, or the command that lists them failed (it needs root)"
}
