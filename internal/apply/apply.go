package apply

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Agent changes the firewall of the calling process's network namespace.
type Agent struct {
	// StateDir holds the backups.
	StateDir string
	// Timer is a command that calls Guard with the StateDir and backup number that
	// are added to it as two more arguments.
	Timer []string
	// Passed, if set, is told of each step that is behind.
	Passed func(Step)
}

// Step is a point in an apply or a rollback.
type Step string

// The steps. Committed and Restored come once for each transaction.
const (
	Planned   Step = "planned"
	Prepared  Step = "prepared"
	BackedUp  Step = "backed-up"
	Guarded   Step = "guarded"
	Committed Step = "committed"
	Verified  Step = "verified"
	Restored  Step = "restored"
)

func (a *Agent) passed(step Step) {
	if a.Passed != nil {
		a.Passed(step)
	}
}

// Result is a dry run, or what an apply did.
type Result struct {
	*report.DryRun
	// Backup is the number of the backup, if anything was applied.
	Backup int `json:"backup,omitempty"`
	// ConfirmBy is when the apply is rolled back, unless it is confirmed.
	ConfirmBy time.Time         `json:"confirm_by,omitzero"`
	Warnings  []ruleset.Warning `json:"-"`
	// Before is the ruleset that was planned for.
	Before *ruleset.Ruleset `json:"-"`
}

const (
	planAttempts = 6
	// readBackLimit keeps a tool that hangs from holding up the rollback for ever.
	readBackLimit, leastReadBackLimit = 10 * time.Minute, 20 * time.Second
)

// Apply corrects the firewall. If within is not 0, the change is rolled back after
// that time unless it is confirmed. Once it has begun to commit it ignores ctx.
func (a *Agent) Apply(ctx context.Context, opt Options, within time.Duration) (*Result, error) {
	s, st, err := a.begin(ctx, 0)
	if err != nil {
		return nil, err
	}
	defer st.close()
	defer s.Close()
	if err := st.refuseIfPending(); err != nil {
		return nil, err
	}
	for range planAttempts {
		var result *Result
		if result, err = a.attempt(ctx, s, st, opt, within); !errors.Is(err, host.ErrStale) {
			return result, err
		}
	}
	return nil, fmt.Errorf("%w; gave up after %d plans, and nothing is changed: try again when it is quieter, or use --table", err, planAttempts)
}

// begin takes the lock that lets one apply, confirm or rollback run at a time.
func (a *Agent) begin(ctx context.Context, patience time.Duration) (*host.Session, *store, error) {
	s, err := host.Open(ctx)
	if errors.Is(err, host.ErrPrivilege) {
		return nil, nil, errors.New("changing the firewall needs root (CAP_NET_ADMIN): run it with sudo")
	} else if err != nil {
		return nil, nil, err
	}
	st, err := openStore(ctx, a.StateDir, patience)
	if err != nil {
		s.Close()
		return nil, nil, err
	}
	return s, st, nil
}

