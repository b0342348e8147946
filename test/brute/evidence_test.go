package brute

import (
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/engine"
)

// eachFinding checks what each finding says about itself.
func (t *trial) eachFinding() error {
	for _, r := range t.f.rules() {
		if t.found[r] == nil {
			continue
		}
		if err := t.oneFinding(r); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) oneFinding(r *rule) error {
	for _, check := range []func(*rule, *engine.Finding) error{t.needs, t.hold, t.example, t.causes} {
		if err := check(r, t.found[r]); err != nil {
			return fmt.Errorf("%w (%s, %s)", err, t.name(r), t.found[r].Kind)
		}
	}
	return nil
}

func (t *trial) needs(r *rule, finding *engine.Finding) error {
	if !finding.Removable {
		return nil
	}
	gone := ruleSet{r: true}
	for _, ref := range finding.Needs {
		need := t.f.ruleOf(ref)
		if other := t.found[need]; other == nil || !other.Removable {
			return fmt.Errorf("needs what must stay: %s", t.name(need))
		}
		gone[need] = true
	}
	if err := differOnAnyDay(t.f, t.f.without(gone)); err != nil {
		return fmt.Errorf("unsafe to delete with just its needs: %d rules go, and %w", len(gone), err)
	}
	return nil
}

// hold checks that a finding is kept only for a reason that the firewall can give.
func (t *trial) hold(r *rule, finding *engine.Finding) error {
	needsNone := finding.Severity == engine.Note || finding.Kind == engine.Overridden
	possible := map[engine.Hold]bool{
		"":                     needsNone,
		engine.HeldBySet:       t.f.uses(testSet),
		engine.HeldByChain:     slices.ContainsFunc(t.f.chains, (*chain).isBlank),
		engine.HeldByEffect:    r.hasEffect(),
		engine.HeldByNeeds:     finding.Kind == engine.Redundant,
		engine.HeldByConntrack: r.uses(testState),
		engine.HeldByFragments: t.f.uses(testPort),
	}
	if finding.Removable && (needsNone || finding.Hold != "") || !finding.Removable && !possible[finding.Hold] {
		return fmt.Errorf("wrong hold: %q, %s, removable %t", finding.Hold, finding.Severity, finding.Removable)
	}
	return nil
}

// example checks that a shadowed rule could match its example, and that the Decider
// takes the example instead.
func (t *trial) example(r *rule, finding *engine.Finding) error {
	// Where marks change on the way, the engine may find no packet to show.
	if finding.Kind != engine.Shadowed || finding.Example == nil && t.marksChange() {
		return nil
	}
	if finding.Example == nil || finding.Decider == nil || len(finding.Causes) == 0 {
		return errors.New("lacks example, decider or causes: shadowed")
	}
	decider := t.f.ruleOf(*finding.Decider)
	m, ghost := &machine{f: t.f, u: t.now}, &machine{f: t.f, u: t.now, ghost: true}
	w, shown := &world{}, false
	for _, base := range t.f.bases() {
		if base.hook != string(finding.Example.Hook) {
			continue
		}
		w.everyAnswer(packetOf(finding.Example), func() bool {
			m.run(w, base)
			ghost.run(w, base)
			taken := slices.Contains(m.applied, decider)
			if decider == nil {
				taken = base.name == finding.Decider.Chain.Name && m.byPolicy
			}
			shown = shown || taken && (slices.Contains(ghost.applied, r) || t.marksChange())
			return true
		})
	}
	if !shown {
		return fmt.Errorf("wrong example: %+v, said to be taken by %s", *finding.Example, t.name(decider))
	}
	return nil
}

// causes checks that a shadowed rule's causes are enough to shadow it, and that they
// bear out its severity.
func (t *trial) causes(r *rule, finding *engine.Finding) error {
	if finding.Kind != engine.Shadowed {
		return nil
	}
	causes := ruleSet{}
	plain, conflict := r.verdict.action.final(), false
	for _, ref := range finding.Causes {
		cause := t.f.ruleOf(ref)
		if cause == nil {
			return errors.New("wrong causes: a policy shadows nothing")
		}
		causes[cause] = true
		plain = plain && cause.verdict.action.final()
		conflict = conflict || cause.verdict != r.verdict
	}
	if !t.marksChange() && (&machine{f: t.f, u: t.now, ghost: true, solid: causes}).traffic().applied[r] {
		return errors.New("wrong causes: a packet gets past them")
	}
	if plain && conflict != (finding.Severity == engine.Error) {
		return fmt.Errorf("wrong severity: %s", finding.Severity)
	}
	return nil
}
