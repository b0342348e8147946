package xt

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

var builtinChains = map[string][]string{
	"filter":   {"INPUT", "FORWARD", "OUTPUT"},
	"security": {"INPUT", "FORWARD", "OUTPUT"},
	"nat":      {"PREROUTING", "INPUT", "OUTPUT", "POSTROUTING"},
	"mangle":   {"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"},
	"raw":      {"PREROUTING", "OUTPUT"},
}

func checkTable(name string) error {
	if builtinChains[name] == nil {
		return fmt.Errorf("iptables has no table %s, only filter, nat, mangle, raw and security", excerpt(name))
	}
	return nil
}

// table is a table under construction.
type table struct {
	ruleset.Table
	src    *Source
	byName map[string]*chain
	// order holds deleted chains too.
	order []*chain
}

type chain struct {
	ruleset.Chain
	// head is the rules before Rules, in reverse, so that -I costs as little as -A.
	head []*ruleset.Rule
}

// settle moves head into Rules.
func (c *chain) settle() {
	if len(c.head) > 0 {
		slices.Reverse(c.head)
		c.Rules, c.head = slices.Concat(c.head, c.Rules), nil
	}
}

// base is where the kernel attaches a built-in chain, or nil for other names.
func (t *table) base(name string) *ruleset.Base {
	if !slices.Contains(builtinChains[t.Name], name) {
		return nil
	}
	b := &ruleset.Base{Type: "filter", Hook: ruleset.Hook(strings.ToLower(name)), Policy: ruleset.Accept, PolicyUnknown: true}
	switch t.Name {
	case "raw":
		b.Priority = -300
	case "mangle":
		b.Priority = -150
		if b.Hook == ruleset.Output {
			b.Type = "route"
		}
	case "nat":
		b.Type, b.Priority, b.PolicyUnknown = "nat", 100, false
		if b.Hook == ruleset.Prerouting || b.Hook == ruleset.Output {
			b.Priority = -100
		}
	case "security":
		b.Priority = 50
		if t.Backend == ruleset.IptablesNft {
			b.Priority = 150
		}
	}
	return b
}

func (t *table) add(name string, pos ruleset.Pos) *chain {
	c := &chain{Chain: ruleset.Chain{Name: name, Pos: pos, Base: t.base(name)}}
	t.byName[name], t.order = c, append(t.order, c)
	return c
}

// find gives a declared chain, or a built-in one, which needs no declaration.
func (t *table) find(name string, pos ruleset.Pos) (*chain, error) {
	if c := t.byName[name]; c != nil {
		return c, nil
	}
	if t.base(name) == nil {
		return nil, fmt.Errorf("table %s has no chain %s", t.Name, excerpt(name))
	}
	return t.add(name, pos), nil
}

func (t *table) setPolicy(name, policy string, pos ruleset.Pos) error {
	c, err := t.find(name, pos)
	switch {
	case err != nil:
		return err
	case c.Base == nil:
		return fmt.Errorf("%s is no built-in chain of table %s, so it cannot have a policy", excerpt(name), t.Name)
	case policy != "ACCEPT" && policy != "DROP":
		return fmt.Errorf("a policy is ACCEPT or DROP, not %s", excerpt(policy))
	}
	c.Base.Policy, c.Base.PolicyUnknown = standardVerdicts[policy], false
	return nil
}

// declare runs a line ":NAME POLICY [packets:bytes]".
func (t *table) declare(words []word, pos ruleset.Pos) error {
	name := words[0].text[1:]
	if name == "" || len(words) < 2 || len(words) > 3 || len(words) == 3 && cutCounters(words[2].text) != "" {
		return errors.New("a chain is declared as :NAME POLICY [0:0]")
	}
	builtin := t.base(name) != nil
	switch {
	case builtin && words[1].text != "-":
		return t.setPolicy(name, words[1].text, pos)
	case t.byName[name] == nil:
		// iptables-restore ignores the policy of any other chain.
		t.add(name, pos)
	case !builtin:
		return fmt.Errorf("chain %s is declared twice", excerpt(name))
	}
	return nil
}

func (t *table) finish() *ruleset.Table {
	for _, c := range t.order {
		if t.byName[c.Name] == c {
			c.settle()
			t.Chains = append(t.Chains, &c.Chain)
		}
	}
	return &t.Table
}

// replaceTable starts a table afresh, as iptables-restore does.
func (p *Parser) replaceTable(b *block, name string) *table {
	t := &table{src: b.src, byName: map[string]*chain{},
		Table: ruleset.Table{Family: b.family, Name: name, Backend: b.backend, Pos: b.src.pos(b.line)}}
	for i, old := range p.tables {
		if old.Family == t.Family && old.Name == name && old.Backend == t.Backend {
			p.warnf(t.Pos, "%s table %s replaces the one from %s, as it would in iptables-restore", t.Family, name, old.Pos)
			p.tables[i] = t
			return t
		}
	}
	p.tables = append(p.tables, t)
	return t
}

// editedTable is the table that a command outside any *table goes to.
func (p *Parser) editedTable(b *block, name string) *table {
	for _, t := range slices.Backward(p.tables) {
		if t.Family == b.family && t.Name == name && (t.Backend == b.backend || b.backend == ruleset.Iptables) {
			return t
		}
	}
	return p.replaceTable(b, name)
}
