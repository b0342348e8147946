package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// mustEnter stands, in a lifted chain, for the packets that meet a rule which cannot move.
var mustEnter = ruleset.Verdict{Kind: ruleset.Jump}

// inline turns the verdicts of a rule in the given chain into ones that need no other
// chain. What comes back from a goto is a return, and a return from the base chain is its
// policy. Only the packets that meet a rule which cannot move still take the jump, in the
// last entries. It reports false if that gains nothing.
func (d *disjoiner) inline(in *chain, pos int, entries []runEntry) ([]runEntry, bool) {
	var flat []runEntry
	for _, e := range entries {
		if !e.calls() {
			// A map cannot stay as it is with a call in it, or a verdict that nothing gets.
			e.inlined = slices.ContainsFunc(entries, func(e runEntry) bool { return e.calls() || len(e.region) == 0 })
			flat = append(flat, e)
			continue
		}
		at := slices.IndexFunc(in.rules[pos].arms, func(a *arm) bool { return a.target != nil && a.key == e.verdict.Target })
		below, ok := d.lift(in.rules[pos].arms[at].target)
		if !ok || d.stopped() {
			return nil, false
		}
		flat = append(flat, d.through(e, below, in == d.chain)...)
	}
	for i, e := range flat {
		if e.verdict.Kind == ruleset.Return && in == d.chain {
			flat[i].verdict, flat[i].inlined = ruleset.Verdict{Kind: baseOf(in).Policy}, true
		}
	}
	if len(flat) == 0 {
		return []runEntry{{pos: pos, inlined: true}}, true
	}
	if in != d.chain || !slices.ContainsFunc(flat, runEntry.calls) {
		return flat, true
	}
	// A packet that comes back must not match another piece of the same jump, as one that has
	// changed or a misread fragment could.
	again := func(e runEntry) bool {
		return slices.ContainsFunc(e.region, func(b space.Box) bool {
			return d.narrows(b, in.rules[pos].writes) || forLater(b.Get(ruleset.Fragment))
		})
	}
	moved := slices.DeleteFunc(slices.Clone(flat), runEntry.calls)
	jumps := slices.DeleteFunc(flat, func(e runEntry) bool { return !e.calls() })
	gains := slices.ContainsFunc(moved, func(e runEntry) bool { return e.origin != in.rules[pos].ref.Rule })
	return append(moved, jumps...), gains && !slices.ContainsFunc(jumps, again)
}

// through is the entries of a lifted chain for the packets of one call, none of them empty.
func (d *disjoiner) through(call runEntry, below []runEntry, fromBase bool) []runEntry {
	var flat []runEntry
	rest := Entry{Condition: call.region}
	for _, b := range below {
		d.work += len(call.region) * len(b.region)
		if b.pos, b.inlined, b.region = call.pos, true, d.possible(call.region.Intersect(b.region)); len(b.region) == 0 {
			continue
		}
		if b.calls() && call.verdict.Kind == ruleset.Goto {
			rest = d.exclude(rest, Entry{Condition: b.region})
		}
		if b.calls() && fromBase {
			b.verdict = call.verdict
		}
		flat = append(flat, b)
	}
	if call.verdict.Kind == ruleset.Goto && len(rest.Condition) > 0 {
		call.region, call.verdict, call.inlined = rest.Condition, ruleset.Verdict{Kind: ruleset.Return}, true
		flat = append(flat, call)
	}
	return flat
}

// lift is the packets that a chain decides or must see, as disjoint entries.
func (d *disjoiner) lift(c *chain) ([]runEntry, bool) {
	if entries, ok := d.lifted[c]; ok {
		return entries, entries != nil
	}
	d.lifted[c] = nil
	if chainOwner(c.ref) != nil || isBlank(c.ref.Chain) {
		return nil, false
	}
	var all []runEntry
	for pos, r := range c.ref.Chain.Rules {
		if f := d.findings[r]; f != nil && f.Removable {
			continue
		}
		entries, ok := d.entriesOf(c, pos)
		if !ok {
			entries = []runEntry{{origin: r, region: d.reachOf(r), verdict: mustEnter}}
		}
		all = append(all, entries...)
	}
	l := d.listOf(all)
	d.part(l)
	decided := []runEntry{}
	for i, e := range all {
		if e.region = l.entries[i].Condition; len(e.region) > 0 && e.verdict.Kind != ruleset.Return {
			decided = append(decided, e)
		}
	}
	d.lifted[c] = decided
	return decided, true
}

// reachOf holds all packets to which a rule does anything.
func (d *disjoiner) reachOf(r *ruleset.Rule) space.Region {
	region := space.Region{d.frame}
	for _, step := range r.Steps {
		switch s := step.(type) {
		case ruleset.Effect:
			return d.possible(region)
		case ruleset.Match:
			if len(s.Region) <= defaultLongRun && len(region) <= defaultLongRun {
				region = region.Intersect(s.Region)
			}
		}
	}
	return d.possible(region)
}
