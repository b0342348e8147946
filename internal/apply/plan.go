// Package apply corrects the live firewall, and undoes the correction.
//
// A plan is proved on a snapshot, and committed only if the tables that the proof
// rests on are still those of the snapshot. The backup is written first and says
// what was planned; what was done is always asked of the kernel.
package apply

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Options says what to change.
type Options struct {
	// Emit has the form, the budget and, for files, the include folders.
	Emit emit.Options
	// Tables and Chains, if not empty, name all that may change. A table is "NAME"
	// or "FAMILY NAME".
	Tables, Chains []string
	// Migrate moves iptables' tables to native ones instead of pruning them.
	Migrate bool
}

func (o Options) picksTable(id host.TableID) bool {
	return len(o.Tables) == 0 || slices.ContainsFunc(o.Tables, func(name string) bool { return names(name, id) })
}

func names(name string, id host.TableID) bool {
	return name == id.Name || name == string(id.Family)+" "+id.Name
}

// editable picks the chains that may be changed in place. A dormant table is not audited, so
// its faults would go without a word.
func (o Options) editable(ref engine.Ref) bool {
	return o.picksTable(host.IDOf(ref.Table)) && (len(o.Chains) == 0 || slices.Contains(o.Chains, ref.Chain.Name)) &&
		!ref.Table.Dormant && !ofSiblingTool(ref.Table) && (!o.Migrate || native(ref.Table))
}

// check refuses a name that picks nothing, so that a slip does not pass for a clean firewall.
func (o Options) check(rs *ruleset.Ruleset) error {
	for _, name := range o.Tables {
		if !slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool { return names(name, host.IDOf(t)) }) {
			return fmt.Errorf("--table: there is no table %q", name)
		}
	}
	for _, name := range o.Chains {
		if !slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool { return o.picksTable(host.IDOf(t)) && t.Chain(name) != nil }) {
			return fmt.Errorf("--chain: there is no chain %q in the chosen tables", name)
		}
	}
	return nil
}

// plan is a correction that is proved equal to the ruleset before it.
type plan struct {
	opt    Options
	before *ruleset.Ruleset
	*emit.EditPlan
	// move is nil unless there are tables to migrate.
	move  *migration
	notes []string
}

func (p *plan) empty() bool { return len(p.Tables) == 0 && p.move == nil }

func (p *plan) form() engine.Form { return cmp.Or(p.opt.Emit.Form, engine.Disjoint) }

func newPlan(ctx context.Context, rs *ruleset.Ruleset, opt Options) (*plan, error) {
	err := opt.check(rs)
	if err != nil {
		return nil, err
	}
	p := &plan{opt: opt, before: rs}
	if opt.Migrate {
		if p.move, err = planMigration(ctx, rs, opt); err != nil {
			return nil, fmt.Errorf("cannot migrate: %w", err)
		}
	}
	opt.Emit.Engine.Editable = opt.editable
	if p.EditPlan, err = settledEdits(ctx, rs, opt.Emit); err != nil {
		return nil, err
	}
	if p.move != nil {
		p.Warnings = append(p.Warnings, p.move.Warnings...)
	}
	return p, nil
}

// planLive leaves out the tables that never hold still, unless they are all the work there may be.
func planLive(ctx context.Context, s *host.Session, opt Options) (*plan, *host.View, error) {
	view, err := s.Read(ctx, func(host.TableID) bool { return true })
	if err != nil {
		return nil, nil, err
	}
	missed := slices.ContainsFunc(view.Busy, opt.picksTable)
	var unread []string
	for _, id := range view.Busy {
		unread = append(unread, id.String())
	}
	busy := fmt.Errorf("%w: %s did not hold still for long enough to be read", host.ErrStale, strings.Join(unread, " and "))
	if missed && opt.check(view.Ruleset) != nil || len(view.Busy) > 0 && opt.Migrate {
		return nil, nil, busy
	}
	for _, t := range view.Tables {
		if t.Mixed && t.Backend != ruleset.Nftables && opt.Migrate && opt.picksTable(t.ID()) {
			return nil, nil, fmt.Errorf("cannot migrate: %s holds native rules among those of iptables", t.ID())
		}
	}
	p, err := newPlan(ctx, view.Ruleset, opt)
	if err != nil {
		return nil, nil, err
	}
	if missed && p.empty() {
		return nil, nil, busy
	}
	for _, id := range view.Busy {
		p.notes = append(p.notes, fmt.Sprintf("Another program keeps changing %s, so it is left alone.", id))
	}
	return p, view, nil
}

func native(t *ruleset.Table) bool { return t.Backend == ruleset.Nftables }

func nativeRule(r *ruleset.Rule) bool { return r.Nft != "" }

// ofSiblingTool reports whether a table looks like the work of ebtables-nft or
// arptables-nft, which could not read rules that nft wrote.
func ofSiblingTool(t *ruleset.Table) bool {
	return (t.Family == ruleset.Bridge || t.Family == ruleset.ARP) && slices.Contains([]string{"filter", "nat", "broute"}, t.Name) &&
		slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool { return c.Base != nil && c.Name == strings.ToUpper(c.Name) })
}

// premises is the tables that the proof rests on. Those are the ones that change, if
// each is also equal on its own; it may instead need another to track connections.
func (p *plan) premises(ctx context.Context) (tables []host.TableID, alone bool) {
	alone = p.move == nil
	for _, e := range p.Tables {
		tables = append(tables, host.IDOf(e.Table))
		if alone && len(p.before.Tables) > 1 {
			after := p.After.Tables[slices.Index(p.before.Tables, e.Table)]
			alone = prove(ctx, only(e.Table), only(after), p.opt.Emit.Engine) == nil
		}
	}
	if !alone {
		tables = nil
		for _, t := range p.before.Tables {
			tables = append(tables, host.IDOf(t))
		}
	}
	return tables, alone
}

func only(tables ...*ruleset.Table) *ruleset.Ruleset { return &ruleset.Ruleset{Tables: tables} }

func tableOf(rs *ruleset.Ruleset, id host.TableID) *ruleset.Table {
	for _, t := range rs.Tables {
		if host.IDOf(t) == id {
			return t
		}
	}
	return nil
}
