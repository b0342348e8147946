package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Session changes the firewall, and knows what others change meanwhile.
type Session struct {
	journal *journal
	reader  reader
	// xtables is the lock of legacy iptables, once it is held.
	xtables *os.File
}

// ErrStale says that another program changed the rules, and so nothing was committed.
var ErrStale = errors.New("another program changed the rules meanwhile")

// Open starts a session in the calling process's network namespace.
func Open(ctx context.Context) (*Session, error) {
	if _, err := Generation(ctx); err != nil {
		return nil, err
	}
	j, err := openJournal(ctx)
	return &Session{journal: j, reader: reader{run: Run}}, err
}

// Close also releases the lock of legacy iptables.
func (s *Session) Close() {
	unix.Close(s.journal.fd)
	if s.xtables != nil {
		s.xtables.Close()
	}
}

// Now is the present moment.
func (s *Session) Now(ctx context.Context) (Moment, error) { return s.journal.now(ctx) }

// Changed reports whether another program has, or may have, changed the rules or
// chains of one of the nftables tables. The contents of sets do not count.
func (s *Session) Changed(ctx context.Context, since Moment, tables ...TableID) (bool, error) {
	_, err := s.journal.now(ctx)
	return slices.ContainsFunc(tables, func(id TableID) bool { return s.journal.changed(id, since) }), err
}

// View is a snapshot that a busy table cannot hold up.
type View struct {
	*Snapshot
	At Moment
	// Busy is the tables that are left out, since they never held still.
	Busy []TableID
}

// Read takes a snapshot of the wanted tables.
func (s *Session) Read(ctx context.Context, wanted func(TableID) bool) (*View, error) {
	v := &View{Snapshot: &Snapshot{}}
	if s.journal.generation != 0 {
		if err := s.readNft(ctx, v, wanted); err != nil {
			return nil, err
		}
	}
	legacy, err := s.readLegacy(ctx)
	if err != nil {
		return nil, err
	}
	v.Tables = append(v.Tables, slices.DeleteFunc(legacy, func(t Table) bool { return !wanted(t.ID()) })...)
	if v.Ipsets, err = s.reader.ipsets(ctx, v.Tables); err != nil {
		return nil, err
	}
	v.Ruleset, err = v.model()
	return v, err
}

// readNft reads again only the tables that changed while they were being read.
func (s *Session) readNft(ctx context.Context, v *View, wanted func(TableID) bool) error {
	type reading struct {
		table Table
		err   error
		since Moment
	}
	readings := map[TableID]reading{}
	const attempts = 8
	for attempt := range attempts {
		time.Sleep(time.Duration(attempt) * retryStep)
		var listed []*kernelTable
		var start Moment
		err := s.journal.steadily(ctx, func() (err error) {
			start = s.journal.clock
			listed, err = layout()
			return err
		})
		if err != nil {
			return err
		}
		var ids []TableID
		for _, k := range listed {
			id := TableID{Family: k.family, Name: k.name}
			if !wanted(id) {
				continue
			}
			ids = append(ids, id)
			if r, ok := readings[id]; !ok || s.journal.changed(id, r.since) {
				if r = (reading{since: start, err: k.readRules(ctx)}); r.err == nil {
					r.table, r.err = s.reader.nftTable(ctx, k)
				}
				readings[id] = r
			}
		}
		if v.At, err = s.journal.now(ctx); err != nil {
			return err
		}
		v.Tables, v.Busy = nil, nil
		for _, id := range ids {
			switch r := readings[id]; {
			case s.journal.changed(id, r.since):
				v.Busy = append(v.Busy, id)
			case r.err != nil:
				return fmt.Errorf("cannot read %s: %w", id, r.err)
			default:
				v.Tables = append(v.Tables, r.table)
			}
		}
		if len(v.Busy) == 0 {
			break
		}
	}
	return nil
}

