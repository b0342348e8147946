package brute

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

const defaultCount = 10_000

func TestMain(m *testing.M) {
	// The heap is tiny, so by default the collector runs all the time.
	debug.SetGCPercent(1000)
	m.Run()
}

// A tally counts what the random firewalls have exercised.
type tally map[string]int

// A check judges the product on one firewall. The text of its error up to the first
// colon names the sort of fault.
type check func(ctx context.Context, f *firewall, seed uint64, seen tally) error

func audit(ctx context.Context, f *firewall) (*ruleset.Ruleset, *engine.Report, error) {
	rs, err := f.parse()
	if err != nil {
		return nil, nil, fmt.Errorf("cannot parse: %w", err)
	}
	report, err := engine.Audit(ctx, rs, engine.Options{})
	return rs, report, err
}

func TestFindings(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, _ uint64, seen tally) error {
		_, report, err := audit(ctx, f)
		if err != nil {
			return err
		}
		for _, finding := range report.Findings {
			seen[string(finding.Kind)]++
			seen[string(finding.Reason)]++
			seen["held by "+string(finding.Hold)]++
			seen["needs"] += min(len(finding.Needs), 1)
		}
		return judgeReport(f, report)
	}, "shadowed", "unmatchable", "redundant", "overridden", "unused-chain", "needs",
		"same-decision", "other-decision", "contradicts-itself", "contradicts-hook", "contradicts-jumps", "contradicts-writes",
		"later-rules", "same-policy", "ends-chain", "only-counts", "idle-jump",
		"held by set-contents", "held by other-chain", "held by effect", "held by conntrack")
}

func TestRewrite(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, _ uint64, seen tally) error {
		rs, report, err := audit(ctx, f)
		if err != nil {
			return err
		}
		for _, form := range []engine.Form{engine.Pruned, engine.Disjoint} {
			plan, err := engine.Rewrite(ctx, rs, report, engine.RewriteOptions{Form: form})
			if err != nil {
				return err
			}
			for _, chainPlan := range plan {
				for _, change := range chainPlan.Changes {
					seen[[...]string{"kept", "ordered", "deleted", "narrowed", "absorbed", "folded"}[change.Fate]]++
				}
			}
			if err := judgePlan(f, plan); err != nil {
				return fmt.Errorf("%s form, %w", form, err)
			}
		}
		return nil
	}, "kept", "ordered", "deleted", "narrowed")
}

func TestEqual(t *testing.T) {
	forRandomFirewalls(t, func(ctx context.Context, f *firewall, seed uint64, seen tally) error {
		// Distinct rates show which limits of the two firewalls correspond.
		f = f.without(nil)
		f.twinLimits = false
		_, g := generate(seed)
		mutant := g.mutate(f)
		a, errA := f.parse()
		b, errB := mutant.parse()
		if err := errors.Join(errA, errB); err != nil {
			return fmt.Errorf("cannot parse: %w", err)
		}
		difference, err := engine.Equal(ctx, a, b, engine.Options{})
		if err != nil {
			return err
		}
		seen[fmt.Sprint("equal ", difference == nil)]++
		if err := judgeEqual(f, mutant, difference == nil); err != nil {
			return fmt.Errorf("%w\nthe mutant:\n%s", err, mutant)
		}
		return nil
	}, "equal true", "equal false")
}

func judgeEqual(a, b *firewall, provedEqual bool) error {
	if err := today(a, b).differ(a, b); provedEqual && err != nil {
		return fmt.Errorf("false equality: %w", err)
	}
	if !provedEqual && a.uses(testState) == b.uses(testState) && differOnAnyDay(a, b) == nil {
		return errors.New("missed equality: no packet tells them apart")
	}
	return nil
}

func setting(t *testing.T, name string, otherwise uint64) uint64 {
	t.Helper()
	text := os.Getenv(name)
	if text == "" {
		return otherwise
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return n
}

// forRandomFirewalls reports the first fault of each sort. Each of the exercised
// names must be seen once in every 2,000 firewalls.
func forRandomFirewalls(t *testing.T, c check, exercised ...string) {
	t.Helper()
	first, count := setting(t, "MIRAGE_BRUTE_SEED", 1), setting(t, "MIRAGE_BRUTE_COUNT", defaultCount)
	var (
		wg     sync.WaitGroup
		mu     sync.Mutex
		total  = tally{}
		faults = map[string][]uint64{}
	)
	workers := uint64(runtime.GOMAXPROCS(0))
	for worker := range workers {
		wg.Go(func() {
			for seed := first + worker; seed < first+count; seed += workers {
				f, _ := generate(seed)
				seen := tally{}
				err := c(t.Context(), f, seed, seen)
				mu.Lock()
				for name, n := range seen {
					total[name] += n
				}
				if err != nil {
					faults[sortOf(err)] = append(faults[sortOf(err)], seed)
				}
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	for _, seeds := range faults {
		seed := slices.Min(seeds)
		f, _ := generate(seed)
		f, err := shrink(f, func(f *firewall) error { return c(t.Context(), f, seed, tally{}) })
		t.Errorf("seed %d and %d more: %v\n%s", seed, len(seeds)-1, err, f)
	}
	t.Logf("%d firewalls gave %v", count, total)
	for _, name := range exercised {
		if uint64(total[name]) < count/2000 {
			t.Errorf("only %d of %d firewalls exercise %q", total[name], count, name)
		}
	}
}

func sortOf(err error) string {
	sort, _, _ := strings.Cut(err.Error(), ":")
	return sort
}

// shrink takes away chains, rules and steps while the same sort of fault remains.
func shrink(f *firewall, judge func(*firewall) error) (*firewall, error) {
	fault := judge(f)
	if fault == nil {
		return f, errors.New("the fault does not repeat")
	}
	for _, smaller := range f.reductions() {
		if err := judge(smaller); err != nil && sortOf(err) == sortOf(fault) {
			return shrink(smaller, judge)
		}
	}
	return f, fault
}

func (f *firewall) reductions() []*firewall {
	var list []*firewall
	for i, c := range f.chains {
		leadsHere := func(r *rule) bool {
			return slices.ContainsFunc(r.verdicts(), func(v verdict) bool { return v.target == c.name })
		}
		smaller := f.without(nil)
		smaller.chains = slices.Delete(smaller.chains, i, i+1)
		if len(smaller.bases()) > 0 && !slices.ContainsFunc(f.rules(), leadsHere) {
			list = append(list, smaller)
		}
	}
	for _, r := range f.rules() {
		list = append(list, f.replacing(r))
		for i, s := range r.steps {
			if s.kind != testProto || !r.uses(testPort) {
				list = append(list, f.replacing(r, &rule{slices.Delete(slices.Clone(r.steps), i, i+1), r.verdict, r.cases}))
			}
		}
		for i := range r.cases {
			list = append(list, f.replacing(r, &rule{r.steps, r.verdict, slices.Delete(slices.Clone(r.cases), i, i+1)}))
		}
	}
	return list
}