// attempt returns host.ErrStale only if it leaves the firewall as others made it.
func (a *Agent) attempt(ctx context.Context, s *host.Session, st *store, opt Options, within time.Duration) (*Result, error) {
	p, view, err := planLive(ctx, s, opt)
	if err != nil {
		return nil, err
	}
	if p.empty() {
		return p.describe(), nil
	}
	premises, alone := p.premises(ctx)
	guard := host.Guard{Since: view.At, Tables: premises}
	a.passed(Planned)

	edits, err := p.prepare(ctx, s, view, guard)
	if err != nil {
		return nil, err
	}
	a.passed(Prepared)
	b := newBackup(st.place, view, edits, within)
	if err := st.save(b); err != nil {
		return nil, fmt.Errorf("no backup, so nothing is changed: %w", err)
	}
	a.passed(BackedUp)
	limit := readBackLimit
	if within > 0 {
		if err := a.startGuard(ctx, b); err != nil {
			return nil, errors.Join(fmt.Errorf("the rollback timer did not start, so nothing is changed: %w", err), b.discard())
		}
		limit = max(within, leastReadBackLimit)
		a.passed(Guarded)
	}

	for i, group := range transactions(edits) {
		if err := s.Commit(ctx, guard, group...); err != nil && i == 0 {
			return nil, errors.Join(err, b.discard())
		} else if err != nil {
			return nil, a.retreat(ctx, s, b, err)
		}
		if ctx = context.WithoutCancel(ctx); alone {
			guard.Tables = nil // the tables that are left rest on themselves, and are locked
		}
		a.passed(Committed)
	}
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if err := p.verify(limited, s, view.At, edits); err != nil {
		return nil, a.retreat(ctx, s, b, fmt.Errorf("reading the result back: %s", err.Error()))
	}
	a.passed(Verified)
	result := p.describe()
	result.Backup, result.ConfirmBy = b.number, b.ConfirmBy
	result.Notes = append(result.Notes, persistence(p)...)
	return result, nil
}

// prepare gives edits that fit the view, and whose old rules the kernel would take back.
func (p *plan) prepare(ctx context.Context, s *host.Session, view *host.View, guard host.Guard) ([]host.Edit, error) {
	if err := s.Hold(ctx, view, guard.Tables); err != nil {
		return nil, err
	}
	edits, err := p.edits(ctx, s)
	if err != nil {
		if changed, _ := s.Changed(ctx, guard.Since, guard.Tables...); changed {
			return nil, host.ErrStale
		}
		return nil, err
	}
	var renewals []host.Edit
	for _, e := range edits {
		renewals = append(renewals, renewal(e))
	}
	if err = s.Rehearse(ctx, guard, renewals...); err != nil && !errors.Is(err, host.ErrStale) {
		err = fmt.Errorf("nothing is changed, since the old rules could not be put back: %w", err)
	}
	return edits, err
}

// retreat undoes an apply that failed.
func (a *Agent) retreat(ctx context.Context, s *host.Session, b *backup, cause error) error {
	if _, err := a.undo(ctx, s, b, merge); err != nil {
		return fmt.Errorf("%s\nrestoring the old rules failed too: %s\nthe backup is %s; run mirage-agent rollback", cause.Error(), err.Error(), b.path())
	}
	return errors.Join(fmt.Errorf("%w; the old rules are restored", cause), b.become(undone))
}

// persistence corrects the saved files. iptables-save would add the chains of Docker and
// the bans of fail2ban to them, show one backend only, and misprint native rules.
func persistence(p *plan) []string {
	notes := []string{"Applied. The change is not persistent: the next boot or reload brings back the saved rules. To keep it:"}
	add := func(note string) {
		if !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
	}
	const nft = "  mirage-agent emit -f /etc/nftables.conf --form %s > nftables.new"
	for _, e := range p.Tables {
		if native(e.Table) {
			add(fmt.Sprintf(nft, p.form()))
			continue
		}
		file := "rules.v4"
		if e.Table.Family == ruleset.IP6 {
			file = "rules.v6"
		}
		for _, c := range e.Chains {
			for _, r := range c.Removed {
				if nativeRule(r.Rule) {
					add(fmt.Sprintf(nft, engine.Pruned))
				} else {
					add(fmt.Sprintf("  mirage-agent emit -f /etc/iptables/%s --form pruned --syntax iptables > %[1]s.new", file))
				}
			}
		}
	}
	if len(p.Tables) > 0 {
		add("  with the file that loads your rules (on Red Hat it is in /etc/sysconfig); read the result and move it into place")
	}
	if p.move != nil {
		for _, t := range p.move.to.Tables {
			add(fmt.Sprintf("  nft -s list table %s %s >> /etc/nftables.conf", t.Family, t.Name))
		}
		add("  then enable nftables.service, and take the migrated tables out of the saved iptables rules")
	}
	return notes
}
