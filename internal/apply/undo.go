package apply

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/internal/host"
)

// manner is what an undo does about a chain that others changed after the apply.
type manner int

const (
	// strict stops before it changes anything.
	strict manner = iota
	// merge keeps the rules that they added, and leaves the table alone if they did more.
	merge
	// force overwrites the chain.
	force
)

// errConflict marks what others changed.
var errConflict = errors.New("has been changed since the apply")

// undo takes back what the kernel holds of a backup's edits, and names the tables that
// it restored.
func (a *Agent) undo(ctx context.Context, s *host.Session, b *backup, m manner) (restored []host.TableID, err error) {
	const attempts = 100
	for attempt := range attempts {
		var more []host.TableID
		more, err = a.undoOnce(ctx, s, b.edits(), m)
		if restored = append(restored, more...); !errors.Is(err, host.ErrStale) {
			break
		}
		time.Sleep(time.Duration(attempt) * time.Millisecond)
	}
	return restored, err
}

func (a *Agent) undoOnce(ctx context.Context, s *host.Session, edits []host.Edit, m manner) (restored []host.TableID, err error) {
	since, err := s.Now(ctx)
	if err != nil {
		return nil, err
	}
	inverses, conflicts, err := invertAll(ctx, s, edits, m)
	if err != nil {
		return nil, err
	}
	if conflicts != nil {
		if changed, _ := s.Changed(ctx, since, tablesOf(edits)...); changed {
			return nil, host.ErrStale
		}
		// Half a migration undone could leave the host without a firewall.
		if m != merge || slices.ContainsFunc(edits, func(e host.Edit) bool { return e.Creates }) {
			return nil, conflicts
		}
	}
	// Backwards, so that migrated rules are back before their new tables go.
	for _, group := range slices.Backward(transactions(inverses)) {
		if err := s.Commit(ctx, host.Guard{Since: since, Tables: tablesOf(group)}, group...); errors.Is(err, unix.ENOENT) {
			return restored, fmt.Errorf("%w\na rule to put back needs a set, chain or other object that has been deleted since the apply: "+
				"declare it again, as the backup's text of the table shows it, and run mirage-agent rollback", err)
		} else if err != nil {
			return restored, err
		}
		ctx, restored = context.WithoutCancel(ctx), append(restored, tablesOf(group)...)
		a.passed(Restored)
		for _, e := range group {
			mismatch := holds(ctx, s, e)
			if edited, _ := s.Changed(ctx, since, e.Table); mismatch != nil && !edited {
				return restored, mismatch
			}
		}
	}
	return restored, conflicts
}

// invertAll leaves out the tables that need nothing, and those with conflicts.
func invertAll(ctx context.Context, s *host.Session, edits []host.Edit, m manner) (inverses []host.Edit, conflicts, err error) {
	for _, e := range edits {
		present, err := s.Copy(ctx, e.Table, concerns(e))
		switch {
		case errors.Is(err, host.ErrNoTable):
			if !e.Creates {
				conflicts = errors.Join(conflicts, fmt.Errorf("%s: %w any more, and a backup restores only the chains that changed", e.Table, host.ErrNoTable))
			}
		case err != nil:
			return nil, nil, err
		default:
			inverse, conflict := invert(e, present, m)
			if conflicts = errors.Join(conflicts, conflict); conflict == nil && inverse != nil {
				inverses = append(inverses, *inverse)
			}
		}
	}
	return inverses, conflicts, nil
}

// invert is the edit that leads from the present chains to e.Old, or nil if they are that.
func invert(e host.Edit, present []host.Chain, m manner) (inverse *host.Edit, conflicts error) {
	inverse = &host.Edit{Table: e.Table, Deletes: e.Creates}
	made := planned(e)
	before, after, now := host.ByName(e.Old), host.ByName(made), host.ByName(present)
	seen := map[string]bool{}
	for _, c := range slices.Concat(e.Old, made, present) {
		old, plan, is := before[c.Name], after[c.Name], now[c.Name]
		if seen[c.Name] || is.Same(old) {
			continue
		}
		seen[c.Name] = true
		places := locate(plan, is)
		merges := m == merge && old != nil && places != nil && plan.Policy == is.Policy
		if !is.Same(plan) && !merges && m != force {
			conflicts = errors.Join(conflicts, fmt.Errorf("chain %s of %s %w", c.Name, e.Table, errConflict))
		}
		if is != nil {
			inverse.Old = append(inverse.Old, *is)
		}
		if old != nil {
			inverse.New = append(inverse.New, restore(*old, plan, is, places, merges))
		}
	}
	if len(seen) == 0 && !e.Creates {
		return nil, nil
	}
	return inverse, conflicts
}

// locate finds each planned rule in the present chain, in order. It returns nil unless
// all are there.
func locate(plan, present *host.Chain) []int {
	if plan == nil || present == nil {
		return nil
	}
	places, digests, at := []int{}, present.Digests(), 0
	for _, digest := range plan.Digests() {
		offset := slices.Index(digests[at:], digest)
		if offset < 0 {
			return nil
		}
		places, at = append(places, at+offset), at+offset+1
	}
	return places
}

// restore is the old chain, in which the rules that the apply kept stay in the kernel.
// If merges is set, so do those that others added: at the end if they stand there, and
// otherwise as high as they can.
func restore(old host.Chain, plan, present *host.Chain, places []int, merges bool) host.Chain {
	// staying is by old handle, and 0 stands for the top of the chain.
	staying := map[uint64][]host.Rule{}
	var anchor uint64
	next := 0
	others := func(end int) (rules []host.Rule) {
		for ; merges && next < end; next++ {
			rules = append(rules, host.Rule{Handle: present.Rules[next].Handle})
		}
		next = end + 1
		return rules
	}
	for i, at := range places {
		staying[anchor] = append(staying[anchor], others(at)...)
		if handle := plan.Rules[i].Handle; handle != 0 {
			anchor, staying[handle] = handle, []host.Rule{{Handle: present.Rules[at].Handle}}
		}
	}
	rules := staying[0]
	for _, r := range old.Rules {
		if kept := staying[r.Handle]; kept != nil {
			rules = append(rules, kept...)
		} else {
			r.Handle = 0
			rules = append(rules, r)
		}
	}
	if merges {
		rules = append(rules, others(len(present.Rules))...)
	}
	old.Rules = rules
	return old
}
