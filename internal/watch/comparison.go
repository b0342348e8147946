package watch

import (
	"context"
	"slices"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// A comparison is one file against the running rules. A file has at most one under way.
// A change to the running rules lets it finish, so that churn cannot starve it.
type comparison struct {
	file    *file
	authors []process
	cancel  context.CancelFunc
	// moot is set by the loop, and result by the comparison's own goroutine.
	moot   bool
	result drift
}

// checkDrift begins a comparison if either side has changed since the last.
func (d *daemon) checkDrift(ctx context.Context, f *file) {
	obstacle, blocked := d.obstacle(f)
	if c := f.comparison; c != nil && (blocked || f.compared[0] != f.digest) {
		c.moot = true
		c.cancel()
	}
	if blocked {
		f.compared, f.authors = [2]uint64{}, nil
		d.setDrift(f, obstacle, nil)
	}
	if blocked || f.comparison != nil {
		return
	}
	var others []*ruleset.Ruleset
	for _, other := range d.files {
		if other != f && other.rules != nil && slices.ContainsFunc(other.rules.Tables, hasRules) && d.inUse(other) {
			others = append(others, other.rules)
		}
	}
	sides := newSides(f.rules, others, d.live.rules)
	c := &comparison{file: f, authors: f.authors}
	f.authors = nil
	digests := [2]uint64{f.digest, sides.digest()}
	if digests == f.compared {
		return
	}
	f.compared, f.comparison = digests, c
	ctx, c.cancel = context.WithCancel(ctx)
	go func() {
		if err := guarded(ctx, func(ctx context.Context) (err error) {
			c.result, err = sides.compare(ctx, engine.Options{Budget: d.Budget})
			return err
		}); err != nil {
			c.result = drift{state: driftUndecided, message: "the comparison with the running rules did not finish: " + err.Error()}
		}
		d.compared <- c
	}()
}

func (d *daemon) finishComparison(ctx context.Context, c *comparison) {
	c.cancel()
	c.file.comparison = nil
	if c.moot || ctx.Err() != nil {
		c.file.compared = [2]uint64{}
	} else {
		d.setDrift(c.file, c.result, c.authors)
	}
	d.checkDrift(ctx, c.file)
}

func (d *daemon) setDrift(f *file, now drift, authors []process) {
	if now.state != "" && (now.state != f.drift.state || now.message != f.drift.message) {
		d.log.drift(f.name, now, authors)
	}
	f.drift = now
}

// obstacle says why the file is not to be compared, if it is not.
func (d *daemon) obstacle(f *file) (why drift, blocked bool) {
	switch {
	case f.failure == "" && (f.rules == nil || isIpsetFile(f.rules)):
		return drift{}, true
	case !d.inUse(f):
		return drift{state: driftUnused, message: "not compared: no enabled service loads this file, and none of its tables is running"}, true
	case f.failure != "":
		return drift{state: driftUnknown, message: "not compared: the file cannot be read"}, true
	case d.live.failure != "" || d.live.rules == nil:
		return drift{state: driftUnknown, message: "not compared: the running rules cannot be read"}, true
	}
	return drift{}, false
}

// inUse reports whether there is reason to think that the file is loaded at boot.
func (d *daemon) inUse(f *file) bool {
	if !f.usual() || f.seenRunning || f.loadedAtBoot() {
		return true
	}
	if f.rules == nil || d.live.rules == nil {
		return false
	}
	bridges := findDocker(d.live.rules.Tables)
	f.seenRunning = slices.ContainsFunc(d.live.rules.Tables, func(t *ruleset.Table) bool {
		return defines(f.rules, t) && hasRules(ownPart(t, bridges))
	})
	return f.seenRunning
}

func isIpsetFile(rs *ruleset.Ruleset) bool {
	return len(rs.Tables) == 0 && rs.Files[0].Syntax == ruleset.SyntaxIpset
}
