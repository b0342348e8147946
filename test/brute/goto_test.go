package brute

import (
	"errors"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

// Random pairs seldom have an edit below a goto that has changed as well.
func TestEditsBelowDifferentGotosAreSeen(t *testing.T) {
	from := func(sources values, v verdict) *rule {
		return &rule{steps: []step{{kind: testSource, values: sources}}, verdict: v}
	}
	toTarget := verdict{goTo, "c0"}
	build := func(last action, gotos ...*rule) *firewall {
		return &firewall{chains: []*chain{
			{name: "input", hook: "input", policy: drop, rules: gotos},
			{name: "c0", rules: []*rule{from(0b1000, verdict{action: drop}), from(0b0001, verdict{action: last})}},
		}}
	}
	before := build(accept, from(0b0011, toTarget))
	for name, after := range map[string]*firewall{
		"the goto is split":      build(drop, from(0b0001, toTarget), from(0b0010, toTarget)),
		"another goes before it": build(drop, from(0b0001, toTarget), from(0b0011, toTarget)),
	} {
		a, errA := before.parse()
		b, errB := after.parse()
		difference, errEqual := engine.Equal(t.Context(), a, b, engine.Options{})
		comparison, errCompare := engine.Compare(t.Context(), a, b, engine.Options{})
		if err := errors.Join(errA, errB, errEqual, errCompare); err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(judgeEqual(before, after, difference == nil), judgeComparison(before, after, comparison)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}
