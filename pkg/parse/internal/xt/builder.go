package xt

import (
	"fmt"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/parse/internal/nft"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// builder turns arguments into a rule's steps, in the kernel's order.
type builder struct {
	sets      *ipsets
	spellings map[spelling]*ruleset.Rule
	// blanks counts the blanked values of each rule text.
	blanks map[string]int
	// rules and intervals are storage that saves allocations.
	rules     []*ruleset.Rule
	intervals []space.Interval

	rule  *ruleset.Rule
	table *table
	live  bool
	// proto is the protocol that the rule requires, or 0.
	proto uint64
	// terms and regions are the exact tests since the last step.
	terms   []space.Term
	regions []space.Region
	err     error
}

type spelling struct {
	family ruleset.Family
	text   string
}

func (b *builder) build(rule *ruleset.Rule, a *arguments, t *table, src, dst string, live bool) error {
	b.rule, b.table, b.live, b.proto, b.err = rule, t, live, 0, nil
	b.terms, b.regions = b.terms[:0], b.regions[:0]
	b.address(a.src, src, source)
	b.address(a.dst, dst, destination)
	b.iface(a.in, ruleset.InIface)
	b.iface(a.out, ruleset.OutIface)
	b.protocol(a.proto)
	b.fragment(a.fragment)
	var target *use
	for i := range a.uses {
		if u := &a.uses[i]; u.target {
			target = u
		} else {
			b.match(u)
		}
	}
	if target != nil {
		b.target(target)
	} else if a.jump.given() {
		rule.Verdict = ruleset.Verdict{Kind: ruleset.Goto, Target: a.jump.value()}
	}
	b.flush()
	return b.err
}

func (b *builder) ipv6() bool { return b.table.Family == ruleset.IP6 }

func (b *builder) failf(format string, args ...any) {
	if b.err == nil {
		b.err = fmt.Errorf(format, args...)
	}
}

// invalid handles a value that cannot be read: an unknown if it was blanked out,
// and otherwise a fault.
func (b *builder) invalid(o option, what string) {
	if slices.ContainsFunc(o.values, func(w word) bool { return blanked(w.text) }) {
		b.step(ruleset.Opaque{Key: b.uniqueKey()})
		return
	}
	var values []string
	for _, w := range o.values {
		values = append(values, w.text)
	}
	b.failf("%s%s: %s is no %s", "--"[:min(len(o.name), 2)], o.name, excerpt(strings.Join(values, " ")), what)
}

// uniqueKey is a key that no other step has. It stays the same when other rules
// are deleted, so that a pruned file can be proved equal to its original.
func (b *builder) uniqueKey() string {
	key := fmt.Sprintf("xt unknown in %s %s: %s", b.table.Family, b.table.Name, b.rule.Text)
	b.blanks[key]++
	return fmt.Sprintf("%s #%d", key, b.blanks[key])
}

// keyOf is the key of a use, or a unique one if it holds a blanked value.
func (b *builder) keyOf(u *use) string {
	for _, o := range u.options {
		if !b.live && slices.ContainsFunc(o.values, func(w word) bool { return blanked(w.text) }) {
			return b.uniqueKey()
		}
	}
	return u.key()
}

// set is the set of one interval.
func (b *builder) set(i space.Interval) space.Set {
	if i.Hi.Less(i.Lo) {
		return nil
	}
	if len(b.intervals) == 0 {
		b.intervals = make([]space.Interval, 128)
	}
	set := b.intervals[:1:1]
	set[0], b.intervals = i, b.intervals[1:]
	return set
}

func (b *builder) span(lo, hi uint64) space.Set {
	return b.set(space.Interval{Lo: space.V(lo), Hi: space.V(hi)})
}

// test confines a field to a set, or to all outside it.
func (b *builder) test(field space.Dim, set space.Set, negated bool) {
	if negated {
		set = field.All().Subtract(set)
	}
	b.terms = append(b.terms, space.Term{Dim: field, Set: set})
}

func (b *builder) require(t space.Term) {
	// A repeated term would leave unused room in the rule's box.
	if !slices.ContainsFunc(b.terms, func(old space.Term) bool { return old.Dim == t.Dim && old.Set.Equal(t.Set) }) {
		b.terms = append(b.terms, t)
	}
}

// testRegion is test for a region of a few boxes.
func (b *builder) testRegion(r space.Region, negated bool) {
	if negated {
		r, _ = r.Complement(1 << 20)
	}
	b.regions = append(b.regions, r)
}

// constant is a test whose answer is known.
func (b *builder) constant(passes bool) {
	if !passes {
		b.regions = append(b.regions, nil)
	}
}

// flush joins the pending tests into a Match.
func (b *builder) flush() {
	if len(b.terms)+len(b.regions) == 0 {
		return
	}
	const mostBoxes = 64
	region := space.Where(b.terms...)
	for _, r := range b.regions {
		if len(region) > mostBoxes {
			b.rule.Steps, region = append(b.rule.Steps, ruleset.Match{Region: region}), space.Region{nil}
		}
		region = region.Intersect(r)
	}
	b.terms, b.regions = b.terms[:0], b.regions[:0]
	if len(region) != 1 || len(region[0]) > 0 {
		b.rule.Steps = append(b.rule.Steps, ruleset.Match{Region: region})
	}
}

func (b *builder) step(s ruleset.Step) {
	if m, ok := s.(ruleset.Match); ok {
		b.regions = append(b.regions, m.Region)
		return
	}
	b.flush()
	b.rule.Steps = append(b.rule.Steps, s)
}

// translate is what the nft parser makes of text, or nil if text is empty or
// not understood. Steps taken from there are equal to those of an emitted script.
func (b *builder) translate(text string) *ruleset.Rule {
	if text == "" {
		return nil
	}
	key := spelling{b.table.Family, text}
	rule, ok := b.spellings[key]
	if !ok {
		var err error
		if rule, err = nft.Statements(text, key.family); err != nil || slices.ContainsFunc(rule.Steps, changesAnything) {
			rule = nil
		}
		b.spellings[key] = rule
	}
	return rule
}

func changesAnything(s ruleset.Step) bool {
	e, ok := s.(ruleset.Effect)
	return ok && e.Reach == ruleset.ChangesAnything
}

// spell adds the steps and the verdict of an exact translation, if there is one.
func (b *builder) spell(text string) bool {
	rule := b.translate(text)
	if rule == nil {
		return false
	}
	for _, s := range rule.Steps {
		b.step(s)
	}
	b.rule.Verdict = rule.Verdict
	return true
}

// opaque adds a test that is not modelled. An empty text says that nft has no equal.
func (b *builder) opaque(u *use, text string) {
	if !b.spell(text) {
		b.step(ruleset.Opaque{Key: b.keyOf(u)})
	}
}

// effect adds the translation of u, or else e with a key of its own.
func (b *builder) effect(u *use, text string, e ruleset.Effect) {
	if !b.spell(text) {
		e.Key = b.keyOf(u)
		b.step(e)
	}
}

// verdict ends the rule with the translation of u, or else with a key of its own.
func (b *builder) verdict(u *use, text string, kind ruleset.VerdictKind) {
	if !b.spell(text) {
		b.rule.Verdict = ruleset.Verdict{Kind: kind, Key: b.keyOf(u)}
	}
}
