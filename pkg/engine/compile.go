package engine

import (
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// compile builds the program of a ruleset. It fails only on a jump that no
// kernel would load.
func compile(rs *ruleset.Ruleset, dims *dimensions, doubts doubt) (*program, error) {
	p := &program{doubts: doubts, dims: dims}
	for _, t := range rs.Tables {
		if err := p.addTable(t); err != nil {
			return nil, err
		}
	}
	for _, c := range p.chains {
		if err := p.finish(c); err != nil {
			return nil, err
		}
	}
	p.evaded = p.evadesReassembly()
	for _, c := range p.chains {
		if c.policy == nil || c.ref.Table.Dormant {
			continue
		}
		c.arrivals = arrivals(c.ref, p.reassembled(), doubts)
		for reached := range c.reachable() {
			reached.bases = append(reached.bases, c)
		}
	}
	exposed := reachableFrom(slices.DeleteFunc(slices.Clone(p.chains), func(c *chain) bool { return !c.open })...)
	for _, c := range p.chains {
		c.context = contextOf(c, exposed[c])
	}
	p.countRoutes()
	return p, nil
}

func (p *program) addTable(t *ruleset.Table) error {
	byName := make(map[string]*chain, len(t.Chains))
	first := len(p.chains)
	for _, src := range t.Chains {
		c := &chain{ref: Ref{Table: t, Chain: src}}
		if src.Base != nil {
			c.policy = &arm{ref: c.ref, kind: src.Base.Policy}
			if src.Base.PolicyUnknown {
				c.policy.key = "unknown"
			}
		}
		byName[src.Name] = c
		p.chains = append(p.chains, c)
	}
	for _, c := range p.chains[first:] {
		if err := p.addRules(c, byName); err != nil {
			return err
		}
	}
	// A map that others edit may come to jump to any chain of its table.
	if p.doubts&doubtSets != 0 && slices.ContainsFunc(t.Chains, hasEditableMap) {
		for _, c := range p.chains[first:] {
			c.open = c.policy == nil
		}
	}
	return nil
}

func hasEditableMap(c *ruleset.Chain) bool {
	return slices.ContainsFunc(c.Rules, func(r *ruleset.Rule) bool { return r.Map != nil && r.Map.Name != "" })
}

// isBlank reports whether a chain only waits to be filled.
func isBlank(c *ruleset.Chain) bool {
	return c.Base == nil && !slices.ContainsFunc(c.Rules, func(r *ruleset.Rule) bool {
		return r.Verdict.Kind != ruleset.Return || len(r.Steps) > 0
	})
}

func (p *program) addRules(c *chain, byName map[string]*chain) error {
	wary := p.doubts&doubtChains != 0
	replaced := wary && (chainOwner(c.ref) != nil || isBlank(c.ref.Chain))
	if replaced {
		b := p.newRule(c, c.ref, -1)
		b.doAnything("chain "+c.ref.Chain.Name, p.foreignWrites(), nil)
	}
	for _, src := range c.ref.Chain.Rules {
		ref := Ref{c.ref.Table, c.ref.Chain, src}
		foreign := wary && OwnerOf(ref) != nil
		if src.Conntrack && !foreign {
			p.tracked |= versionsOf(ref.Table)
		}
		for _, v := range src.Verdicts() {
			if !calls(v.Kind) {
				continue
			}
			target := byName[v.Target]
			if target == nil || target.policy != nil {
				return &ruleset.Error{Pos: src.Pos, Cause: fmt.Sprintf("jump to %q, which is no regular chain", v.Target)}
			}
			target.open = target.open || replaced
		}
		if replaced {
			p.rules = append(p.rules, nil)
			continue
		}
		b := p.newRule(c, ref, len(p.rules))
		b.build(byName, foreign)
		p.rules = append(p.rules, b.rule)
	}
	return nil
}

// foreignWrites is what the rules of other programs may change in their usual work.
func (p *program) foreignWrites() fields {
	return markFields | conntrackFields | unknownFields | p.dims.written
}

// finish indexes a chain, after the chains that it leads to.
func (p *program) finish(c *chain) error {
	if c.index != nil {
		return nil
	}
	if c.firstEntry != nil {
		return &ruleset.Error{Pos: c.ref.Chain.Pos, Cause: fmt.Sprintf("jump loop through chain %q", c.ref.Chain.Name)}
	}
	c.firstEntry = make([]int, 1, len(c.rules)+1)
	for _, r := range c.rules {
		for _, a := range r.arms {
			if a.target != nil {
				if err := p.finish(a.target); err != nil {
					return err
				}
				a.target.callers = append(a.target.callers, a.tests...)
				r.writes |= a.target.writes
			}
			c.sumUp(a)
		}
		for _, s := range r.stages {
			for _, test := range s.tests {
				r.reads |= test.reads
			}
		}
		c.reads, c.writes = c.reads|r.reads, c.writes|r.writes
		c.hasEffects = c.hasEffects || len(r.stages) > 0
		c.entries = append(c.entries, r.entry()...)
		c.firstEntry = append(c.firstEntry, len(c.entries))
	}
	p.written |= c.writes
	boxes := make([]space.Box, len(c.entries))
	for i, entry := range c.entries {
		boxes[i] = entry.box
	}
	c.index = space.NewIndex(boxes)
	type jump struct {
		target *chain
		box    string
	}
	jumped := map[jump]bool{}
	c.obstacles = c.index.Except(func(i int) bool {
		r := c.entries[i].rule
		if a := c.entries[i].arm; a != nil && a.kind == ruleset.Jump && c.writes == 0 {
			// What has come back from a chain once will do so again.
			key := jump{a.target, string(c.entries[i].box.AppendKey(nil))}
			if jumped[key] {
				return true
			}
			jumped[key] = true
		}
		return r.writes == 0 && r.harmless()
	})
	return nil
}

// sumUp adds what an arm can do to its chain's summary.
func (c *chain) sumUp(a *arm) {
	for _, test := range a.tests {
		a.rule.reads |= test.reads
	}
	c.hasExits = c.hasExits || a.kind == ruleset.Return || a.kind == ruleset.Goto
	c.decides = c.decides || ends(a.kind)
	c.accepts = c.accepts || ends(a.kind) && !refuses(a.kind)
	if a.kind == ruleset.Queue || a.kind == ruleset.NAT {
		c.requeues = writableFields
	}
	if t := a.target; t != nil {
		a.rule.reads, c.requeues = a.rule.reads|t.reads, c.requeues|t.requeues
		c.decides, c.accepts = c.decides || t.decides, c.accepts || t.accepts
		c.hasEffects = c.hasEffects || t.hasEffects
		c.height = max(c.height, t.height+1)
	}
}

// countRoutes goes from callers to the chains that they call, which are lower.
func (p *program) countRoutes() {
	chains := slices.SortedFunc(slices.Values(p.chains), func(a, b *chain) int { return b.height - a.height })
	for _, c := range chains {
		if c.policy != nil {
			c.routes = 1
		}
		for _, hop := range c.callers {
			c.routes = min(c.routes+hop.rule.chain.routes, manyRoutes)
		}
	}
}
