package brute

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

func TestTrace(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, _ uint64, seen tally) error {
		rs, err := f.parse()
		if err != nil {
			return fmt.Errorf("cannot parse: %w", err)
		}
		m := &machine{f: f, u: today(f)}
		for hook := range m.u.packets {
			traced, err := engine.Trace(ctx, rs, rs.Tables[0].Family, ruleset.Hook(hook), space.Region{nil}, engine.Options{})
			if err != nil {
				return err
			}
			for _, o := range traced.Outcomes {
				seen[o.Verdict.String()]++
			}
			if err := m.judgeTrace(hook, traced); err != nil {
				return fmt.Errorf("%w at %s", err, hook)
			}
		}
		return nil
	}, "accept", "drop", "reject", "continue")
}

func (m *machine) judgeTrace(hook string, traced *engine.Traced) error {
	w, bases := &world{}, m.f.basesAt(hook)
	for _, p := range m.u.packets[hook] {
		holds := func(o engine.Outcome) bool { return inRegion(o.Region, p) }
		at := slices.IndexFunc(traced.Outcomes, holds)
		if at < 0 || slices.ContainsFunc(traced.Outcomes[at+1:], holds) {
			return fmt.Errorf("not in exactly one region: %+v", p)
		}
		var got, want []ruleset.VerdictKind
		for _, way := range traced.Outcomes[at].Ways {
			got = append(got, way.Verdict.Kind)
		}
		w.everyAnswer(p, func() bool {
			want = append(want, kindOf(m.run(w, bases...)))
			return true
		})
		slices.Sort(got)
		slices.Sort(want)
		got, want = slices.Compact(got), slices.Compact(want)
		verdict := want[0]
		if len(want) > 1 {
			verdict = ruleset.Continue
		}
		if !slices.Equal(got, want) || traced.Outcomes[at].Verdict != verdict {
			return fmt.Errorf("wrong verdict: %s of %v, want %v for %+v", traced.Outcomes[at].Verdict, got, want, p)
		}
	}
	for _, o := range traced.Outcomes {
		for _, way := range o.Ways {
			p := packetOf(way.Example)
			if w.everyAnswer(p, func() bool { return !m.took(way, m.run(w, bases...)) }) || !inRegion(o.Region, p) {
				return fmt.Errorf("wrong way: %+v", *way.Example)
			}
		}
	}
	return nil
}
