package brute

import (
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/engine"
)

// A trial checks one report on one firewall.
type trial struct {
	f      *firewall
	report *engine.Report
	now    universe
	// real is what packets do, and ghost what they would do if no rule took them away.
	real, ghost traffic
	found       map[*rule]*engine.Finding
}

func newTrial(f *firewall, report *engine.Report) (*trial, error) {
	if len(report.Undecided) > 0 {
		return nil, errors.New("a rule is undecided")
	}
	t := &trial{f: f, report: report, now: today(f), found: map[*rule]*engine.Finding{}}
	t.real, t.ghost = (&machine{f: f, u: t.now}).traffic(), (&machine{f: f, u: t.now, ghost: true}).traffic()
	for i := range report.Findings {
		finding := &report.Findings[i]
		if r := f.ruleOf(finding.Ref); r != nil {
			if t.found[r] != nil {
				return nil, fmt.Errorf("two findings: %s has another", t.name(r))
			}
			t.found[r] = finding
		}
	}
	return t, nil
}

func judgeReport(f *firewall, report *engine.Report) error {
	t, err := newTrial(f, report)
	if err != nil {
		return err
	}
	for _, check := range []func() error{t.unusedChains, t.overrides, t.kinds, t.removal, t.eachFinding} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) name(r *rule) string {
	for _, c := range t.f.chains {
		if at := slices.Index(c.rules, r); at >= 0 {
			return fmt.Sprintf("rule %d of %s", at+1, c.name)
		}
	}
	return "the policy"
}

func (t *trial) kindOf(r *rule) engine.Kind {
	if finding := t.found[r]; finding != nil {
		return finding.Kind
	}
	return "no finding"
}

func (t *trial) unusedChains() error {
	reached, named := map[string]bool{}, map[string]bool{}
	var visit func(*chain)
	visit = func(c *chain) {
		reached[c.name] = true
		for _, r := range c.rules {
			for _, v := range r.verdicts() {
				if v.target != "" && !reached[v.target] {
					visit(t.f.chain(v.target))
				}
			}
		}
	}
	for _, base := range t.f.bases() {
		visit(base)
	}
	for _, r := range t.f.rules() {
		for _, v := range r.verdicts() {
			named[v.target] = true
		}
	}
	for _, c := range t.f.chains {
		reported := slices.ContainsFunc(t.report.Findings, func(f engine.Finding) bool {
			return f.Kind == engine.UnusedChain && f.Ref.Chain.Name == c.name
		})
		// A chain that only unused chains lead to may go either way.
		if reported && reached[c.name] || !reported && !reached[c.name] && !named[c.name] {
			return fmt.Errorf("wrong unused-chain: chain %s, reported %t", c.name, reported)
		}
	}
	return nil
}

// overrides checks that no packet of an overridden accept survives its hook, and
// that an accept is reported if the other base chain refuses each of its packets.
func (t *trial) overrides() error {
	survives, plainly := ruleSet{}, ruleSet{}
	m := &machine{f: t.f, u: t.now}
	for _, base := range t.f.bases() {
		onHook := slices.DeleteFunc(t.f.bases(), func(c *chain) bool { return c.hook != base.hook })
		t.now.everyWorld(base.hook, func(w *world) bool {
			if m.run(w, onHook...) == accept {
				for _, r := range m.applied {
					survives[r] = true
				}
			}
			return true
		})
	}
	for _, c := range t.f.chains {
		for _, r := range c.rules {
			plainly[r] = c.hook != "" && r.verdict.action == accept && t.real.applied[r] &&
				!t.f.uses(writeMark, testOpaque, limit)
		}
	}
	for _, r := range t.f.rules() {
		accepts := slices.Contains(r.verdicts(), verdict{action: accept})
		switch reported := t.kindOf(r) == engine.Overridden; {
		case reported && (!accepts || survives[r]):
			return fmt.Errorf("false overridden: %s", t.name(r))
		case !reported && plainly[r] && !survives[r]:
			return fmt.Errorf("missed overridden: %s has %s", t.name(r), t.kindOf(r))
		}
	}
	return nil
}

// kinds works out every shadowed, unmatchable and redundant rule from the definitions.
func (t *trial) kinds() error {
	want, gone := map[*rule]engine.Kind{}, ruleSet{}
	for _, c := range t.f.chains {
		for _, r := range c.rules {
			switch {
			case !t.real.entered[c.name]:
			case !t.real.applied[r]:
				want[r], gone[r] = t.deadKind(r), !t.real.affected[r]
			case t.kindOf(r) == engine.Overridden:
				want[r] = engine.Overridden
			}
		}
	}
	left := t.f.without(gone)
	for _, r := range slices.Backward(t.f.rules()) {
		if want[r] != "" || r.hasEffect() || !t.real.applied[r] {
			continue
		}
		smaller, own := left.replacing(r), t.now.concerning(r)
		if own.differ(left, smaller) != nil || !(&machine{f: left, u: own}).traffic().applied[r] {
			continue
		}
		want[r] = engine.Redundant
		if t.kindOf(r) != engine.Redundant {
			break
		}
		note := t.found[r].Severity == engine.Note
		if r.verdict.action.final() && note != own.fallsToPolicy(r, left, smaller) {
			return fmt.Errorf("wrong grade: %s is a %s", t.name(r), t.found[r].Severity)
		}
		if !note { // nobody is asked to delete a note
			left = smaller
		}
	}
	for _, r := range slices.Backward(t.f.rules()) {
		switch got := t.kindOf(r); {
		case want[r] == "" && t.found[r] != nil:
			return fmt.Errorf("false %s: %s", got, t.name(r))
		case want[r] != "" && want[r] != got:
			return fmt.Errorf("missed %s: %s has %s", want[r], t.name(r), got)
		}
	}
	return nil
}

// fallsToPolicy reports whether a policy decides some packet of r once r is gone.
func (u universe) fallsToPolicy(r *rule, with, without *firewall) bool {
	before, after := &machine{f: with, u: u}, &machine{f: without, u: u}
	return slices.ContainsFunc(with.bases(), func(base *chain) bool {
		return !u.everyWorld(base.hook, func(w *world) bool {
			if before.run(w, base); !slices.Contains(before.applied, r) {
				return true
			}
			after.run(w, without.chain(base.name))
			return !after.byPolicy
		})
	})
}

// A ghost meets the mark writes of rules that no real packet gets past, which leaves
// the kind open.
func (t *trial) deadKind(r *rule) engine.Kind {
	switch got := t.kindOf(r); {
	case t.marksChange() && (got == engine.Shadowed || got == engine.Unmatchable):
		return got
	case t.ghost.applied[r]:
		return engine.Shadowed
	}
	return engine.Unmatchable
}

func (t *trial) marksChange() bool { return t.f.uses(writeMark) && t.f.uses(testMark) }

func (t *trial) removal() error {
	gone := ruleSet{}
	for r, finding := range t.found {
		gone[r] = finding.Removable
	}
	if err := differOnAnyDay(t.f, t.f.without(gone)); err != nil {
		return fmt.Errorf("unsafe to delete the removable findings: %w", err)
	}
	return nil
}
