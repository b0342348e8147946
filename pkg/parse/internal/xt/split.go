package xt

import (
	"errors"
	"fmt"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

// block is a run of commands for one family and backend: a table from its *name
// to its COMMIT, or lines outside any table.
type block struct {
	src *Source
	origin
	kind     blockKind
	line     int
	commands []command
}

type blockKind int

const (
	restoreBlock blockKind = iota
	// listingBlock is bare options, as iptables -S prints them.
	listingBlock
	// shellBlock is lines that begin with the program's name.
	shellBlock
)

// command is one line, or several that continue each other.
type command struct {
	line int
	// The comments above it begin at remark. Its text begins at start, and its
	// arguments, after any counters or program, at args.
	remark, start, args, end int
	rewritten                *rewritten
}

func (b *block) arguments(c command) string {
	if c.rewritten != nil {
		return c.rewritten.args
	}
	return b.src.Text[c.args:c.end]
}

const maxAsides = 5000

// splitter cuts a text into blocks.
type splitter struct {
	p   *Parser
	src *Source
	cursor
	blocks []*block
	// open takes the next command, if it is of its kind.
	open   *block
	origin origin
	// remark is the offset of the comment lines just read, or -1.
	remark int
	// headerLine is the line of a header that no table has followed yet.
	headerLine int
	// lastProse is the latest line that was skipped.
	lastProse int
	// asides counts the lines of prose, headers and prompts, which are slow to read.
	asides int
	shell  shell
}

func (s *splitter) inTable() bool { return s.open != nil && s.open.kind == restoreBlock }

func (s *splitter) split() error {
	s.cursor, s.remark = cursor{text: s.src.Text}, -1
	for s.more() {
		line, start := s.advance()
		var err error
		switch {
		case line == "":
			s.remark = -1
		case line[0] == '#':
			err = s.comment(line, start)
		default:
			err = s.statement(line, start)
			s.remark = -1
		}
		if s.asides > maxAsides {
			err = errors.New("too much of the text is no ruleset")
		}
		if err != nil {
			return s.src.errorf(s.line, "%v", err)
		}
	}
	switch {
	case s.inTable():
		return s.src.errorf(s.line, "the dump is cut short: table %s, begun on line %d, has no COMMIT", s.open.table, s.open.line)
	case s.headerLine != 0:
		return s.src.errorf(s.headerLine, "the dump is cut short: no table follows this header")
	}
	return nil
}

func (s *splitter) comment(line string, start int) error {
	if s.remark < 0 {
		s.remark = start
	}
	switch {
	case isIncompatible(line):
		s.headerLine = 0
		s.p.warnf(s.src.pos(s.line), "iptables could not list all rules (%s); run nft list ruleset to see them", Plain(line[1:]))
	case strings.HasPrefix(line, "# Warning: ip") && strings.Contains(line, "legacy tables present") && !s.src.Live:
		s.p.warnf(s.src.pos(s.line), "the host also has legacy tables, which this dump leaves out; add the output of iptables-legacy-save")
	case s.inTable():
	case strings.HasPrefix(line, "# Completed on"):
		s.headerLine = 0
	default:
		if o, program := header(line); program == "arptables-save" || program == "ebtables-save" {
			return errors.New("the output of " + program + " is not read; run nft list ruleset instead")
		} else if program != "" {
			s.origin, s.open, s.headerLine = o, nil, s.line
			s.asides++
		} else if o, ok := prompt(line); ok {
			if s.asides++; s.headerLine == 0 {
				s.origin, s.open = o, nil
			}
		}
	}
	return nil
}

func (s *splitter) statement(line string, start int) error {
	first, _ := cutWord(line)
	switch {
	case isTableLine(line):
		return s.beginTable(first[1:])
	case first == "COMMIT" && s.inTable():
		s.open = nil
		return nil
	case s.inTable():
		if args := cutCounters(line); args != "" && (args[0] == '-' || args[0] == ':' || args[0] == '!') {
			return s.add(line, args, start)
		}
		return errors.New("expected a rule, a chain or COMMIT, not " + excerpt(line) + "; is the dump cut short or edited?")
	case line == "COMMIT", isChainLine(line):
		return errors.New("the start of the dump is missing: no line such as *filter comes before " + excerpt(line))
	case isCommand(line):
		s.continueListing(first, line)
		return s.add(line, cutCounters(line), start)
	case s.p.sets.isCommand(line):
		return s.setCommand(line)
	}
	if o, ok := prompt(line); ok {
		s.origin, s.open = o, nil
		return s.prose(line)
	}
	return s.scriptLine(s.newCommand(line, line, start))
}

// scriptLine reads a line as a shell would.
func (s *splitter) scriptLine(c command) error {
	for s.more() && c.end-c.start <= maxLine && isContinued(s.src.Text[c.start:c.end]) {
		s.extend(&c)
	}
	line := s.src.Text[c.start:c.end]
	text, end, mayFail := s.shell.rewrite(line)
	if s.shell.grown > maxGrowth {
		return fmt.Errorf("variables expand to more than %d MiB", maxGrowth>>20)
	}
	if o, args, ok := cutProgram(text); ok && !onlyLists.MatchString(args) {
		if s.open == nil || s.open.kind != shellBlock || s.open.origin != o {
			s.begin(shellBlock, o)
		}
		if text == line {
			c.args = c.end - len(args)
		} else {
			c.rewritten = &rewritten{text[:len(text)-len(args)], args, c.start + end, mayFail}
		}
		return s.record(c)
	}
	if first, rest := cutCommand(text); s.p.sets.isCommand(cutIpset(first)) {
		if err := s.setCommand(cutIpset(first)); err != nil || rest == "" {
			return err
		}
		text = rest
	} else if s.shell.assign(line) {
		s.asides++
		return nil
	}
	s.p.sets.distrust(text, s.shell.inFunction() || strings.Contains(text, "{ "))
	return s.prose(line)
}

func (s *splitter) setCommand(line string) error {
	if err := s.shell.admit(listingBlock); err != nil {
		return err
	}
	return s.p.sets.run(line, &s.p.lexer)
}

func unreadable(line string) string {
	return excerpt(line) + " may hold or govern a rule, but cannot be read; give the plain output of iptables-save"
}

func (s *splitter) prose(line string) error {
	s.asides++
	if ruleLike.MatchString(colourCode.ReplaceAllString(Plain(line), "")) || vocab.IsTemplate(line) {
		return errors.New(unreadable(line))
	}
	if err := s.shell.skip(aside{s.line, line[:min(len(line), maxLine)]}); err != nil {
		return err
	}
	if s.shell.delimiter != "" && s.shell.document.line == s.line {
		// The program or file that gets a here-document tells the family of the dump in it.
		if s.origin = (origin{}); ipv6FileName.MatchString(s.shell.expand(line)) {
			s.origin.family = ruleset.IP6
		}
	}
	if s.lastProse == 0 || s.lastProse != s.line-1 {
		s.p.warnf(s.src.pos(s.line), "skipped text that is no part of a ruleset, beginning with %s", excerpt(line))
	}
	s.lastProse = s.line
	return nil
}

func (s *splitter) begin(kind blockKind, o origin) {
	s.open = &block{src: s.src, origin: o, kind: kind, line: s.line}
	s.blocks, s.headerLine = append(s.blocks, s.open), 0
}

func (s *splitter) beginTable(name string) error {
	if s.inTable() {
		return errors.New("the dump is cut short: table " + s.open.table + " has no COMMIT before the next table")
	}
	if err := checkTable(name); err != nil {
		return err
	}
	s.begin(restoreBlock, s.origin)
	s.open.table = name
	return s.count(&s.p.otherLines, 1)
}

// continueListing opens a block where one output of iptables -S may follow
// another: at the first policy of a table.
func (s *splitter) continueListing(first, line string) {
	fresh := s.open == nil || s.open.kind != listingBlock
	if first == "-P" {
		_, rest := cutWord(line)
		chain, _ := cutWord(rest)
		if !fresh && strings.HasPrefix(s.open.arguments(s.open.commands[0]), "-P") {
			previous := s.open.arguments(s.open.commands[len(s.open.commands)-1])
			fresh = chain == "PREROUTING" || chain == "INPUT" && !strings.Contains(previous, "PREROUTING ACCEPT")
			if fresh {
				s.origin.table = ""
			}
		}
	}
	if fresh {
		s.begin(listingBlock, s.origin)
	}
}

// newCommand is the current line, of which args is the end.
func (s *splitter) newCommand(line, args string, start int) command {
	c := command{line: s.line, remark: start, start: start, args: start + len(line) - len(args), end: start + len(line)}
	if s.remark >= 0 {
		c.remark = s.remark
	}
	return c
}

// extend adds the next line to a command.
func (s *splitter) extend(c *command) {
	next, at := s.advance()
	c.end = at + len(next)
}

func (s *splitter) add(line, args string, start int) error {
	c := s.newCommand(line, args, start)
	for s.more() && c.end-c.start <= maxLine && s.continues(s.open.arguments(c)) {
		s.extend(&c)
	}
	return s.record(c)
}

func (s *splitter) record(c command) error {
	if err := s.shell.admit(s.open.kind); err != nil {
		return err
	}
	s.open.commands = append(s.open.commands, c)
	args := s.open.arguments(c)
	s.shell.hasRules = s.shell.hasRules || s.open.kind == shellBlock && addsRule.MatchString(args)
	if first, _ := cutWord(args); first == "-A" || first == "-I" {
		return s.count(&s.p.listedRules, addressPairs(args))
	}
	return s.count(&s.p.otherLines, 1)
}

// addressPairs is at least 1 and at most the number of rules that a line makes.
func addressPairs(args string) int {
	pairs := 1
	if args, _, _ = strings.Cut(args, `"`); strings.Contains(args, ",") {
		for _, flag := range [...]string{" -s ", " -d "} {
			_, rest, _ := strings.Cut(args, flag)
			list, _, _ := strings.Cut(rest, " ")
			pairs *= 1 + strings.Count(list[:min(len(list), maxLine/2)], ",")
		}
	}
	return pairs
}

// continues reports whether a command goes on in the next line. In live output
// that is a newline in a comment; iptables-restore would not take it from a file.
func (s *splitter) continues(args string) bool {
	if !s.src.Live || !strings.Contains(args, `"`) {
		return false
	}
	_, err := s.p.lexer.split(args, false)
	return errors.Is(err, errOpenQuote)
}

// count refuses a huge text before any rule is built.
func (s *splitter) count(counter *int, n int) error {
	if *counter += n; *counter > s.p.maxRules {
		return s.p.tooManyRules()
	}
	return nil
}

// remarks is the comment lines above a command and the one at its end.
func remarks(src *Source, c command, trailing string) string {
	if c.remark == c.start {
		return readable(trailing)
	}
	var text strings.Builder
	for _, line := range Lines(src.Text[c.remark:c.start]) {
		if line != "" {
			text.WriteString(trimLeft(line[1:]))
			text.WriteByte('\n')
		}
	}
	return readable(strings.TrimSuffix(text.String()+trailing, "\n"))
}
