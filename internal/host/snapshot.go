// Package host reads the live firewall. Netlink says what is there; the text of
// nft and iptables-save says what it means, and is checked against netlink.
package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/mirage-agent/pkg/ruleset"
)

// Snapshot is the whole firewall at one moment.
type Snapshot struct {
	Ruleset *ruleset.Ruleset
	// Interfaces is the names of the host's links, sorted.
	Interfaces []string
	// Generation counts the commits to nftables, those of iptables-nft included.
	// It is 0 on a kernel without nftables.
	Generation uint32
	// Tables has an entry for each table of Ruleset.
	Tables []Table
	// Ipsets is the output of ipset save, or empty if no rule uses an ipset.
	Ipsets string
}

// Table is one table as its tool printed it. The texts hold no counter values or
// dates, so they change only when the rules or sets do.
type Table struct {
	Backend ruleset.Backend
	Family  ruleset.Family
	Name    string
	// Save is the output of iptables-save, and Listing that of nft -a -s list.
	// A native table has only Listing, and one that is all iptables' only Save.
	Save, Listing string
	// Mixed marks a table that holds both iptables' rules and native ones. Neither
	// text can restore it.
	Mixed bool

	kernel *kernelTable // nil in a legacy table, and in one of iptables-nft read despite churn
}

// Source names the table's backend as Pos.Source does.
func (t *Table) Source() string { return commandName(t.Backend, t.Family) }

// ErrBusy says that the rules never held still for long enough to be read.
var ErrBusy = errors.New("the firewall changed during every attempt to read it; try again when it is quieter")

const (
	readAttempts = 20
	retryStep    = 10 * time.Millisecond
)

// Read takes a snapshot of the calling process's network namespace. It changes
// nothing there.
func Read(ctx context.Context) (*Snapshot, error) { return read(ctx, Run) }

func read(ctx context.Context, run runner) (*Snapshot, error) {
	r := &reader{run: run}
	for attempt := range readAttempts {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(time.Duration(attempt) * retryStep):
		}
		s, err := r.capture(ctx)
		if errors.Is(err, ErrBusy) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if s.Ruleset, err = s.model(); err != nil {
			return nil, err
		}
		return s, nil
	}
	return nil, ErrBusy
}

// reader runs the tools, and remembers where it found those of iptables.
type reader struct {
	run   runner
	found map[string]iptablesTools
}

// capture gathers the texts, or returns ErrBusy. Legacy iptables has no
// generation, so it is read before and after everything else.
func (r *reader) capture(ctx context.Context) (*Snapshot, error) {
	before, err := Generation(ctx)
	if err != nil {
		return nil, err
	}
	legacy, err := r.legacyTables(ctx)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{Generation: before}
	var readErr error
	if before != 0 {
		s.Tables, readErr = r.nftTables(ctx)
	}
	s.Tables = append(s.Tables, legacy...)
	if readErr == nil {
		s.Ipsets, readErr = r.ipsets(ctx, s.Tables)
	}
	legacyAfter, err := r.legacyTables(ctx)
	if err != nil {
		return nil, err
	}
	after, err := Generation(ctx)
	switch {
	case err != nil:
		return nil, err
	case after != before || !slices.Equal(legacy, legacyAfter):
		return nil, ErrBusy // which also explains any readErr
	case readErr != nil:
		return nil, readErr
	}
	s.Interfaces, err = interfaces()
	return s, err
}

func interfaces() ([]string, error) {
	links, err := netlink.LinkList()
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, ErrBusy
	}
	if err != nil {
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	names := make([]string, len(links))
	for i, link := range links {
		names[i] = link.Attrs().Name
	}
	slices.Sort(names)
	return names, nil
}
