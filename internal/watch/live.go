package watch

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/pkg/ruleset"
)

const liveName = "live"

// expiryRest keeps the readings that look for timed-out members to a 300th of the time.
const expiryRest = 300

// live is the running firewall.
type live struct {
	source
	// fingerprint, if settled, is the kernel's both before and after the last reading.
	fingerprint uint64
	settled     bool
	usesIpsets  bool
	// expiry, if not zero, is when to look for members that have timed out of nft sets.
	expiry time.Time
}

func (d *daemon) refreshLive(ctx context.Context, why []trigger) {
	l := d.live
	l.settled = false
	d.refresh(ctx, &l.source, why, func(ctx context.Context) (reading, error) {
		began := time.Now()
		// Where polling fails, each poll becomes a reading, which says what is wrong.
		before, beforeErr := host.Fingerprint(ctx, l.usesIpsets)
		snapshot, err := host.ReadDespiteChurn(ctx)
		if errors.Is(err, host.ErrBusy) {
			d.inbox.ask(&l.source, why[0])
		}
		if err != nil {
			return reading{}, err
		}
		l.usesIpsets, l.expiry = snapshot.Ipsets != "", time.Time{}
		if slices.ContainsFunc(snapshot.Ruleset.Tables, hasExpiringMembers) {
			l.expiry = time.Now().Add(expiryRest * time.Since(began))
		}
		after, afterErr := host.Fingerprint(ctx, l.usesIpsets)
		l.fingerprint, l.settled = after, before == after && beforeErr == nil && afterErr == nil
		authors := d.inbox.takeAuthors(snapshot.Generation)
		for _, f := range d.files {
			for _, p := range authors {
				f.authors = keepLast(f.authors, p)
			}
		}
		return reading{snapshot.Ruleset, snapshot.Digest(), snapshot.Interfaces, authors}, nil
	})
}

// stale reports whether the firewall may have changed without an event.
func (l *live) stale(ctx context.Context) bool {
	if !l.settled || l.failure != "" || !l.expiry.IsZero() && time.Now().After(l.expiry) {
		return true
	}
	now, err := host.Fingerprint(ctx, l.usesIpsets)
	return err != nil || now != l.fingerprint
}

func hasExpiringMembers(t *ruleset.Table) bool {
	return slices.ContainsFunc(t.Declarations, func(d ruleset.Declaration) bool {
		return (d.Kind == "set" || d.Kind == "map") && strings.Contains(d.Nft, "timeout") && strings.Contains(d.Nft, "elements")
	})
}
