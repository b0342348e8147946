package brute

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// inRegion takes no notice of the fields that the product adds for the hook.
func inRegion(region space.Region, p packet) bool {
	return slices.ContainsFunc(region, func(box space.Box) bool {
		return !slices.ContainsFunc(box, func(term space.Term) bool {
			value, known := valueOf(p, term.Dim)
			return known && !term.Set.Has(value)
		})
	})
}

func (f *firewall) basesAt(hook string) []*chain {
	return slices.DeleteFunc(f.bases(), func(c *chain) bool { return c.hook != hook })
}

// took reports whether the last run, with its result, went the given way.
func (m *machine) took(way engine.Way, result action) bool {
	var applied []*rule
	for _, step := range way.Steps {
		r := m.f.ruleOf(step.Ref)
		if r != nil && step.Matched && slices.Contains(m.applied, r) {
			applied = append(applied, r)
		} else if r != nil && !slices.Contains(m.affected, r) && !step.Assumed {
			return false
		}
	}
	idle := func(r *rule) bool {
		return !slices.ContainsFunc(r.verdicts(), func(v verdict) bool { return v.action != next }) || len(r.cases) > 0
	}
	return kindOf(result) == way.Verdict.Kind &&
		slices.Equal(slices.DeleteFunc(applied, idle), slices.DeleteFunc(slices.Clone(m.applied), idle))
}

func kindOf(a action) ruleset.VerdictKind {
	return map[action]ruleset.VerdictKind{accept: ruleset.Accept, drop: ruleset.Drop, rejectPort: ruleset.Reject, rejectAdmin: ruleset.Reject}[a]
}

// A pair is two firewalls that run the same worlds.
type pair [2]*machine

// shift is how the outcome in a world changes.
func (ms pair) shift(w *world, hook string) (shift engine.Shift, differs bool, results [2]action) {
	for side, m := range ms {
		results[side] = m.run(w, m.f.basesAt(hook)...)
	}
	switch before, after := results[0], results[1]; {
	case before == after:
		return engine.OtherEffects, !slices.Equal(ms[0].events, ms[1].events), results
	case after == accept:
		return engine.NewlyAccepted, true, results
	case before == accept:
		return engine.NewlyRefused, true, results
	}
	return engine.OtherVerdict, true, results
}

func TestCompare(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		// Distinct rates show which limits of the two firewalls correspond.
		f = f.without(nil)
		f.twinLimits = false
		_, g := generate(seed)
		mutant, family := f, ruleset.Family("")
		for range 1 + seed%5 {
			mutant = g.mutate(mutant)
		}
		// A migration to another priority leaves the proof no chains to pair. Opaque tests
		// are spelled as different matches in the two syntaxes.
		if seed%2 == 0 && f.iptables && f.backend == "" && !f.uses(testOpaque) && !mutant.uses(testOpaque) {
			mutant.iptables, mutant.inet = false, seed%8 < 4
			family = ruleset.IP
			for _, c := range mutant.bases() {
				c.priority = int(seed % 4)
			}
			seen["migration"]++
		}
		a, errA := f.parse()
		b, errB := mutant.parse()
		if err := errors.Join(errA, errB); err != nil {
			return fmt.Errorf("cannot parse: %w", err)
		}
		result, err := engine.CompareIn(ctx, family, a, b, engine.Options{})
		if err != nil {
			return err
		}
		seen[fmt.Sprint("equal ", result.Equal())]++
		for _, d := range result.Divergences {
			seen[fmt.Sprint("shift ", d.Shift)]++
			seen[fmt.Sprint("uncertain ", d.Uncertain)]++
		}
		if err := judgeComparison(f, mutant, result); err != nil {
			return fmt.Errorf("%w\nthe mutant:\n%s", err, mutant)
		}
		return nil
	}, "equal true", "equal false", "shift 0", "shift 1", "shift 2", "shift 3", "uncertain true", "migration")
}

