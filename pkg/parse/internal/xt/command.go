package xt

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// maxEditing bounds the rules that edits may move or compare, which is quadratic.
const maxEditing = 500_000_000

func (p *Parser) run(b *block) error {
	var t *table
	if b.kind == restoreBlock {
		t = p.replaceTable(b, b.table)
	} else if b.kind == listingBlock && strings.HasPrefix(b.arguments(b.commands[0]), "-P") {
		if t = p.editedTable(b, b.table); t.src != b.src {
			t = p.replaceTable(b, b.table)
		} else if len(t.order) > 0 {
			p.warnf(b.src.pos(b.line), "these commands are read as further changes to %s table %s; "+
				"if they list another table or family, give them as a file of their own", t.Family, t.Name)
		}
	}
	for _, c := range b.commands {
		if err := p.runCommand(b, t, c); err != nil {
			return b.src.errorf(c.line, "%v", err)
		}
	}
	return nil
}

func (p *Parser) runCommand(b *block, t *table, c command) error {
	pos := b.src.pos(c.line)
	words, err := p.lexer.split(b.arguments(c), b.kind == shellBlock)
	if err != nil {
		return err
	}
	if strings.HasPrefix(words[0].text, ":") && t != nil {
		return t.declare(words, pos)
	}
	a := &p.args
	fault := a.parse(words)
	// What iptables itself wrote is valid, though perhaps too new for this parser.
	if fault != nil && (a.command != 'A' || !b.src.Live && (!b.saved || !errors.Is(fault, errUnknownOption))) {
		return fault
	}
	if b.kind == shellBlock && (a.command == 'N' || a.command == 'E') && strings.Contains(a.chain+a.operand, "$") {
		// Its later uses may name other chains.
		return errors.New("an unknown variable names the chain; run the script and give the output of iptables-save")
	}
	if a.family != "" && a.family != b.family {
		p.warnf(pos, "skipped a rule for the %s family, as iptables-restore does in an %s table", a.family, b.family)
		return nil
	}
	switch {
	case a.table == "" && t != nil, a.table == b.table && t != nil:
	case b.kind == restoreBlock:
		return fmt.Errorf("-t %s stands in table %s", a.table, b.table)
	case a.table == "":
		t = p.editedTable(b, b.table)
	default:
		t = p.editedTable(b, a.table)
	}
	if !strings.ContainsRune("AIRDC", rune(a.command)) {
		// A script may make, empty or delete a chain just in case.
		if err := p.editChains(t, pos); err != nil && (c.rewritten == nil || !c.rewritten.mayFail || !p.inVain(t)) {
			return err
		}
		return nil
	}
	target, err := t.find(a.chain, pos)
	if err != nil {
		return err
	}
	if a.command == 'D' && a.operand != "" {
		return p.editRules(target, nil)
	}
	rules, err := p.buildRules(b, t, c, fault)
	if err != nil {
		return err
	}
	return p.editRules(target, rules)
}

// inVain reports whether the command makes a chain that exists, or empties or deletes one that does not.
func (p *Parser) inVain(t *table) bool {
	a := &p.args
	if t.byName[a.chain] != nil {
		return a.command == 'N'
	}
	// An unknown variable may name a chain that has rules.
	return a.chain != "" && (p.rules == 0 || !strings.Contains(a.chain, "$")) && (a.command == 'F' || a.command == 'X')
}

// buildRules makes a rule for each pair of the addresses in -s and -d, as
// iptables does. They share Start and End, and each Text names its own pair.
func (p *Parser) buildRules(b *block, t *table, c command, fault error) ([]*ruleset.Rule, error) {
	a, line := &p.args, b.arguments(c)
	last := p.lexer.words[len(p.lexer.words)-1]
	if p.lexer.remark == "" && !strings.HasSuffix(line, "#") {
		last.end = len(line)
	}
	program, end := "", c.args+last.end
	if c.rewritten != nil {
		program, end = c.rewritten.program, c.rewritten.end
	} else if b.kind == shellBlock {
		program = b.src.Text[c.start:c.args]
	}
	if p.rules += (strings.Count(a.src.value(), ",") + 1) * (strings.Count(a.dst.value(), ",") + 1); p.rules > p.maxRules {
		return nil, p.tooManyRules()
	}
	remark := remarks(b.src, c, p.lexer.remark)
	rules := p.builder.rules[:0]
	for src := range strings.SplitSeq(a.src.value(), ",") {
		for dst := range strings.SplitSeq(a.dst.value(), ",") {
			rule := &ruleset.Rule{Pos: b.src.pos(c.line), Start: c.start, End: end, Counts: true,
				Text: program + a.narrow(line[:last.end], src, dst), Remark: remark}
			err := fault
			if err == nil {
				err = p.builder.build(rule, a, t, src, dst, b.src.Live)
			}
			if err != nil && fault == nil && !b.src.Live {
				return nil, err
			} else if err != nil {
				p.warnf(rule.Pos, "%s is not understood, so it may do anything: %v", excerpt(rule.Text), err)
				rule.Steps = []ruleset.Step{ruleset.Effect{Key: "xt " + rule.Text, Reach: ruleset.ChangesAnything}}
				rule.Verdict = ruleset.Verdict{}
				if _, ok := t.byName[a.jumpAfterFault()]; ok {
					rule.Verdict = ruleset.Verdict{Kind: ruleset.Jump, Target: a.jumpAfterFault()}
				}
			}
			if !b.src.Live {
				rule.Text, rule.Comment = readable(rule.Text), readable(rule.Comment)
			}
			rules = append(rules, rule)
		}
	}
	p.builder.rules = rules
	return rules, nil
}

