package host

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/google/nftables"

	"example.com/mirage-agent/pkg/ruleset"
)

// ReadDespiteChurn is Read for a firewall that may never hold still. Each tool prints a
// table as it was at some moment. If the rules of only one table move during the reading,
// the whole firewall was as read at that moment, but for the members of sets.
//
// Such a snapshot is good for an audit and not for an edit: its Generation is out of date,
// and its iptables rules may lack handles.
func ReadDespiteChurn(ctx context.Context) (*Snapshot, error) {
	r := &reader{run: Run}
	s, err := r.capture(ctx)
	if err == nil {
		s.Ruleset, err = s.model()
	}
	for attempt := 0; errors.Is(err, ErrBusy) && attempt < readAttempts; attempt++ {
		s, err = r.readMoving(ctx)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// readMoving blames any failure on a commit, if there was one.
func (r *reader) readMoving(ctx context.Context) (*Snapshot, error) {
	before, err := Generation(ctx)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{Generation: before}
	if err = r.captureMoving(ctx, s); err == nil {
		s.Ruleset, err = s.model()
	}
	if after, genErr := Generation(ctx); err != nil && genErr == nil && after != before {
		return nil, ErrBusy
	}
	return s, err
}

func (r *reader) captureMoving(ctx context.Context, s *Snapshot) error {
	list := func() ([]*kernelTable, error) {
		if s.Generation == 0 {
			return nil, nil
		}
		return inventory(ctx)
	}
	first, err := list()
	if err != nil {
		return err
	}
	legacy, err := r.legacyTables(ctx)
	if err != nil {
		return err
	}
	for _, k := range first {
		t, err := r.movingTable(ctx, k)
		if err != nil {
			return err
		}
		s.Tables = append(s.Tables, t)
	}
	legacyAfter, err := r.legacyTables(ctx)
	if err != nil {
		return err
	}
	last, err := list()
	if err != nil {
		return err
	}

	moved := 0
	for _, t := range legacyAfter {
		if !slices.Contains(legacy, t) {
			moved++
		}
	}
	for i, k := range first {
		at := slices.IndexFunc(last, func(l *kernelTable) bool { return l.family == k.family && l.name == k.name })
		if at < 0 || !k.same(last[at]) && !s.Tables[i].allowFor(k, last[at]) {
			return ErrBusy
		}
		if !k.same(last[at]) {
			moved++
		}
	}
	if moved+len(last)-len(first) > 1 {
		return ErrBusy
	}
	s.Tables = append(s.Tables, legacy...)
	if s.Ipsets, err = r.ipsets(ctx, s.Tables); err != nil {
		return err
	}
	s.Interfaces, err = interfaces()
	return err
}

func (t *kernelTable) allIptables() bool {
	return t.iptablesShaped() && !t.flagged && !t.holds(native, hybrid)
}

// movingTable takes iptables-save at its word on a table that is all iptables', since
// rules that move cannot be counted.
func (r *reader) movingTable(ctx context.Context, k *kernelTable) (Table, error) {
	if k.allIptables() {
		t := Table{Backend: ruleset.IptablesNft, Family: k.family, Name: k.name}
		if err := r.save(ctx, &t); err == nil && t.Save != "" {
			return t, nil
		}
	}
	return r.nftTable(ctx, k)
}

func (t *kernelTable) same(other *kernelTable) bool {
	samePolicy := func(a, b *nftables.Chain) bool {
		return a.Name == b.Name && (a.Policy == nil) == (b.Policy == nil) && (a.Policy == nil || *a.Policy == *b.Policy)
	}
	return t.dormant == other.dormant && slices.EqualFunc(t.chains, other.chains, samePolicy) &&
		maps.EqualFunc(t.rules, other.rules, sameRules)
}

func sameRules(x, y []kernelRule) bool {
	return slices.EqualFunc(x, y, func(a, b kernelRule) bool {
		return a.handle == b.handle && a.origin == b.origin && a.comment == b.comment && a.unlistable == b.unlistable &&
			a.call == b.call && a.misprint == b.misprint && slices.Equal(a.omissible, b.omissible)
	})
}

// allowFor prepares for a text from between two states of the table. It reports false
// if that takes the texts of both tools, which would not be of one moment.
func (t *Table) allowFor(first, last *kernelTable) bool {
	if t.kernel == nil {
		return last.allIptables()
	}
	both := *first
	both.moving, both.rules = true, maps.Clone(first.rules)
	for chain, rules := range last.rules {
		// Anonymous chains never change, and their rules are known by their places alone.
		if !sameRules(both.rules[chain], rules) {
			both.rules[chain] = slices.Concat(both.rules[chain], rules)
		}
	}
	t.kernel = &both
	return t.Backend == ruleset.Nftables && !both.holds(xtables, hybrid)
}

// settle narrows a moving table to the rules that were listed, each of which the kernel
// must have held before or after.
func (t *kernelTable) settle(listed *ruleset.Table) error {
	known, moving := t.byHandle(), t.rules
	t.rules = map[string][]kernelRule{}
	for _, c := range listed.Chains {
		if c.Inline {
			continue
		}
		for _, r := range c.Rules {
			rule, found := known[r.Handle]
			if !found {
				return ErrBusy
			}
			t.rules[c.Name] = append(t.rules[c.Name], *rule)
			if inner := rule.call.Target; inner != "" && inner != r.Verdict.Target {
				t.rules[inner] = moving[inner]
			}
		}
	}
	return nil
}
