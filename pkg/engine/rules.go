package engine

import (
	"iter"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// allRules visits every rule in the order of the ruleset.
func allRules(rs *ruleset.Ruleset) iter.Seq[Ref] {
	return func(yield func(Ref) bool) {
		for _, t := range rs.Tables {
			for _, c := range t.Chains {
				for _, r := range c.Rules {
					if !yield(Ref{t, c, r}) {
						return
					}
				}
			}
		}
	}
}

// regionsOf visits every region that a rule tests.
func regionsOf(r *ruleset.Rule) iter.Seq[space.Region] {
	return func(yield func(space.Region) bool) {
		for _, step := range r.Steps {
			switch s := step.(type) {
			case ruleset.Match:
				if !yield(s.Region) {
					return
				}
			case ruleset.Lookup:
				if !yield(s.Members) {
					return
				}
			}
		}
		if r.Map != nil {
			for _, c := range r.Map.Cases {
				if !yield(c.Region) {
					return
				}
			}
		}
	}
}

// setsOf names the sets and maps of a rule that other programs may change.
func setsOf(r *ruleset.Rule) []string {
	var names []string
	for _, step := range r.Steps {
		if l, ok := step.(ruleset.Lookup); ok {
			names = append(names, l.Set)
		}
	}
	if r.Map != nil && r.Map.Name != "" {
		names = append(names, r.Map.Name)
	}
	return names
}

func calls(k ruleset.VerdictKind) bool { return k == ruleset.Jump || k == ruleset.Goto }

// ends reports whether a verdict ends its base chain.
func ends(k ruleset.VerdictKind) bool {
	return k != ruleset.Continue && k != ruleset.Return && !calls(k)
}

func refuses(k ruleset.VerdictKind) bool { return k == ruleset.Drop || k == ruleset.Reject }