func (p *Parser) editRules(c *chain, rules []*ruleset.Rule) error {
	a := &p.args
	switch {
	case a.command == 'C':
		return nil
	case a.command == 'A':
		c.Rules = append(c.Rules, rules...)
		return nil
	case a.command == 'I' && (a.operand == "" || a.operand == "1"):
		c.head = append(c.head, rules...)
		return nil
	}
	c.settle()
	if err := p.spend(len(c.Rules)); err != nil {
		return err
	}
	if a.command == 'D' && a.operand == "" {
		return p.deleteEqual(c, rules)
	}
	places := len(c.Rules)
	if a.command == 'I' {
		places++
	}
	n, err := strconv.Atoi(a.operand)
	if err != nil || n < 1 || n > places {
		return fmt.Errorf("chain %s has no rule number %s", c.Name, excerpt(a.operand))
	}
	if a.command == 'I' {
		slices.Reverse(rules)
		c.Rules = slices.Insert(c.Rules, n-1, rules...)
	} else {
		c.Rules = slices.Replace(c.Rules, n-1, n, rules...)
	}
	return nil
}

func (p *Parser) deleteEqual(c *chain, rules []*ruleset.Rule) error {
	const comparisonCost = 300
	for _, rule := range rules {
		i := slices.IndexFunc(c.Rules, func(r *ruleset.Rule) bool {
			return r.Verdict == rule.Verdict && r.Comment == rule.Comment && reflect.DeepEqual(r.Steps, rule.Steps)
		})
		if i < 0 {
			return fmt.Errorf("chain %s has no such rule to delete", c.Name)
		}
		if err := p.spend(i*comparisonCost + len(c.Rules)); err != nil {
			return err
		}
		c.Rules = slices.Delete(c.Rules, i, i+1)
	}
	return nil
}

func (p *Parser) spend(work int) error {
	if p.editing += work; p.editing > maxEditing {
		return errors.New("too many edits of long chains; load the rules and give the output of iptables-save")
	}
	return nil
}

func (p *Parser) editChains(t *table, pos ruleset.Pos) error {
	a := &p.args
	switch a.command {
	case 'Z', 'L', 'S':
		return nil
	case 'P':
		return t.setPolicy(a.chain, a.operand, pos)
	case 'N':
		if t.byName[a.chain] != nil || t.base(a.chain) != nil {
			return fmt.Errorf("chain %s exists already", excerpt(a.chain))
		}
		t.add(a.chain, pos)
		return nil
	}
	const visitCost = 50
	chains := t.order
	if a.chain != "" {
		c, err := t.find(a.chain, pos)
		if err != nil {
			return err
		}
		chains = []*chain{c}
	}
	if a.command == 'E' {
		return p.rename(t, chains[0], a.operand)
	}
	for _, c := range chains {
		switch {
		case a.command == 'F':
			c.Rules, c.head = nil, nil
		case c.Base != nil, t.byName[c.Name] != c:
		case len(c.Rules)+len(c.head) > 0:
			return fmt.Errorf("chain %s cannot be deleted while it holds rules", c.Name)
		default:
			delete(t.byName, c.Name)
		}
	}
	return p.spend(len(chains) * visitCost)
}

func (p *Parser) rename(t *table, c *chain, name string) error {
	const visitCost = 20
	if c.Base != nil || t.byName[name] != nil || t.base(name) != nil {
		return fmt.Errorf("chain %s cannot be renamed to %s", c.Name, excerpt(name))
	}
	for _, caller := range t.order {
		caller.settle()
		for _, rule := range caller.Rules {
			if rule.Verdict.Target == c.Name {
				rule.Verdict.Target = name
			}
		}
	}
	delete(t.byName, c.Name)
	c.Name, t.byName[name] = name, c
	return p.spend((len(t.order) + p.rules) * visitCost)
}
