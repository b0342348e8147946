package engine

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"example.com/mirage-agent/pkg/ruleset"
)

// Audit finds the rules of rs that never matter. Its result does not depend on
// the number of processors.
func Audit(ctx context.Context, rs *ruleset.Ruleset, opt Options) (*Report, error) {
	a := &auditor{ctx: ctx, rs: rs, opt: opt, dims: newDimensions(rs), programs: map[doubt]*program{}}
	var err error
	if a.today, err = compile(rs, a.dims, 0); err != nil {
		return nil, err
	}
	a.cases = make([]ruleCase, len(a.today.rules))
	a.gone, a.removed = make([]bool, len(a.cases)), make([]bool, len(a.cases))
	a.doubts = doubtsAbout(rs, a.today)
	a.hooks = newHookOrder(a.today)

	var keys map[*ruleset.Table]tableKey
	reused, caching := 0, opt.Cache != nil && opt.Editable == nil
	if caching {
		keys = a.tableKeys()
		reused = opt.Cache.recall(a, keys)
	}
	for _, phase := range []func(){a.findDead, a.explainDead, a.findOverridden, a.findRedundant, a.findNeeds} {
		phase()
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	if caching {
		opt.Cache.remember(a, keys)
	}
	report := a.report()
	report.Reused = reused
	return report, nil
}

// auditor judges each rule twice. What it reports holds today. What it calls
// removable also holds under every doubt, with only the removable rules deleted.
type auditor struct {
	ctx  context.Context
	rs   *ruleset.Ruleset
	opt  Options
	dims *dimensions

	today *program
	hooks hookOrder
	// doubts is those that make a difference to this ruleset.
	doubts   doubt
	mu       sync.Mutex
	programs map[doubt]*program

	// These are indexed by rule id. gone is the rules found dead or redundant so far,
	// and removed those of them that are removable.
	cases         []ruleCase
	gone, removed []bool
	// hiding says that searches no longer meet all gone rules.
	hiding bool
	loaded loaded
	// answered counts the two questions about each rule, whether it is dead and whether it
	// is redundant, as they are answered.
	answered atomic.Int64
}

// ruleCase is what is known about one rule.
type ruleCase struct {
	finding *Finding
	// live says that some packet matches the rule.
	live, undecided bool
	// standsAlone says that today's proof of redundancy needs no other rule gone.
	standsAlone bool
	// turn orders redundant rules as they were judged. Dead rules have turn 0.
	turn int
	// recalled says that the case comes from the cache, which also keeps whether it is gone.
	recalled, gone bool
}

func (a *auditor) progress(questions int) {
	const every = 256
	if done := int(a.answered.Add(int64(questions))); a.opt.Progress != nil && done%every < questions {
		a.opt.Progress(done, 2*len(a.cases))
	}
}

// under is the program that has the given doubts.
func (a *auditor) under(doubts doubt) *program {
	if doubts &= a.doubts; doubts == 0 {
		return a.today
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.programs[doubts] == nil {
		// Doubts only take jumps away, so what compiled without them compiles with them.
		a.programs[doubts], _ = compile(a.rs, a.dims, doubts)
	}
	return a.programs[doubts]
}

// inParallel calls do for each item, with a search for each processor.
func inParallel[T any](ctx context.Context, opt Options, items []T, do func(*search, T)) {
	const batch = 32
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), 1+len(items)/batch) {
		workers.Go(func() {
			q := newSearch(ctx, opt)
			for ctx.Err() == nil {
				from := int(next.Add(batch)) - batch
				if from >= len(items) {
					return
				}
				for _, item := range items[from:min(from+batch, len(items))] {
					do(q, item)
				}
			}
		})
	}
	workers.Wait()
}

// rulesWhere lists today's rules whose cases pass the test, but for recalled ones.
func (a *auditor) rulesWhere(test func(ruleCase) bool) []*rule {
	return slices.DeleteFunc(slices.Clone(a.today.rules), func(r *rule) bool { return a.cases[r.id].recalled || !test(a.cases[r.id]) })
}

func (a *auditor) report() *Report {
	report := &Report{Rules: len(a.cases)}
	for _, c := range a.today.chains {
		if len(c.bases) == 0 && !c.ref.Table.Dormant {
			f := Finding{Kind: UnusedChain, Ref: c.ref, Owner: OwnerOf(c.ref)}
			report.add(f, ignoreIn(c.ref.Chain.Comment) == ignored)
		}
		for _, r := range c.rules {
			report.count(r.ref)
			a.reportRule(report, r)
		}
	}
	return report
}

func (a *auditor) reportRule(report *Report, r *rule) {
	judged, ignore := a.cases[r.id], ignoreOf(r.ref.Rule)
	if judged.undecided {
		report.Undecided = append(report.Undecided, r.ref)
	}
	f := judged.finding
	if f == nil && judged.live {
		f = unknownInterface(r.ref, a.opt.Interfaces)
	}
	if f != nil {
		report.add(*f, ignore == ignored)
	}
	switch {
	case ignore == ignoredWithoutReason:
		report.add(Finding{Kind: StaleIgnore, Reason: NoReason, Ref: r.ref}, false)
	case ignore == ignored && f == nil && !judged.undecided:
		report.add(Finding{Kind: StaleIgnore, Ref: r.ref}, false)
	}
}

func (r *Report) add(f Finding, ignored bool) {
	if ignored {
		r.Ignored = append(r.Ignored, f)
	} else {
		r.Findings = append(r.Findings, f)
	}
}

func (r *Report) count(ref Ref) {
	exact := ref.Rule.Exact()
	if !exact {
		r.Opaque = append(r.Opaque, ref)
	}
	if ref.Rule.Map != nil || ref.Rule.Verdict.Kind != ruleset.Continue {
		r.Deciding++
		if exact {
			r.DecidingExact++
		}
	}
}