func (s *Session) readLegacy(ctx context.Context) (tables []Table, err error) {
	for range readAttempts {
		if tables, err = s.reader.legacyTables(ctx); !errors.Is(err, ErrBusy) {
			break
		}
	}
	return tables, err
}

// Hold keeps other programs from the legacy tables until Close, if any of the given
// tables is one. It returns ErrStale if one of those is no longer as v shows it.
func (s *Session) Hold(ctx context.Context, v *View, tables []TableID) error {
	if !slices.ContainsFunc(tables, func(id TableID) bool { return id.Legacy }) {
		return nil
	}
	if err := s.lockLegacy(ctx); err != nil {
		return err
	}
	present, err := s.readLegacy(ctx)
	if err != nil {
		return err
	}
	for _, t := range v.Tables {
		if id := t.ID(); id.Legacy && slices.Contains(tables, id) && !slices.Contains(present, t) {
			return ErrStale
		}
	}
	return nil
}

// Copy copies the wanted chains of a table, or returns ErrNoTable. The copy of an
// nftables table is sound only if it has not Changed by the end.
func (s *Session) Copy(ctx context.Context, id TableID, wanted func(chain string) bool) (chains []Chain, err error) {
	if id.Legacy {
		chains, err = s.copyLegacy(ctx, id)
		chains = slices.DeleteFunc(chains, func(c Chain) bool { return !wanted(c.Name) })
	} else {
		since := s.journal.clock
		err = s.journal.steadily(ctx, func() (err error) {
			chains, err = copyChains(ctx, id, wanted)
			return err
		})
		if err != nil && !errors.Is(err, ErrNoTable) && s.journal.changed(id, since) {
			return nil, ErrStale
		}
	}
	if err != nil {
		return nil, fmt.Errorf("copying %s: %w", id, err)
	}
	return chains, nil
}

// Guard says what a commit rests on: that no other program has changed the Tables
// since a moment.
type Guard struct {
	Since  Moment
	Tables []TableID
}

// Commit makes the edits to nftables tables in one transaction, or the edit to one
// legacy table. After an error the tables are as they were.
func (s *Session) Commit(ctx context.Context, g Guard, edits ...Edit) error {
	for _, e := range edits {
		for _, c := range e.New {
			for _, r := range c.Rules {
				if r.Handle != 0 {
					continue
				}
				if err := r.checkIpsets(); err != nil {
					return err
				}
			}
		}
	}
	if !edits[0].Table.Legacy {
		return s.transact(ctx, g, newBatch(edits), true)
	}
	if err := s.check(ctx, g); err != nil {
		return err
	}
	return s.commitLegacy(ctx, edits[0])
}

// Rehearse asks the kernel whether it would take the edits to nftables tables.
func (s *Session) Rehearse(ctx context.Context, g Guard, edits ...Edit) error {
	return s.transact(ctx, g, newBatch(edits), false)
}

func (s *Session) check(ctx context.Context, g Guard) error {
	changed, err := s.Changed(ctx, g.Since, g.Tables...)
	if err == nil && changed {
		return ErrStale
	}
	return err
}

// transact names the generation up to which the journal vouches for the guard. If a
// commit slips in after that, the kernel refuses ours and the journal is asked again.
func (s *Session) transact(ctx context.Context, g Guard, b *batch, commit bool) error {
	if len(b.messages) == 0 {
		return nil
	}
	fd, err := netfilterSocket(0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	const attempts = 1000
	for range attempts {
		if err := s.check(ctx, g); err != nil {
			return err
		}
		if err := b.send(fd, s.journal.generation, commit); !errors.Is(err, unix.ERESTART) {
			s.journal.ours = commit && err == nil
			return err
		}
	}
	return ErrStale
}

// Text is the table as its tool prints it, less what nft would print wrongly.
func (t *Table) Text() string {
	if t.Listing == "" {
		return t.Save
	}
	return believableListing(t.Listing, t.kernel)
}
