package emit

import (
	"strconv"
	"strings"

	"example.com/mirage-agent/internal/vocab"
	"example.com/mirage-agent/pkg/ruleset"
)

// tableNames names each table in the script. Native tables keep their names, and
// no table of iptables takes the place of one.
func tableNames(tables []*ruleset.Table) map[*ruleset.Table]string {
	names, taken := map[*ruleset.Table]string{}, map[ruleset.Family]map[string]bool{}
	for _, t := range tables {
		if taken[t.Family] == nil {
			taken[t.Family] = map[string]bool{}
		}
		if native(t) {
			names[t], taken[t.Family][t.Name] = t.Name, true
		}
	}
	for _, t := range tables {
		if native(t) {
			continue
		}
		name := identifier("mirage_" + t.Name)
		for _, other := range tables {
			if t.Backend == ruleset.IptablesLegacy && other.Backend != t.Backend && !native(other) &&
				other.Family == t.Family && other.Name == t.Name {
				name += "_legacy"
				break
			}
		}
		names[t] = claim(name, taken[t.Family])
	}
	return names
}

// chainNames maps the name of each chain to its name in the script. Those that nft
// accepts stay as they are.
func chainNames(t *ruleset.Table) map[string]string {
	names, taken := map[string]string{}, map[string]bool{}
	for _, c := range t.Chains {
		if native(t) || vocab.IsIdentifier(c.Name) {
			names[c.Name], taken[c.Name] = c.Name, true
		}
	}
	for _, c := range t.Chains {
		if _, ok := names[c.Name]; !ok {
			names[c.Name] = claim(identifier(c.Name), taken)
		}
	}
	return names
}

func native(t *ruleset.Table) bool { return t.Backend == ruleset.Nftables }

// identifier is the nearest name that nft accepts, with room for a number.
func identifier(name string) string {
	const maxLength = 200
	name = strings.Map(func(r rune) rune {
		if vocab.IsIdentifier("_" + string(r)) {
			return r
		}
		return '_'
	}, name[:min(len(name), maxLength)])
	if !vocab.IsIdentifier(name) {
		return "_" + name
	}
	return name
}

// claim takes name, or else the first free one with a number after it.
func claim(name string, taken map[string]bool) string {
	free := name
	for n := 2; taken[free]; n++ {
		free = name + "_" + strconv.Itoa(n)
	}
	taken[free] = true
	return free
}
