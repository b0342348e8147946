package nft

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

const useIptablesSave = "give the output of iptables-save instead"

// Finish returns the tables, the warnings and the included files. Call it once.
func (p *Parser) Finish() (*ruleset.Ruleset, error) {
	uses := map[string]int{}
	f := finisher{Parser: p}
	f.compiler.unique = func(key string) string {
		uses[key]++
		return key + " #" + strconv.Itoa(uses[key])
	}
	rs := &ruleset.Ruleset{Files: p.files}
	for _, t := range inOrder(p.tables, func(t *table) int { return t.serial }) {
		if err := f.table(t); err != nil {
			return nil, err
		}
		rs.Tables = append(rs.Tables, &t.Table)
	}
	rs.Warnings = p.warnings
	return rs, nil
}

func inOrder[K comparable, V any](all map[K]V, serial func(V) int) []V {
	return slices.SortedFunc(maps.Values(all), func(a, b V) int { return cmp.Compare(serial(a), serial(b)) })
}

type finisher struct {
	*Parser
	compiler       compiler
	inlineChains   int
	sawPlaceholder bool
}

func (f *finisher) table(t *table) error {
	t.Dormant, t.Held = slices.Contains(t.flags, "dormant"), slices.Contains(t.flags, "owner")
	if len(t.flags) > 0 {
		t.Declarations = append(t.Declarations, ruleset.Declaration{Kind: "flags", Nft: "flags " + strings.Join(t.flags, ",")})
	}
	if t.comment != "" {
		t.Declarations = append(t.Declarations, ruleset.Declaration{Kind: "comment", Nft: "comment " + t.comment})
	}
	// Objects come first, since the elements of a map may name them.
	for _, o := range inOrder(t.objects, func(o *object) int { return o.serial }) {
		d := o.declaration()
		d.Key = t.settings(o)
		t.Declarations = append(t.Declarations, d)
	}
	for _, s := range inOrder(t.sets, func(s *set) int { return s.serial }) {
		s.settle()
		d := s.declaration()
		d.Key = t.settings(&s.object) + " " + s.elementsKey()
		t.Declarations = append(t.Declarations, d)
	}
	f.compiler.family, f.compiler.table, f.compiler.converted = t.Family, t, map[use]conversion{}
	f.inlineChains = 0
	for _, c := range inOrder(t.chains, func(c *chain) int { return c.serial }) {
		if err := f.chain(t, c); err != nil {
			return err
		}
	}
	return nil
}

func (f *finisher) chain(t *table, c *chain) error {
	t.Chains = append(t.Chains, &c.Chain)
	if c.Base != nil {
		c.Base.Policy, c.Base.Offload = cmp.Or(c.policy, ruleset.Accept), c.offload
	}
	c.settle()
	c.Rules = make([]*ruleset.Rule, len(c.rules))
	for i, r := range c.rules {
		c.Rules[i] = &r.Rule
		if r.inline != nil {
			for r.inline.Name == "" || t.chains[r.inline.Name] != nil {
				f.inlineChains++
				r.inline.Name = "inline_" + strconv.Itoa(f.inlineChains)
			}
			r.Nft += " " + r.inline.Name
			if err := f.chain(t, r.inline); err != nil {
				return err
			}
		}
		if err := f.rule(t, &r.Rule); err != nil {
			return err
		}
		// An anonymous chain is loaded and deleted with the rule that holds it.
		if r.inline != nil && slices.ContainsFunc(r.inline.Rules, (*ruleset.Rule).AffectsReassembly) {
			r.MayReassemble = true
		}
	}
	return nil
}

func (f *finisher) rule(t *table, r *ruleset.Rule) error {
	c := &f.compiler
	c.compile(r, r.Nft)
	if c.missingSet != "" {
		return &ruleset.Error{Pos: r.Pos, Cause: "set " + c.missingSet + " is not declared in table " + string(t.Family) + " " + t.Name}
	}
	if c.unknown != "" {
		f.warn(r.Pos, "%s is not understood, so this rule may do anything", excerpt(c.unknown))
	}
	if c.placeholder && !f.sawPlaceholder {
		f.sawPlaceholder = true
		f.warn(r.Pos, "nft lists iptables extensions without their arguments, so some rules are unknown; %s", useIptablesSave)
	}
	return nil
}
