package apply

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// lockPatience is how long confirm and rollback wait for an apply to end.
const lockPatience = 30 * time.Second

// Rollback undoes the last apply, and says what it did. Unless forced, it stops if
// others have changed the same chains.
func (a *Agent) Rollback(ctx context.Context, forced bool) (notes []string, err error) {
	s, st, err := a.begin(ctx, lockPatience)
	if err != nil {
		return nil, err
	}
	defer st.close()
	defer s.Close()
	b, err := st.latest()
	switch {
	case err != nil:
		return nil, err
	case b == nil:
		return nil, fmt.Errorf("nothing to roll back: there is no backup in %s", a.StateDir)
	case b.state == undone || b.state == expired:
		return []string{fmt.Sprintf("Nothing to do: %s is already rolled back.", b)}, nil
	case b.Place != st.place && !forced:
		return nil, fmt.Errorf("%s was made %s, so it may not fit these rules; rollback --force restores its chains all the same", b, b.whence(st.place))
	}
	m := force
	if !forced {
		m = strict
		if notes, err = checkUndo(ctx, s, b); err != nil {
			return nil, err
		}
	}
	restored, err := a.undo(ctx, s, b, m)
	if errors.Is(err, errConflict) {
		return nil, fmt.Errorf("%w\nnothing is rolled back; rollback --force overwrites those changes", err)
	} else if err != nil {
		return describeUndo(b, restored, false), err
	}
	return append(describeUndo(b, restored, true), notes...), b.become(undone)
}

func describeUndo(b *backup, restored []host.TableID, whole bool) (notes []string) {
	for _, id := range restored {
		if slices.ContainsFunc(b.Tables, func(t savedTable) bool { return t.Table == id && t.Creates }) {
			notes = append(notes, fmt.Sprintf("Deleted %s, which %s made.", id, b))
		} else {
			notes = append(notes, fmt.Sprintf("Restored %s as it was before %s.", id, b))
		}
	}
	if len(notes) == 0 && whole {
		return []string{fmt.Sprintf("Nothing to do: the kernel holds the rules from before %s.", b)}
	}
	return notes
}

// checkUndo proves that a rollback changes no outcome. The apply's proof shows that
// only while the table's other chains are as they were: a rule that was dead then may
// not be now. A proof that cannot be had does not stand in the way of a rescue.
func checkUndo(ctx context.Context, s *host.Session, b *backup) (notes []string, err error) {
	edits := b.edits()
	if inverses, conflicts, err := invertAll(ctx, s, edits, strict); len(inverses) == 0 || conflicts != nil || err != nil ||
		slices.ContainsFunc(edits, func(e host.Edit) bool { return e.Creates }) {
		return nil, ctx.Err() // undo has its own word on these
	}
	limited, cancel := context.WithTimeout(ctx, leastReadBackLimit)
	defer cancel()
	switch err := proveUndo(limited, s, b); {
	case errors.Is(err, errUnequal):
		return nil, fmt.Errorf("other chains have been changed since the apply, and with the old rules back %w\n"+
			"nothing is rolled back; rollback --force does it all the same", err)
	case err != nil:
		return []string{"The rollback was not proved to keep every outcome: " + err.Error()}, ctx.Err()
	}
	return nil, nil
}

func proveUndo(ctx context.Context, s *host.Session, b *backup) error {
	ids := tablesOf(b.edits())
	view, err := s.Read(ctx, func(id host.TableID) bool { return slices.Contains(ids, id) })
	if err != nil {
		return err
	}
	after := only(slices.Clone(view.Ruleset.Tables)...)
	for _, t := range b.Tables {
		present := tableOf(view.Ruleset, t.Table)
		if present == nil {
			return fmt.Errorf("%s cannot be read", t.Table)
		}
		if strings.HasPrefix(t.Text, "table ") != native(present) {
			return fmt.Errorf("%s holds, or held, rules of both nft and iptables", t.Table)
		}
		read, err := parse.Inputs([]parse.Input{{Name: "backup", Data: []byte(t.Text), Backend: present.Backend, Family: present.Family, Live: true}}, parse.Options{})
		if err != nil || len(read.Tables) != 1 {
			return fmt.Errorf("the backup's text of %s cannot be read: %w", t.Table, cmp.Or(err, errors.New("it is not one table")))
		}
		old := read.Tables[0]
		if fillInUnreadable(old, present); !sameElsewhere(present, old, concerns(t.Edit)) {
			after.Tables[slices.Index(after.Tables, present)] = graft(present, old, concerns(t.Edit))
		}
	}
	if slices.Equal(view.Ruleset.Tables, after.Tables) {
		return nil
	}
	return prove(ctx, view.Ruleset, after, engine.Options{})
}

// fillInUnreadable gives a table from a backup the rules that its text could not show.
func fillInUnreadable(old, present *ruleset.Table) {
	unreadable := map[uint64]*ruleset.Rule{}
	for _, c := range present.Chains {
		for _, r := range c.Rules {
			if host.Unreadable(r) {
				unreadable[r.Handle] = r
			}
		}
	}
	for _, c := range old.Chains {
		for i, r := range c.Rules {
			c.Rules[i] = cmp.Or(unreadable[r.Handle], r)
		}
	}
}

// sameElsewhere compares two tables apart from some of their chains.
func sameElsewhere(a, b *ruleset.Table, apart func(chain string) bool) bool {
	rest := func(t *ruleset.Table) []*ruleset.Chain {
		return slices.DeleteFunc(slices.Clone(t.Chains), func(c *ruleset.Chain) bool { return c.Inline || apart(c.Name) })
	}
	return slices.EqualFunc(rest(a), rest(b), func(x, y *ruleset.Chain) bool {
		return x.Name == y.Name && (x.Base == nil) == (y.Base == nil) && (x.Base == nil || x.Base.Policy == y.Base.Policy) &&
			slices.EqualFunc(x.Rules, y.Rules, func(r, q *ruleset.Rule) bool { return r.Text == q.Text })
	})
}

// Confirm keeps the apply that awaits confirmation, and says so.
func (a *Agent) Confirm(ctx context.Context) (string, error) {
	asked := uptime()
	s, st, err := a.begin(ctx, lockPatience)
	if err != nil {
		return "", err
	}
	defer st.close()
	s.Close()
	b, err := st.latest()
	switch {
	case err != nil:
		return "", err
	case b == nil || b.Place != st.place:
		return "", fmt.Errorf("nothing to confirm: %s holds no apply of this boot and network namespace", a.StateDir)
	case b.state == applied:
		return fmt.Sprintf("Nothing to do: %s stays, and awaits no confirmation.", b), nil
	case b.state == undone:
		return "", fmt.Errorf("nothing to confirm: %s has been rolled back", b)
	}
	late := fmt.Sprintf("the deadline passed at %s", b.ConfirmBy.Local().Format(time.DateTime))
	switch {
	case b.state == expired:
		return "", fmt.Errorf("too late: %s, and %s has been rolled back", late, b)
	case b.state == stuck:
		return "", fmt.Errorf("too late: %s, but the timer could not roll back all of %s; see %s", late, b, a.logPath())
	case asked <= b.Deadline:
		return fmt.Sprintf("Confirmed: %s stays. It can still be undone with rollback.", b), b.become(applied)
	case b.guarded():
		return "", fmt.Errorf("too late: %s, and %s is being rolled back", late, b)
	}
	return fmt.Sprintf("Confirmed: %s, but the timer had been killed, so %s was still in place and stays.", late, b), b.become(applied)
}
