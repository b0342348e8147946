package engine

import (
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

var interfaceFields = fieldsOf(ruleset.InIface, ruleset.OutIface, ruleset.InIndex, ruleset.OutIndex)

// unknownInterface is the finding for a rule that names, plainly or negated, an
// interface that is not present. A prefix names none.
func unknownInterface(ref Ref, present []string) *Finding {
	if present == nil {
		return nil
	}
	var missing []string
	for region := range regionsOf(ref.Rule) {
		for _, box := range region {
			for _, t := range box {
				if fieldOf(t.Dim)&interfaceFields != 0 {
					missing = append(missing, namesIn(t.Set)...)
					missing = append(missing, namesIn(t.Dim.All().Subtract(t.Set))...)
				}
			}
		}
	}
	missing = slices.DeleteFunc(missing, func(name string) bool { return name == "" || slices.Contains(present, name) })
	if len(missing) == 0 {
		return nil
	}
	slices.Sort(missing)
	return &Finding{Kind: UnknownInterface, Ref: ref, Owner: OwnerOf(ref), Interfaces: slices.Compact(missing)}
}

func namesIn(set space.Set) (names []string) {
	for _, i := range set {
		if name := ruleset.IfaceOf(i.Lo); len(name) <= ruleset.MaxIfaceName && ruleset.IfaceName(name) == i {
			names = append(names, name)
		}
	}
	return names
}
