package main

import (
	"maps"
	"regexp"
	"slices"
	"strings"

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

var (
	setReference = regexp.MustCompile(`@([\w./-]+)`)
	// incidental is what a listing adds to a declaration, and its punctuation.
	incidental = regexp.MustCompile(`comment "[^"]*"|\b(packets \d+ bytes \d+|used \d+ \w+|expires \w+|size 65535|burst 5 packets)\b|[;,]`)
)

// unmodelled gives the texts of such declarations, by their kind and name.
func unmodelled(rs *ruleset.Ruleset) map[string][]string {
	texts := map[string][]string{}
	for _, t := range rs.Tables {
		opaque := opaqueSets(t)
		for _, d := range t.Declarations {
			if d.Name == "" || d.Kind == "counter" || (d.Kind == "set" || d.Kind == "map") && !opaque[d.Name] {
				continue
			}
			name := d.Kind + " " + d.Name
			texts[name] = append(texts[name], strings.Join(strings.Fields(incidental.ReplaceAllString(d.Nft, " ")), " "))
			slices.Sort(texts[name])
			texts[name] = slices.Compact(texts[name])
		}
	}
	return texts
}

// opaqueSets is the sets and maps that some rule uses without the model knowing their contents.
func opaqueSets(t *ruleset.Table) map[string]bool {
	names := map[string]bool{}
	note := func(text string) {
		for _, match := range setReference.FindAllStringSubmatch(text, -1) {
			names[match[1]] = true
		}
	}
	for _, c := range t.Chains {
		for _, r := range c.Rules {
			note(r.Verdict.Nft)
			for _, step := range r.Steps {
				switch s := step.(type) {
				case ruleset.Opaque:
					note(s.Nft + " " + s.Key)
				case ruleset.Effect:
					note(s.Nft + " " + s.Key)
				}
			}
			if r.Map != nil && !r.Exact() {
				names[r.Map.Name] = true
			}
		}
	}
	return names
}
