package apply

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// errUnequal marks a proof that found a difference.
var errUnequal = errors.New("packets would be treated otherwise")

func prove(ctx context.Context, a, b *ruleset.Ruleset, opt engine.Options) error {
	d, err := engine.Equal(ctx, a, b, opt)
	if d == nil {
		return err
	}
	where := ""
	if d.Chain.Chain != nil {
		where = " in chain " + d.Chain.Chain.Name
	}
	if d.Example != nil {
		where += fmt.Sprintf(" for %s", report.NewPacket(d.Example))
	}
	return fmt.Errorf("%w%s: %s becomes %s", errUnequal, where, d.Old, d.New)
}

// verify checks that the kernel holds the planned rules, and proves the tools' reading
// of them equal to the rules before. What others have changed since is no failure.
func (p *plan) verify(ctx context.Context, s *host.Session, since host.Moment, edits []host.Edit) error {
	ids := tablesOf(edits)
	view, err := s.Read(ctx, func(id host.TableID) bool { return slices.Contains(ids, id) })
	if err != nil {
		return err
	}
	unproved := ""
	for _, e := range edits {
		mismatch := holds(ctx, s, e)
		edited, err := s.Changed(ctx, since, e.Table)
		if err != nil {
			return err
		}
		switch {
		case edited && (mismatch != nil || slices.Contains(view.Busy, e.Table)):
			unproved = e.Table.String()
		case mismatch != nil:
			return mismatch
		}
	}
	if unproved == "" {
		if err = p.proveAgain(ctx, view.Ruleset, edits); err == nil {
			err = usableByIptables(ctx, s, view.Ruleset)
		}
		// An edit that came and went may have been read.
		if edited, _ := s.Changed(ctx, view.At, ids...); err == nil || !edited {
			return err
		}
		unproved = "a table"
	}
	p.notes = append(p.notes, fmt.Sprintf("Another program edited %s right after the commit, so the result was not proved a second time.", unproved))
	return nil
}

// usableByIptables asks iptables itself, since the commit went past it. A legacy table
// cannot be asked about while its lock is held, and the kernel checks those whole.
func usableByIptables(ctx context.Context, s *host.Session, changed *ruleset.Ruleset) error {
	for _, t := range changed.Tables {
		if t.Backend != ruleset.IptablesNft || holdsNativeRules(t) {
			continue
		}
		if err := s.CheckWithIptables(ctx, host.IDOf(t)); err != nil {
			return fmt.Errorf("iptables can no longer work on %s: %w", host.IDOf(t), err)
		}
	}
	return nil
}

// holds returns nil if the kernel holds what an edit was to make.
func holds(ctx context.Context, s *host.Session, e host.Edit) error {
	chains, err := s.Copy(ctx, e.Table, concerns(e))
	if e.Deletes && errors.Is(err, host.ErrNoTable) {
		return nil
	} else if err != nil {
		return err
	}
	want := planned(e)
	present, wanted := host.ByName(chains), host.ByName(want)
	for _, c := range slices.Concat(want, chains) {
		if !present[c.Name].Same(wanted[c.Name]) {
			return fmt.Errorf("chain %s of %s does not hold what was planned", c.Name, e.Table)
		}
	}
	return nil
}

func (p *plan) proveAgain(ctx context.Context, read *ruleset.Ruleset, edits []host.Edit) error {
	after, moved := only(slices.Clone(p.before.Tables)...), only()
	for _, e := range edits {
		table, was := tableOf(read, e.Table), tableOf(p.before, e.Table)
		switch {
		case table == nil:
			return fmt.Errorf("%s is missing", e.Table)
		case e.Creates:
			moved.Tables = append(moved.Tables, table)
		case native(table) && !native(was) && !holdsNativeRules(was):
			return fmt.Errorf("iptables can no longer read %s", e.Table)
		case p.move == nil || native(was):
			after.Tables[slices.Index(after.Tables, was)] = graft(was, table, concerns(e))
		}
	}
	if p.move != nil {
		if err := prove(ctx, p.move.to, moved, p.opt.Emit.Engine); err != nil {
			return err
		}
	}
	return prove(ctx, p.before, after, p.opt.Emit.Engine)
}

// holdsNativeRules marks a table of iptables that turns native if the last of its own rules goes.
func holdsNativeRules(t *ruleset.Table) bool {
	return slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool { return slices.ContainsFunc(c.Rules, nativeRule) })
}

// graft is stock with some of its chains as they are in another reading of the table.
// A rule that both readings hold keeps the model that it has in stock, so that what
// has been added to sets between the two makes no difference.
func graft(stock, other *ruleset.Table, taken func(chain string) bool) *ruleset.Table {
	table := *stock
	table.Chains = slices.DeleteFunc(slices.Clone(stock.Chains), func(c *ruleset.Chain) bool { return taken(c.Name) })
	known := map[string]*ruleset.Rule{}
	for _, c := range stock.Chains {
		for _, rule := range c.Rules {
			known[rule.Text] = rule
		}
	}
	var take func(c *ruleset.Chain, name string)
	take = func(c *ruleset.Chain, name string) {
		chain := *c
		chain.Name, chain.Rules = name, nil
		for i, source := range c.Rules {
			rule := *source
			if same := known[source.Text]; same != nil {
				rule = *same
			} else if target := rule.Verdict.Target; target != "" && other.Chain(target).Inline {
				// The parser numbers anonymous chains, so the name may be in use in stock.
				rule.Verdict.Target = "other " + target
				take(other.Chain(target), rule.Verdict.Target)
			}
			rule.Position = i + 1
			chain.Rules = append(chain.Rules, &rule)
		}
		table.Chains = append(table.Chains, &chain)
	}
	for _, c := range other.Chains {
		if taken(c.Name) && !c.Inline {
			take(c, c.Name)
		}
	}
	return &table
}
