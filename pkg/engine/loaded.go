package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
)

// loaded is what rules do just by being loaded, whether or not a packet meets them.
type loaded struct {
	// needed is the IP versions in which rules would notice if reassembly stopped.
	needed versions
	// trackers counts the rules left that keep connection tracking on, for each IP
	// version and last for bridges.
	trackers [3]int
	// disputed names the shared state on whose settings rules disagree.
	disputed map[string]bool
}

const bridgeTracking = 2

func surveyLoaded(p *program) loaded {
	l := loaded{needed: p.needsReassembly(), disputed: map[string]bool{}}
	settings := map[string]string{}
	for _, r := range p.rules {
		for _, kind := range l.trackedBy(r.ref) {
			l.trackers[kind]++
		}
		for _, shared := range r.ref.Rule.Shares {
			if other, seen := settings[shared.Name]; seen && other != shared.Settings {
				l.disputed[shared.Name] = true
			}
			settings[shared.Name] = shared.Settings
		}
	}
	return l
}

// trackedBy is the needed kinds of tracking that a rule turns on, if it can be relied on to
// stay: other programs take their rules away, and an anonymous chain goes with its jump.
func (l *loaded) trackedBy(ref Ref) []uint64 {
	switch {
	case !ref.Rule.Conntrack || ref.Table.Dormant || ref.Chain.Inline || OwnerOf(ref) != nil:
		return nil
	case ref.Table.Family == ruleset.Bridge:
		return []uint64{bridgeTracking}
	}
	return (versionsOf(ref.Table) & l.needed).list()
}

// unload takes a rule away, unless it gives a reason why the others would notice.
func (l *loaded) unload(ref Ref) Hold {
	tracked := l.trackedBy(ref)
	untracked := func(version uint64) bool { return l.trackers[version] == 0 }
	switch {
	case slices.ContainsFunc(tracked, func(kind uint64) bool { return l.trackers[kind] == 1 }),
		ref.Rule.AffectsReassembly() && slices.ContainsFunc((versionsOf(ref.Table)&l.needed).list(), untracked):
		return HeldByConntrack
	case slices.ContainsFunc(ref.Rule.Shares, func(s ruleset.Shared) bool { return l.disputed[s.Name] }):
		return HeldBySettings
	}
	for _, kind := range tracked {
		l.trackers[kind]--
	}
	return ""
}

// remove takes a removable rule out of what later proofs may count on, or holds it after all.
func (a *auditor) remove(r *rule) {
	if f := a.cases[r.id].finding; f.Removable {
		f.Hold = a.loaded.unload(r.ref)
		f.Removable = f.Hold == ""
		a.removed[r.id] = f.Removable
	}
}

// dependsOnAll reports whether unload has had a say in a finding, which then depends on
// every table.
func dependsOnAll(f *Finding) bool {
	r := f.Ref.Rule
	return f.Hold == HeldByConntrack || f.Hold == HeldBySettings || f.Removable && (r.AffectsReassembly() || len(r.Shares) > 0)
}

// evadesReassembly reports whether a rule may untrack a fragment before the kernel has put
// it together, which it then never does.
func (p *program) evadesReassembly() bool {
	early := slices.DeleteFunc(slices.Clone(p.chains), func(c *chain) bool {
		base, t := baseOf(c), c.ref.Table
		if base == nil || t.Dormant {
			return true
		}
		if base.Hook == ruleset.Prerouting {
			return base.Priority > priorityDefrag && t.Family != ruleset.Bridge
		}
		return base.Hook != ruleset.Ingress
	})
	for c := range reachableFrom(early...) {
		if slices.ContainsFunc(c.ref.Chain.Rules, writesState) {
			return true
		}
	}
	return false
}

func writesState(r *ruleset.Rule) bool {
	return slices.ContainsFunc(r.Steps, func(step ruleset.Step) bool {
		e, _ := step.(ruleset.Effect)
		return e.Reach == ruleset.ChangesAnything || slices.ContainsFunc(e.Writes, func(w ruleset.Write) bool { return w.Field == ruleset.State })
	})
}

// reassembled is the IP versions in which no later fragment gets past reassembly.
func (p *program) reassembled() versions {
	if p.evaded {
		return 0
	}
	return p.tracked
}
