package emit

import (
	"slices"
	"strconv"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/engine"
)

// renderLookup adds the chains of a lookup that are not there yet, and names the first.
// The name is empty if none of its rules is needed.
func (t *renderedTable) renderLookup(scope spell.Scope, stem string, lookup *engine.Lookup, reason string) (string, error) {
	if name, ok := t.lookupNames[lookup]; ok {
		return name, nil
	}
	at := len(t.newChains)
	name := claim(identifier(stem)+"_lookup_"+strconv.Itoa(at+1), t.taken)
	t.newChains = append(t.newChains, NewChain{Name: name})
	var lines []Line
	for i, rule := range lookup.Rules {
		like := Line{Reason: reason, slot: slot{lookup: lookup, part: i}}
		var cases []spell.Case
		for _, b := range rule.Branches {
			if b.Next != nil {
				var err error
				if b.Verdict.Target, err = t.renderLookup(scope, stem, b.Next, reason); err != nil {
					return "", err
				}
			}
			if b.Next == nil || b.Verdict.Target != "" {
				cases = append(cases, spell.Case{Values: b.Values, Verdict: b.Verdict})
				like.targets = append(like.targets, b.Verdict.Target)
			}
		}
		bodies, err := scope.Choice(rule.Box, rule.Key, cases)
		if err != nil {
			return "", err
		}
		lines = append(lines, t.linesOf(like, bodies, "")...)
	}
	if t.newChains[at].Lines = lines; len(lines) == 0 {
		name = ""
	}
	t.lookupNames[lookup] = name
	return name, nil
}

// reachedChains is the new chains that some rule still leads to.
func (t *renderedTable) reachedChains() []NewChain {
	byName, reached := map[string][]Line{}, map[string]bool{}
	for _, c := range t.newChains {
		byName[c.Name] = c.Lines
	}
	var follow func([]Line)
	follow = func(lines []Line) {
		for _, line := range lines {
			for _, name := range line.targets {
				if !reached[name] {
					reached[name] = true
					follow(byName[name])
				}
			}
		}
	}
	for _, passages := range t.passages {
		for _, p := range passages {
			follow(p.lines)
		}
	}
	return slices.DeleteFunc(t.newChains, func(c NewChain) bool { return !reached[c.Name] })
}
