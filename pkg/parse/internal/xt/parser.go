// Package xt reads the text of iptables-save, iptables -S and ipset save.
//
// Parse cuts each text into blocks of commands. Finish, once every ipset is
// known, runs the commands as iptables-restore would.
package xt

import (
	"fmt"
	"iter"

	"example.com/mirage-agent/pkg/ruleset"
)

// Source is one text, with the hints of parse.Input.
type Source struct {
	Name    string
	Text    string
	Backend ruleset.Backend
	Family  ruleset.Family
	Live    bool
}

func (s *Source) pos(line int) ruleset.Pos {
	if s.Live {
		line = 0
	}
	return ruleset.Pos{Source: s.Name, Line: line}
}

func (s *Source) errorf(line int, format string, args ...any) error {
	return &ruleset.Error{Pos: s.pos(line), Cause: fmt.Sprintf(format, args...)}
}

// Parser gathers the iptables tables and ipsets of one host.
type Parser struct {
	maxRules int
	// listedRules, otherLines and rules count toward maxRules.
	listedRules, otherLines, rules int
	// editing is the work spent on edits in the middle of chains.
	editing int

	blocks   []*block
	tables   []*table
	sets     ipsets
	warnings []ruleset.Warning

	// The rest is kept from line to line to save allocations.
	lexer   lexer
	args    arguments
	builder builder
}

// NewParser makes a parser that refuses more than maxRules rules.
func NewParser(maxRules int) *Parser {
	p := &Parser{maxRules: maxRules, sets: newIpsets()}
	p.builder = builder{sets: &p.sets, spellings: map[spelling]*ruleset.Rule{}, blanks: map[string]int{}}
	return p
}

// Parse takes one more text.
func (p *Parser) Parse(src Source) error {
	s := splitter{p: p, src: &src, shell: newShell()}
	if err := s.split(); err != nil {
		return err
	}
	chooseFamilies(s.blocks, &p.lexer)
	p.blocks = append(p.blocks, s.blocks...)
	return nil
}

// Finish gives the Tables and Warnings of all the texts. It does not check jumps.
func (p *Parser) Finish() (*ruleset.Ruleset, error) {
	for _, b := range p.blocks {
		if err := p.run(b); err != nil {
			return nil, err
		}
	}
	rs := &ruleset.Ruleset{Warnings: p.warnings}
	for _, t := range p.tables {
		rs.Tables = append(rs.Tables, t.finish())
	}
	p.sets.settle(rs.Tables)
	settleShares(rs.Tables)
	return rs, nil
}

func rulesOf(tables []*ruleset.Table) iter.Seq[*ruleset.Rule] {
	return func(yield func(*ruleset.Rule) bool) {
		for _, table := range tables {
			for _, chain := range table.Chains {
				for _, rule := range chain.Rules {
					if !yield(rule) {
						return
					}
				}
			}
		}
	}
}

func (p *Parser) warnf(pos ruleset.Pos, format string, args ...any) {
	const most = 200
	switch {
	case len(p.warnings) < most:
		p.warnings = append(p.warnings, ruleset.Warning{Pos: pos, Message: fmt.Sprintf(format, args...)})
	case len(p.warnings) == most:
		p.warnings = append(p.warnings, ruleset.Warning{Pos: pos, Message: "further warnings are left out"})
	}
}

func (p *Parser) tooManyRules() error {
	return fmt.Errorf("there are more rules than the limit of %d", p.maxRules)
}