func judgeComparison(a, b *firewall, result *engine.Comparison) error {
	u := today(a, b)
	ms := pair{{f: a, u: u}, {f: b, u: u}}
	for hook, packets := range u.packets {
		for _, p := range packets {
			if p.fragment != whole && a.uses(testState) != b.uses(testState) {
				if result.Reassembly == nil && len(result.Divergences) == 0 && u.differAt(a, b, hook, p) {
					return fmt.Errorf("missed reassembly: %+v", p)
				}
				continue
			}
			if err := ms.judgePacket(result, hook, p); err != nil {
				return fmt.Errorf("%w for %+v at %s", err, p, hook)
			}
		}
	}
	for _, d := range result.Divergences {
		w, shown := &world{}, false
		w.everyAnswer(packetOf(d.Old.Example), func() bool {
			shift, differs, results := ms.shift(w, string(d.Hook))
			shown = shown || differs && shift == d.Shift && ms[0].took(d.Old, results[0]) && ms[1].took(d.New, results[1])
			return true
		})
		if !shown && !d.Uncertain {
			return fmt.Errorf("wrong example: %+v for shift %d", *d.Old.Example, d.Shift)
		}
	}
	return nil
}

func (u universe) differAt(a, b *firewall, hook string, p packet) bool {
	ms, w := pair{{f: a, u: u, reassembles: a.uses(testState)}, {f: b, u: u, reassembles: b.uses(testState)}}, &world{}
	return !w.everyAnswer(p, func() bool {
		_, differs, _ := ms.shift(w, hook)
		return !differs
	})
}

// judgePacket checks that a packet is in a region of each shift that it can have, and in no other.
func (ms pair) judgePacket(result *engine.Comparison, hook string, p packet) error {
	var possible, reported, certain [engine.OtherEffects + 1]bool
	w := &world{}
	w.everyAnswer(p, func() bool {
		shift, differs, _ := ms.shift(w, hook)
		possible[shift] = possible[shift] || differs
		return true
	})
	for _, d := range result.Divergences {
		if string(d.Hook) == hook && inRegion(d.Region, p) {
			reported[d.Shift], certain[d.Shift] = true, certain[d.Shift] || !d.Uncertain
		}
	}
	unknowns := ms[0].f.uses(testOpaque, limit) || ms[1].f.uses(testOpaque, limit)
	switch {
	case possible == [len(possible)]bool{} && reported != possible:
		return fmt.Errorf("missed equality: shifts %v", reported)
	case reported == [len(possible)]bool{} && reported != possible:
		return fmt.Errorf("false equality: shifts %v", possible)
	case !unknowns && certain != possible:
		return fmt.Errorf("wrong shift: %v, want %v", certain, possible)
	}
	for shift := range certain {
		if certain[shift] && !possible[shift] {
			return fmt.Errorf("false certainty: shift %d", shift)
		}
	}
	return nil
}

func TestJudgeRefusesPlantedComparisons(t *testing.T) {
	f := plantedFirewall()
	mutant := f.replacing(f.rules()[1])
	for want, plant := range map[string]func(*engine.Comparison){
		"false equality":  func(c *engine.Comparison) { c.Divergences = nil },
		"missed equality": func(c *engine.Comparison) { c.Divergences[0].Region = space.Region{nil} },
		"wrong shift":     func(c *engine.Comparison) { c.Divergences[0].Shift = engine.NewlyAccepted },
		"wrong example":   func(c *engine.Comparison) { c.Divergences[0].New.Steps = nil },
	} {
		a, errA := f.parse()
		b, errB := mutant.parse()
		if err := errors.Join(errA, errB); err != nil {
			t.Fatal(err)
		}
		result, err := engine.Compare(t.Context(), a, b, engine.Options{})
		if err != nil {
			t.Fatal(err)
		}
		plant(result)
		if err := judgeComparison(f, mutant, result); err == nil || sortOf(err) != want {
			t.Errorf("the judge says %v, want %q", err, want)
		}
	}
}
