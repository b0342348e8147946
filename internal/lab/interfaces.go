package lab

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// Interfaces is the names of the interfaces that the probes use.
func Interfaces(probes []Probe) []string {
	var used []string
	for _, p := range probes {
		used = append(used, p.In, p.Out)
	}
	return creatable(used)
}

// NamedInterfaces is the interfaces that the rules and chains name.
func NamedInterfaces(rs *ruleset.Ruleset) []string { return interfaceNames([]*ruleset.Ruleset{rs}) }

// interfaceNames is the names in the rules, a name that each wildcard holds, and
// some that no rule names.
func interfaceNames(rulesets []*ruleset.Ruleset) []string {
	found := []string{loopback, "lab0", "lab1"}
	for _, rs := range rulesets {
		for _, t := range rs.Tables {
			for _, c := range t.Chains {
				if c.Base != nil {
					found = append(found, c.Base.Devices...)
				}
				for _, r := range c.Rules {
					for _, branch := range branches(r) {
						found = append(found, namesIn(branch.Region)...)
					}
				}
			}
		}
	}
	return creatable(found)
}

func namesIn(region space.Region) (found []string) {
	for _, box := range region {
		for _, d := range []space.Dim{ruleset.InIface, ruleset.OutIface} {
			set := box.Get(d)
			for _, i := range slices.Concat(set, d.All().Subtract(set)) {
				switch name := ruleset.IfaceOf(i.Lo); {
				case i == ruleset.IfaceName(name):
					found = append(found, name)
				case name != "" && i.Hi == ruleset.IfacePrefix(name).Hi:
					found = append(found, name, name+"9")
				}
			}
		}
	}
	return found
}

// creatable is the names that the kernel allows, sorted and each once.
func creatable(all []string) []string {
	slices.Sort(all)
	return slices.DeleteFunc(slices.Compact(all), func(name string) bool {
		forbidden := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune("/:%", r) }
		return len(name) > ruleset.MaxIfaceName || strings.ContainsFunc(name, forbidden) ||
			slices.Contains([]string{"", ".", "..", "all", "default"}, name)
	})
}

func names(list ...string) space.Set {
	intervals := make([]space.Interval, len(list))
	for i, name := range list {
		intervals[i] = ruleset.IfaceName(name)
	}
	return space.Normalize(intervals)
}

// otherInterfaces is a few interfaces that a probe could use in place of current.
func (a *aimer) otherInterfaces(t space.Term, current string) (values []space.Value) {
	if current == "" {
		return nil
	}
	at, _ := slices.BinarySearch(a.names, current)
	for _, i := range []int{at + len(a.names) - 1, at + 1, a.random.IntN(len(a.names))} {
		name := a.names[i%len(a.names)]
		if name != loopback || t.Dim == ruleset.InIface || a.hook == ruleset.Output {
			values = append(values, ruleset.IfaceName(name).Lo)
		}
	}
	return values
}
