package main

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

	"example.com/mirage-agent/pkg/ruleset"
)

// redeclared names the sets, maps and objects that both sides declare, but not alike, and
// that rules use by their name alone. The engine takes equal uses of them for equal.
func redeclared(before, after *ruleset.Ruleset) (names []string) {
	olds, news := unmodelled(before), unmodelled(after)
	for _, name := range slices.Sorted(maps.Keys(olds)) {
		if news[name] != nil && !slices.Equal(olds[name], news[name]) {
			names = append(names, name)
		}
	}
	return names
}

var reference = regexp.MustCompile(`@([\w./-]+)|\bname "?([\w./-]+)`)

// unmodelled gives the texts of such declarations, by their kind and name. Namesakes in
// several tables are different things, so there the texts also say which rules use which.
func unmodelled(rs *ruleset.Ruleset) map[string][]string {
	texts, users := map[string][]string{}, map[string][]string{}
	for _, t := range rs.Tables {
		uses := opaqueUses(t)
		for _, d := range t.Declarations {
			if d.Name == "" || d.Kind == "counter" || (d.Kind == "set" || d.Kind == "map") && uses[d.Name] == nil {
				continue
			}
			name := d.Kind + " " + d.Name
			texts[name] = append(texts[name], d.Key)
			users[name] = append(users[name], fmt.Sprintf("%s %q", t.Family, slices.Sorted(slices.Values(uses[d.Name]))))
		}
	}
	for name := range texts {
		if len(texts[name]) > 1 {
			texts[name] = append(texts[name], users[name]...)
		}
		slices.Sort(texts[name])
	}
	return texts
}

// opaqueUses lists, by name, the uses of sets, maps and objects whose contents the model does not know.
func opaqueUses(t *ruleset.Table) map[string][]string {
	uses := map[string][]string{}
	note := func(text, key string) {
		names := map[string]bool{}
		for _, match := range reference.FindAllStringSubmatch(text+" "+key, -1) {
			names[match[1]+match[2]] = true
		}
		for name := range names {
			uses[name] = append(uses[name], key)
		}
	}
	for _, c := range t.Chains {
		for _, r := range c.Rules {
			note(r.Verdict.Nft, r.Verdict.Key)
			for _, step := range r.Steps {
				switch s := step.(type) {
				case ruleset.Opaque:
					note(s.Nft, s.Key)
				case ruleset.Effect:
					note(s.Nft, s.Key)
				}
			}
			if r.Map != nil && !r.Exact() {
				uses[r.Map.Name] = append(uses[r.Map.Name], r.Map.Key)
			}
		}
	}
	return uses
}
