package engine

import (
	"fmt"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// maxRuleBoxes bounds the product of a rule's tests. A test that would pass it is
// taken as opaque.
const maxRuleBoxes = 1 << 18

// maxComplement bounds the boxes of a negated set of concatenations likewise.
const maxComplement = 1 << 11

type ruleBuilder struct {
	*program
	rule *rule
	// passed is the packets that have passed the steps so far.
	passed space.Region
}

var everything = space.Region{nil}

func (p *program) newRule(c *chain, ref Ref, id int) ruleBuilder {
	r := &rule{ref: ref, chain: c, id: id, pos: len(c.rules)}
	c.rules = append(c.rules, r)
	return ruleBuilder{p, r, everything}
}

// build compiles the rule. A foreign rule is one that its owner may take away.
func (b *ruleBuilder) build(chains map[string]*chain, foreign bool) {
	src := b.rule.ref.Rule
	for i, step := range src.Steps {
		switch s := step.(type) {
		case ruleset.Match:
			b.test(s.Region)
		case ruleset.Opaque:
			b.testUnknown(s.Key, s.Negated)
		case ruleset.Lookup:
			b.lookup(s)
		case ruleset.Effect:
			if s.Reach == ruleset.ChangesAnything {
				b.doAnything(tailKey(src, i), writableFields, targetsOf(src, chains))
				return
			}
			b.addStage(b.effectOf(s))
		}
	}
	if foreign {
		b.addStage(&effect{key: "foreign rule", stateful: true})
	}
	switch m := src.Map; {
	case m == nil:
		b.addArm(b.passed, src.Verdict, chains[src.Verdict.Target])
	case m.Name != "" && (b.doubts&doubtSets != 0 || len(m.Cases) == 0):
		b.doAnything("map "+m.Key, b.foreignWrites(), targetsOf(src, chains))
	default:
		b.addCases(m, chains)
	}
}

func (b *ruleBuilder) test(region space.Region) {
	lowered := b.dims.lower(region, b.doubts&doubtIndexes == 0)
	switch {
	case len(b.passed) == 1 && len(b.passed[0]) == 0:
		b.passed = lowered
	case len(b.passed) > 1 && len(b.passed)*len(lowered) > maxRuleBoxes:
		b.testUnknown(regionKey(region), false)
	default:
		b.passed = b.passed.Intersect(lowered)
	}
}

func (b *ruleBuilder) lookup(l ruleset.Lookup) {
	switch {
	case b.doubts&doubtSets != 0:
		b.testUnknown(l.Key, l.Negated)
	case !l.Negated:
		b.test(l.Members)
	default:
		if others, ok := l.Members.Complement(maxComplement); ok {
			b.test(others)
		} else {
			b.testUnknown(regionKey(l.Members), true)
		}
	}
}

func (b *ruleBuilder) testUnknown(key string, negated bool) {
	answer := uint64(1)
	if negated {
		answer = 0
	}
	b.passed = b.passed.Intersect(space.Where(ruleset.Is(b.dims.unknown(key, 1), answer)))
}

func (b *ruleBuilder) effectOf(src ruleset.Effect) *effect {
	e := &effect{key: src.Key, stateful: src.Stateful}
	if src.Reach == ruleset.ChangesOpaque || len(src.Writes) > 0 {
		e.scrambles, e.writes = unknownFields, unknownFields
	}
	write := func(dim space.Dim, known bool, value uint64) {
		e.sets = e.sets.With(dim, dim.All())
		if known {
			e.sets = e.sets.With(dim, space.Of(value))
		} else {
			e.clears = append(e.clears, dim)
		}
	}
	for _, w := range src.Writes {
		field := fieldOf(w.Field) & b.dims.read
		e.writes |= field
		if field&markFields != 0 {
			mark, mask := ruleset.Unmask(w.Field)
			for _, run := range b.dims.runs(mark) {
				if mask>>run.shift&1 != 0 {
					write(run.dim, w.Known, w.Value>>run.shift&run.ones())
				}
			}
		} else if field != 0 {
			write(w.Field, w.Known, w.Value)
		}
	}
	return e
}

func (b *ruleBuilder) clauses(region space.Region, a *arm) []*clause {
	clauses := make([]*clause, len(region))
	for i, box := range region {
		clauses[i] = &clause{box: box, reads: fieldsIn(box), rule: b.rule, arm: a}
	}
	return clauses
}

func (b *ruleBuilder) addStage(e *effect) {
	r := b.rule
	r.stages = append(r.stages, stage{b.clauses(b.passed, nil), e})
	r.mayFail = r.mayFail || e.stateful
	r.ownWrites |= e.writes
	r.writes |= e.writes
	if e.writes != 0 {
		kept := make(space.Region, len(b.passed))
		for i, box := range b.passed {
			kept[i] = forget(box, e.writes)
		}
		b.passed = kept.Merge()
	}
}

func (b *ruleBuilder) addArm(region space.Region, v ruleset.Verdict, target *chain) {
	a := &arm{ref: b.rule.ref, rule: b.rule, kind: v.Kind, key: v.Key}
	if calls(v.Kind) {
		a.target, a.key = target, v.Target
	}
	a.tests = b.clauses(region, a)
	b.rule.arms = append(b.rule.arms, a)
}

// addCases makes an arm of each case. Arms must be disjoint, which the unknown
// answers of opaque cases are not: so the map as a whole answers with one number.
func (b *ruleBuilder) addCases(m *ruleset.VerdictMap, chains map[string]*chain) {
	var choice space.Dim
	for i, c := range m.Cases {
		region := b.passed.Intersect(b.dims.lower(c.Region, b.doubts&doubtIndexes == 0))
		if c.Opaque != "" {
			if choice == 0 {
				choice = b.dims.unknown("cases "+casesKey(m), 32)
			}
			region = region.Intersect(space.Where(ruleset.Is(choice, uint64(i))))
		}
		b.addArm(region, c.Verdict, chains[c.Verdict.Target])
	}
}

// call is a jump or goto with its chain.
type call struct {
	verdict ruleset.Verdict
	target  *chain
}

func targetsOf(r *ruleset.Rule, chains map[string]*chain) []call {
	var targets []call
	for _, v := range r.Verdicts() {
		if calls(v.Kind) {
			targets = append(targets, call{v, chains[v.Target]})
		}
	}
	return targets
}

// doAnything ends the rule with an effect that may change the given fields and
// then accept, drop, return, take one of the calls or go on.
func (b *ruleBuilder) doAnything(key string, changes fields, choices []call) {
	e := scramble(changes | unknownFields)
	e.key, e.stateful = key, true
	b.addStage(e)
	for _, kind := range []ruleset.VerdictKind{ruleset.Accept, ruleset.Drop, ruleset.Return} {
		choices = append(choices, call{verdict: ruleset.Verdict{Kind: kind}})
	}
	for i, c := range choices {
		b.addArm(b.passed.Intersect(space.Where(ruleset.Is(whim, uint64(i)))), c.verdict, c.target)
	}
}

func regionKey(region space.Region) string {
	var key []byte
	for _, box := range region {
		key = box.AppendKey(key)
	}
	return string(key)
}

func casesKey(m *ruleset.VerdictMap) string {
	key := fmt.Appendf(nil, "%q", m.Key)
	for _, c := range m.Cases {
		key = fmt.Appendf(key, " %q %q %v %q", regionKey(c.Region), c.Opaque, c.Verdict.Kind, c.Verdict.Key+c.Verdict.Target)
	}
	return string(key)
}

// tailKey is equal only for rules that are the same from the given step on.
func tailKey(r *ruleset.Rule, from int) string {
	var key []byte
	for _, step := range r.Steps[from:] {
		switch s := step.(type) {
		case ruleset.Match:
			key = fmt.Appendf(key, "%q ", regionKey(s.Region))
		case ruleset.Opaque:
			key = fmt.Appendf(key, "%q %t ", s.Key, s.Negated)
		case ruleset.Lookup:
			key = fmt.Appendf(key, "%q %t %q ", s.Key, s.Negated, regionKey(s.Members))
		case ruleset.Effect:
			key = fmt.Appendf(key, "%q ", s.Key)
		}
	}
	if r.Map != nil {
		return string(key) + casesKey(r.Map)
	}
	return fmt.Sprintf("%s%v %q", key, r.Verdict.Kind, r.Verdict.Key+r.Verdict.Target)
}
