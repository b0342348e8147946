package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
)

// doubtsAbout is the doubts that can change an answer about a ruleset.
func doubtsAbout(rs *ruleset.Ruleset, today *program) (doubts doubt) {
	for ref := range allRules(rs) {
		if len(setsOf(ref.Rule)) > 0 {
			doubts |= doubtSets
		}
		if OwnerOf(ref) != nil {
			doubts |= doubtChains | doubtFragments
		}
	}
	for _, c := range today.chains {
		if isBlank(c.ref.Chain) || chainOwner(c.ref) != nil {
			doubts |= doubtChains
		}
		if c.context.Overlaps(laterFragments) {
			doubts |= doubtFragments
		}
	}
	if today.dims.read&fieldsOf(ruleset.InIndex, ruleset.OutIndex) != 0 {
		doubts |= doubtIndexes
	}
	return doubts
}

// A refutation looks, in some program, for a packet that refutes a finding about
// the rule. It runs in a search that has been begun.
type refutation func(*program, *rule) bool

// settle finishes a proved finding: what it rests on, whose it is, and whether the
// proof also stands under every doubt with only the removable rules deleted.
func (a *auditor) settle(q *search, r *rule, f *Finding, standsAlone bool, refute refutation) {
	gone, removed := a.gone, a.removed
	if f.Kind != Redundant {
		gone, removed = nil, nil
	}
	refuted := func(doubts doubt, without []bool) bool {
		p := a.under(doubts)
		q.begin(without)
		return p.rules[r.id] == nil || refute(p, p.rules[r.id])
	}
	if a.doubts&doubtSets != 0 && refuted(doubtSets, gone) && !q.exhausted {
		f.Sets = setsBehind(f, q.fired)
	}
	if f.Owner = OwnerOf(r.ref); f.Owner != nil && isScaffolding(f) {
		f.Severity = Note
	}
	switch {
	case f.Severity == Note || f.Kind == Overridden || ignoreOf(r.ref.Rule) == ignored:
	case f.Owner != nil:
		f.Hold = HeldByOwner
	case f.Kind != Redundant && !a.gone[r.id]:
		f.Hold = HeldByEffect
	case a.opt.Editable != nil && !a.opt.Editable(r.chain.ref):
		f.Hold = HeldByScope
	case r.ref.Chain.Inline:
		f.Hold = HeldByInline
	case len(f.Sets) > 0:
		f.Hold = HeldBySet
	case standsAlone && a.doubts == 0 || !refuted(doubtAll, removed):
		f.Removable = true
	case q.exhausted:
		f.Hold = HeldByBudget
	case f.Kind == Redundant && refuted(0, removed):
		f.Hold = HeldByNeeds
	case refuted(doubtIndexes, removed):
		f.Hold = HeldByIndex
	case refuted(doubtFragments, removed):
		f.Hold = HeldByFragments
	case refuted(doubtSets, removed):
		f.Hold, f.Sets = HeldBySet, setsBehind(f, q.fired)
	default:
		f.Hold = HeldByChain
	}
}

// setsBehind names the sets whose contents a finding rests on, given the rules that
// a packet would meet if they held something else.
func setsBehind(f *Finding, fired []*rule) []string {
	names := setsOf(f.Ref.Rule)
	for _, cause := range f.Causes {
		if cause.Rule != nil {
			names = append(names, setsOf(cause.Rule)...)
		}
	}
	for _, r := range fired {
		names = append(names, setsOf(r.ref.Rule)...)
	}
	if len(names) == 0 {
		for ref := range allRules(&ruleset.Ruleset{Tables: []*ruleset.Table{f.Ref.Table}}) {
			names = append(names, setsOf(ref.Rule)...)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
