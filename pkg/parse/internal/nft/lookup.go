package nft

import (
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// use names one way to look up a set, so that it is converted once.
type use struct {
	// text is the name of a set, or the whole of an anonymous one.
	text    string
	fields  string
	negated bool
	// implied is the key of the conditions that the result carries.
	implied string
}

type conversion struct {
	region space.Region
	cases  []ruleset.Case
	ok     bool
}

func (c *compiler) shared(u use, convert func() conversion) conversion {
	result, found := c.converted[u]
	if !found {
		result = convert()
		c.converted[u] = result
	}
	return result
}

func (c *compiler) sharedMembers(u use, left *expr, elements []*expr) (space.Region, bool) {
	result := c.shared(u, func() (result conversion) {
		result.region, result.ok = c.members(left, elements, u.negated)
		return result
	})
	return result.region, result.ok
}

// namedSet finds a set or map. It is nil for a rule that stands in no table.
func (c *compiler) namedSet(name string) *set {
	if c.table == nil {
		return nil
	}
	s := c.table.sets[name]
	if s == nil && !c.table.metered[name] {
		c.missingSet = name
	}
	return s
}

// implied is the conditions that left brings by itself or finds met in this rule.
func (c *compiler) implied(left *expr) space.Region {
	alone := compiler{family: c.family, rule: &ruleset.Rule{}, context: c.context}
	alone.read(left)
	return space.Where(alone.terms...)
}

func regionKey(region space.Region) string {
	var text []byte
	for _, box := range region {
		text = box.AppendKey(text)
	}
	return string(text)
}

// lookup adds the test of a named set.
func (c *compiler) lookup(t test) {
	name := t.right.text
	s := c.namedSet(name)
	if s == nil {
		c.opaque(t, c.table != nil) // a meter's set has the meter's limit in it
		return
	}
	contents := s.contents()
	if stateful := s.stateful || contents == nil || contents.stateful || c.table.metered[name]; stateful ||
		t.inexact || s.dynamic || c.table.updated[name] || len(contents.items) == 0 && !s.constant {
		c.opaque(t, stateful)
		return
	}
	u := use{text: name, fields: key(t.left), negated: s.constant && t.op == "!="}
	region, ok := c.sharedMembers(u, t.left, s.keys())
	switch {
	case !ok, !s.constant && t.partial && t.op == "!=":
		c.opaque(t, false)
	case s.constant:
		c.confineTo(region)
	default:
		implied := c.implied(t.left)
		u.implied = regionKey(implied)
		members := c.shared(u, func() conversion { return conversion{region: region.Intersect(implied)} }).region
		c.add(ruleset.Lookup{Opaque: c.opaqueOf(t), Set: name, Members: members})
	}
}

// verdictMap ends the rule with a map of verdicts.
func (c *compiler) verdictMap(t test) {
	m := &ruleset.VerdictMap{Key: key(t.left)}
	contents := t.right
	if t.right.kind == namedExpr {
		s := c.namedSet(t.right.text)
		c.require(s != nil && !s.stateful && !c.table.updated[t.right.text])
		if contents = s.contents(); !s.constant {
			m.Name = t.right.text
			m.Key = c.qualified(t, m.Key+" vmap @"+m.Name)
		}
	}
	c.require(contents != nil && !contents.stateful)
	// Only the packets of a "continue" reach what follows the map.
	for c.peek() == "counter" && c.second() != "name" {
		c.at++
		c.counterValues()
		c.rule.Counts = true
	}
	c.require(c.done() || c.peek() == "comment")

	if t.random {
		c.add(ruleset.Effect{Key: key(t.left), Stateful: true})
	}
	implied := c.implied(t.left)
	convert := func() (result conversion) {
		if !t.inexact {
			result.cases, result.ok = c.exactCases(t.left, c.branches(contents), implied)
		}
		return result
	}
	var result conversion
	if t.right.kind == namedExpr && !t.inexact {
		result = c.shared(use{text: t.right.text, fields: "vmap " + key(t.left), implied: regionKey(implied)}, convert)
	} else {
		result = convert()
	}
	if m.Cases = result.cases; !result.ok {
		m.Cases = c.opaqueCases(t, contents, implied)
	}
	c.rule.Map, c.ended = m, true
}

// branch is the keys of a map that share a verdict.
type branch struct {
	verdict  ruleset.Verdict
	keys     []*expr
	catchAll bool
}

func (c *compiler) branches(contents *expr) []branch {
	var branches []branch
	index := map[ruleset.Verdict]int{}
	for _, pair := range contents.items {
		c.require(pair.kind == pairExpr && pair.right.kind == verdictExpr)
		v := verdictOf(pair.right)
		at, found := index[v]
		if !found {
			at, index[v] = len(branches), len(branches)
			branches = append(branches, branch{verdict: v})
		}
		if pair.left.kind == catchAllExpr {
			branches[at].catchAll = true
		} else {
			branches[at].keys = append(branches[at].keys, pair.left)
		}
	}
	return branches
}

func allKeys(branches []branch) (keys []*expr) {
	for _, b := range branches {
		keys = append(keys, b.keys...)
	}
	return keys
}

func (c *compiler) exactCases(left *expr, branches []branch, implied space.Region) ([]ruleset.Case, bool) {
	keys := allKeys(branches)
	subjects, ok := subjectsOf(left, keys)
	if !ok || keysCollide(subjects, branches) {
		return nil, false
	}
	cases := make([]ruleset.Case, len(branches))
	for i, b := range branches {
		region, ok := membersRegion(subjects, b.keys, false, c.family)
		if ok && b.catchAll {
			var rest space.Region
			rest, ok = membersRegion(subjects, keys, true, c.family)
			region = append(region, rest...).Merge()
		}
		if !ok {
			return nil, false
		}
		cases[i] = ruleset.Case{Region: region.Intersect(implied), Verdict: b.verdict}
	}
	return cases, true
}

// keysCollide reports whether keys with different verdicts may overlap. The kernel
// takes some such maps, and then the order of its search decides.
func keysCollide(subjects []subject, branches []branch) bool {
	type entry struct {
		fields []space.Interval
		branch int
	}
	if len(branches) < 2 {
		return false
	}
	var entries []entry
	starts := make([]map[space.Value]bool, len(subjects))
	for i := range starts {
		starts[i] = map[space.Value]bool{}
	}
	for at, b := range branches {
		for _, k := range b.keys {
			e := entry{make([]space.Interval, len(subjects)), at}
			if len(k.parts()) != len(subjects) {
				return true
			}
			for i, part := range k.parts() {
				var ok bool
				if e.fields[i], ok = subjects[i].sel.typ.interval(part); !ok {
					return true
				}
				starts[i][e.fields[i].Lo] = true
			}
			entries = append(entries, e)
		}
	}
	// A sweep along the field that varies most compares few pairs.
	along := 0
	for i := range starts {
		if len(starts[i]) > len(starts[along]) {
			along = i
		}
	}
	slices.SortFunc(entries, func(a, b entry) int { return a.fields[along].Lo.Compare(b.fields[along].Lo) })
	meet := func(a, b space.Interval) bool { return !a.Hi.Less(b.Lo) && !b.Hi.Less(a.Lo) }
	for i, a := range entries {
		for _, b := range entries[i+1:] {
			if !meet(a.fields[along], b.fields[along]) {
				break
			}
			if a.branch != b.branch && slices.EqualFunc(a.fields, b.fields, meet) {
				return true
			}
		}
	}
	return false
}

func (c *compiler) opaqueCases(t test, contents *expr, implied space.Region) []ruleset.Case {
	branches := c.branches(contents)
	types := typesOf(t.left)
	t.right = contents
	// The key of a case names the whole map, since other keys may take its packets.
	whole := c.qualified(t, key(t.left)+" vmap "+digest(key(contents, types...)))
	if t.random {
		whole = c.unique(whole)
	}
	cases := make([]ruleset.Case, len(branches))
	for i, b := range branches {
		cases[i] = ruleset.Case{Region: implied, Opaque: caseKey(whole, b.verdict), Verdict: b.verdict}
	}
	slices.SortFunc(cases, func(a, b ruleset.Case) int { return strings.Compare(a.Opaque, b.Opaque) })
	return cases
}
