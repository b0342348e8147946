// Package nft reads the text of nftables: listings, block files and commands.
//
// It works in two passes. Parse runs the commands and keeps each rule as one line
// with its variables expanded. Finish turns those lines into steps, because only
// then are the contents of the named sets known.
package nft

import (
	"fmt"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// The limits on the input.
const (
	maxNesting   = 64
	maxRules     = 1_000_000
	maxExpansion = 64 << 20
	// maxLineExpansion bounds the memory that one statement needs.
	maxLineExpansion = 8 << 20
	maxIncludes      = 10_000
	// maxSkipped is the number of skipped lines that get a warning each.
	maxSkipped = 20
	maxProse   = 5000
	// maxWords and maxListed bound the tokens of a statement, outside and inside braces.
	maxWords  = 100_000
	maxListed = 8_000_000
	maxLength = 64 << 20
)

// Config tells a Parser how to find included files.
type Config struct {
	IncludeDirs []string
	// Read returns the text of an included file. Without it, includes are refused.
	Read func(path string) (string, error)
	// Searching, if set, hears of each place before an include is looked for there.
	Searching func(glob string)
}

// Parser collects the ruleset that a series of files leaves behind.
type Parser struct {
	config   Config
	tables   map[tableID]*table
	files    []ruleset.File
	warnings []ruleset.Warning
	// These count what the limits bound. serial also orders tables and chains.
	rules, expanded, includes, skipped, serial int

	source *source
	// open is the files that are being read, outermost first.
	open   []string
	scopes []scope
	depth  int
	// remarks is the comment lines directly above the current statement.
	remarks []string
}

// NewParser returns a Parser with an empty ruleset.
func NewParser(config Config) *Parser { return &Parser{config: config, tables: map[tableID]*table{}} }

// Parse runs one file as "nft -f" would. Live text gets no line numbers.
// Errors are *ruleset.Error, and after one the Parser is of no further use.
func (p *Parser) Parse(name, text string, live bool) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case *ruleset.Error:
			err = r
		default:
			panic(r)
		}
	}()
	p.source, p.open, p.scopes = newSource(name, text, live), []string{name}, []scope{nil}
	p.items(p.command, nil)
	return nil
}

func (p *Parser) warn(pos ruleset.Pos, format string, args ...any) {
	p.warnings = append(p.warnings, ruleset.Warning{Pos: pos, Message: fmt.Sprintf(format, args...)})
}

// items calls item for each statement up to the brace that closes open, or with
// a nil open up to the end of the file.
func (p *Parser) items(item func(), open *token) {
	s := p.source
	p.remarks = p.remarks[:0]
	for {
		startsLine := s.previous.kind <= newline
		switch t := s.tok; {
		case t.kind == endOfText && open == nil:
			return
		case t.kind == endOfText:
			s.fail(open.pos, "the text is cut short: this { is never closed")
		case t.text == "}" && open == nil:
			s.fail(t.pos, "this } closes nothing")
		case t.text == "}":
			s.advance()
			return
		case t.kind == remark && startsLine:
			p.remarks = append(p.remarks, remarkText(s.advance().text))
			if strings.HasPrefix(t.text, "# xt_") {
				p.warn(s.position(t.pos), "this comment may be an iptables rule that nft cannot list; %s", useIptablesSave)
			}
		case t.kind == newline && startsLine:
			p.remarks = p.remarks[:0]
			s.advance()
		case s.atEnd():
			s.advance()
		default:
			p.statement(item)
			p.remarks = p.remarks[:0]
		}
	}
}

func (p *Parser) statement(item func()) {
	s := p.source
	switch s.tok.text {
	case "include":
		p.include(item)
	case "define", "redefine", "undefine":
		p.define()
	default:
		if strings.HasPrefix(s.text[s.tok.pos:], "Warning: ") {
			p.skipLine()
		} else {
			item()
		}
	}
	if !s.atEnd() {
		s.expected("the end of the statement")
	}
}

// block reads the statements in the braces that open began.
func (p *Parser) block(open token, item func()) {
	p.enter(open.pos)
	p.scopes = append(p.scopes, nil)
	p.items(item, &open)
	p.scopes = p.scopes[:len(p.scopes)-1]
	p.depth--
}

func (p *Parser) enter(at int) {
	if p.depth++; p.depth > maxNesting {
		p.source.fail(at, "nested more than %d deep", maxNesting)
	}
}

// name reads the name of a table, chain, set or the like.
func (p *Parser) name(what string) string {
	s := p.source
	switch s.tok.kind {
	case quoted:
		return s.advance().value()
	case word:
		start := s.advance().pos
		for s.tok.continues(s.previous) {
			s.advance()
		}
		return s.text[start:s.previous.end()]
	case variable:
		t := s.advance()
		return strings.Trim(p.valueOf(t.text[1:], t.pos), `"`)
	}
	s.expected(what)
	return ""
}

func (p *Parser) number(what string) uint64 {
	n, err := strconv.ParseUint(p.source.tok.text, 10, 64)
	if err != nil {
		p.source.expected(what)
	}
	p.source.advance()
	return n
}
