package nft

import (
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// chain is a chain while commands may still change it.
type chain struct {
	ruleset.Chain
	serial int
	rules  []*rule
	// inserted is the rules that go before rules, last first.
	inserted []*rule
	policy   ruleset.VerdictKind
	offload  bool
}

// rule is a rule whose steps are not yet made.
type rule struct {
	ruleset.Rule
	// inline is the anonymous chain whose name is still missing at the end of Nft.
	inline *chain
}

func (c *chain) settle() {
	if len(c.inserted) > 0 {
		slices.Reverse(c.inserted)
		c.rules, c.inserted = append(c.inserted, c.rules...), nil
	}
}

// eachRule visits the rules of c and of its anonymous chains.
func (c *chain) eachRule(visit func(*rule)) {
	c.settle()
	for _, r := range c.rules {
		if visit(r); r.inline != nil {
			r.inline.eachRule(visit)
		}
	}
}

func (p *Parser) declareChain(t *table, name string, start int) {
	s := p.source
	c := t.chains[name]
	if c == nil {
		c = &chain{Chain: ruleset.Chain{Name: name, Pos: s.position(start)}, serial: p.nextSerial()}
		t.chains[name] = c
	}
	if s.tok.text != "{" {
		return
	}
	open := s.advance()
	if _, handle := s.trailingRemark(); handle != 0 {
		c.Handle = handle
	}
	p.block(open, func() { p.chainItem(t, c) })
	if c.Base == nil && c.policy != ruleset.Continue {
		s.fail(start, "chain %s has a policy but no hook", name)
	}
}

func (p *Parser) inlineChain(t *table, open token) *chain {
	s := p.source
	c := &chain{Chain: ruleset.Chain{Pos: s.position(open.pos), Inline: true}}
	p.block(open, func() { c.rules = append(c.rules, p.rule(t, p.source.tok.pos)) })
	return c
}

func (p *Parser) chainItem(t *table, c *chain) {
	s := p.source
	first := s.tok
	switch first.text {
	case "type":
		p.hook(t, c)
	case "policy":
		s.advance()
		if c.policy = verdictKinds[p.name("a policy")]; c.policy != ruleset.Accept && c.policy != ruleset.Drop {
			s.fail(first.pos, "a policy is accept or drop")
		}
	case "comment":
		s.advance()
		c.Comment = p.name("a comment")
	case "flags":
		s.advance()
		if c.offload = s.accept("offload"); !c.offload {
			s.expected(`"offload"`)
		}
	case "devices":
		if c.Base == nil {
			s.fail(first.pos, "chain %s has devices but no hook", c.Name)
		}
		addDevices(c.Base, tokenize(nil, p.restOfLine())[1:])
	case "chain", "table":
		s.fail(first.pos, "a %s begins inside chain %s; the text before it is cut short or lacks a }", first.text, c.Name)
	default:
		c.rules = append(c.rules, p.rule(t, first.pos))
	}
}

func addDevices(base *ruleset.Base, tokens []token) {
	for _, t := range tokens {
		if (t.kind == word || t.kind == quoted) && !slices.Contains(base.Devices, t.value()) {
			base.Devices = append(base.Devices, t.value())
		}
	}
}

var hooks = []ruleset.Hook{
	ruleset.Ingress, ruleset.Prerouting, ruleset.Input, ruleset.Forward, ruleset.Output, ruleset.Postrouting, ruleset.Egress,
}

// hook reads "type T hook H [devices] priority P".
func (p *Parser) hook(t *table, c *chain) {
	s := p.source
	start := s.tok.pos
	text := p.restOfLine()
	tokens := tokenize(nil, text)
	at := slices.IndexFunc(tokens, func(t token) bool { return t.text == "priority" })
	if at < 4 || tokens[2].text != "hook" || at > 4 && tokens[4].text != "device" && tokens[4].text != "devices" {
		s.fail(start, `expected "type TYPE hook HOOK priority PRIORITY", found %s`, excerpt(text))
	}
	base := &ruleset.Base{Type: tokens[1].value(), Hook: ruleset.Hook(tokens[3].value())}
	if base.Type != "filter" && base.Type != "nat" && base.Type != "route" {
		s.fail(start, "unknown chain type %s", excerpt(base.Type))
	}
	if !slices.Contains(hooks, base.Hook) {
		s.fail(start, "unknown hook %s", excerpt(string(base.Hook)))
	}
	spelled := strings.TrimSpace(text[tokens[at].end():])
	var ok bool
	if base.Priority, ok = priority(spelled, t.Family); !ok {
		s.fail(start, "unknown priority %s", excerpt(spelled))
	}
	if c.Base == nil {
		c.Base = base
	} else if c.Base.Type != base.Type || c.Base.Hook != base.Hook || c.Base.Priority != base.Priority {
		s.fail(start, "chain %s is already declared with another type, hook or priority", c.Name)
	}
	addDevices(c.Base, tokens[min(5, at):at])
}

var (
	ipPriorities     = map[string]int{"raw": -300, "mangle": -150, "dstnat": -100, "filter": 0, "security": 50, "srcnat": 100}
	bridgePriorities = map[string]int{"dstnat": -300, "filter": -200, "out": 100, "srcnat": 300}
)

// priority reads a number, a name, or a name with an offset.
func priority(text string, family ruleset.Family) (int, bool) {
	text = strings.Join(strings.Fields(strings.ReplaceAll(text, `"`, "")), "")
	offset := strings.TrimLeft(text, "abcdefghijklmnopqrstuvwxyz")
	names := ipPriorities
	if family == ruleset.Bridge {
		names = bridgePriorities
	}
	base, named := names[text[:len(text)-len(offset)]]
	if named && offset == "" {
		return base, true
	}
	n, err := strconv.ParseInt(offset, 0, 32)
	return base + int(n), err == nil && (named || offset == text)
}

// rule reads the statements of a rule whose command began at start.
func (p *Parser) rule(t *table, start int) *rule {
	s := p.source
	if p.rules++; p.rules > maxRules {
		s.fail(start, "more than %d rules", maxRules)
	}
	r := &rule{Rule: ruleset.Rule{Pos: s.position(start), Start: start, Remark: strings.Join(p.remarks, "\n")}}
	l := p.readLine(t)
	r.End = s.previous.end()
	r.Text, r.Nft, r.Comment, r.inline = s.text[start:r.End], l.text, l.comment, l.inline
	var trailing string
	if trailing, r.Handle = s.trailingRemark(); trailing != "" {
		r.Remark = strings.TrimPrefix(r.Remark+"\n"+trailing, "\n")
		// Some versions of nft list an iptables extension as a comment, which
		// swallows the rest of the rule.
		if at := strings.Index(trailing, "counter packets "); at > 0 && l.inline == nil && !strings.Contains(r.Nft, "counter") && !isRule(r.Nft) {
			r.Nft += " xt target unlisted"
			for _, v := range jumpsIn(tokenize(nil, trailing[at:])) {
				r.Nft += " " + v.Kind.String() + " " + v.Target
			}
		}
	}
	t.noteUpdates(r.Nft)
	return r
}
