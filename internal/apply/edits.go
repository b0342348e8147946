package apply

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/ruleset"
)

// edits puts the plan in the kernel's terms.
func (p *plan) edits(ctx context.Context, s *host.Session) (edits []host.Edit, err error) {
	if p.move != nil {
		if edits, err = p.move.edits(ctx, s); err != nil {
			return nil, err
		}
	}
	for _, t := range p.Tables {
		e, err := tableEdit(ctx, s, t)
		if err != nil {
			return nil, err
		}
		edits = append(edits, e)
	}
	return edits, nil
}

func tableEdit(ctx context.Context, s *host.Session, t emit.TableEdit) (host.Edit, error) {
	e := host.Edit{Table: host.IDOf(t.Table)}
	models := map[string]*ruleset.Chain{}
	for _, c := range t.DeletedChains {
		models[c.Name] = c
	}
	for _, c := range t.Chains {
		models[c.Chain.Name] = c.Chain
	}
	fresh, err := stage(ctx, t)
	if err != nil {
		return e, err
	}
	if e.Old, err = s.Copy(ctx, e.Table, func(name string) bool { return models[name] != nil }); err != nil {
		return e, err
	}
	old := host.ByName(e.Old)
	for name, model := range models {
		same := func(r *ruleset.Rule, k host.Rule) bool { return e.Table.Legacy || r.Handle == k.Handle }
		if old[name] == nil || !slices.EqualFunc(model.Rules, old[name].Rules, same) {
			return e, fmt.Errorf("%w: chain %s of %s is not as it was read", host.ErrStale, name, e.Table)
		}
	}

	for _, c := range t.NewChains {
		e.New = append(e.New, host.Chain{Name: c.Name, Rules: fresh[c.Name]})
	}
	for _, c := range t.Chains {
		was, added := old[c.Chain.Name], fresh[c.Chain.Name]
		chain := host.Chain{Name: was.Name, Policy: was.Policy}
		if c.Policy != ruleset.Continue {
			chain.Policy = c.Policy.String()
		}
		for _, line := range c.Lines {
			if line.Kept != nil {
				chain.Rules = append(chain.Rules, host.Rule{Handle: was.Rules[line.Kept.Position-1].Handle})
			} else {
				chain.Rules, added = append(chain.Rules, added[0]), added[1:]
			}
		}
		e.New = append(e.New, chain)
	}
	return e, nil
}

// stage has nft translate the new rules of each chain.
func stage(ctx context.Context, t emit.TableEdit) (map[string][]host.Rule, error) {
	texts := map[string][]string{}
	add := func(chain string, lines []emit.Line) {
		for _, line := range lines {
			if line.Kept == nil {
				texts[chain] = append(texts[chain], line.Nft)
			}
		}
	}
	var chains []string
	for _, c := range t.Table.Chains {
		chains = append(chains, c.Name)
	}
	for _, c := range t.NewChains {
		chains = append(chains, c.Name)
		add(c.Name, c.Lines)
	}
	for _, c := range t.Chains {
		add(c.Chain.Name, c.Lines)
	}
	if len(texts) == 0 {
		return nil, nil
	}

	// The chains that rules may lead to are there, but empty and on no hook.
	id := host.TableID{Family: t.Table.Family, Name: "staged"}
	var script strings.Builder
	fmt.Fprintf(&script, "table %s %s {\n", id.Family, id.Name)
	holders := map[string]string{}
	for i, name := range chains {
		if vocab.IsIdentifier(name) {
			fmt.Fprintf(&script, "chain %s {\n}\n", name)
		}
		if texts[name] != nil {
			holders[name] = fmt.Sprintf("mirage.staged.%d", i)
			fmt.Fprintf(&script, "chain %s {\n%s\n}\n", holders[name], strings.Join(texts[name], "\n"))
		}
	}
	staged, err := host.Stage(ctx, script.String()+"}\n", id)
	if err != nil {
		return nil, err
	}
	rules, index := map[string][]host.Rule{}, host.ByName(staged[id])
	for name, holder := range holders {
		c := index[holder]
		if c == nil || len(c.Rules) != len(texts[name]) {
			return nil, fmt.Errorf("nft did not make the %d new rules of chain %s", len(texts[name]), name)
		}
		rules[name] = c.Rules
	}
	return rules, nil
}

// planned is the chains as an edit leaves them. Only the rules that it keeps have handles.
func planned(e host.Edit) []host.Chain {
	chains, old := slices.Clone(e.New), host.ByName(e.Old)
	for i, c := range chains {
		was := old[c.Name]
		if was == nil {
			continue
		}
		byHandle := make(map[uint64]host.Rule, len(was.Rules))
		for _, r := range was.Rules {
			byHandle[r.Handle] = r
		}
		chains[i].Rules = slices.Clone(c.Rules)
		for k, r := range c.Rules {
			if r.Handle != 0 {
				chains[i].Rules[k] = byHandle[r.Handle]
			}
		}
	}
	return chains
}

// renewal deletes the rules that e deletes and puts them back from their copies. If
// the kernel would take that, the copies are a backup.
func renewal(e host.Edit) host.Edit {
	renewed, after := host.Edit{Table: e.Table, Old: e.Old}, host.ByName(e.New)
	for _, c := range e.Old {
		kept := map[uint64]bool{}
		if after[c.Name] != nil {
			for _, r := range after[c.Name].Rules {
				kept[r.Handle] = true
			}
		}
		c.Rules = slices.Clone(c.Rules)
		for i, r := range c.Rules {
			if !kept[r.Handle] {
				c.Rules[i].Handle = 0
			}
		}
		renewed.New = append(renewed.New, c)
	}
	return renewed
}

// transactions groups edits in the order of an apply: the new tables of a migration, all
// other nftables tables together, and then each legacy table.
func transactions(edits []host.Edit) [][]host.Edit {
	groups := make([][]host.Edit, 2)
	for _, e := range edits {
		switch {
		case e.Creates || e.Deletes:
			groups[0] = append(groups[0], e)
		case !e.Table.Legacy:
			groups[1] = append(groups[1], e)
		default:
			groups = append(groups, []host.Edit{e})
		}
	}
	return slices.DeleteFunc(groups, func(group []host.Edit) bool { return len(group) == 0 })
}

func tablesOf(edits []host.Edit) (ids []host.TableID) {
	for _, e := range edits {
		ids = append(ids, e.Table)
	}
	return ids
}

// concerns tells the chains that an edit is about. Those of a table that it makes are all its own.
func concerns(e host.Edit) func(chain string) bool {
	before, after := host.ByName(e.Old), host.ByName(e.New)
	return func(name string) bool { return e.Creates || before[name] != nil || after[name] != nil }
}
