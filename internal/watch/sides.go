package watch

import (
	"fmt"
	"hash/maphash"
	"iter"
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// shareOf picks the live tables that a saved file answers for: those that it defines,
// and those of its kind that no other file defines, since a reboot would lose them.
// shared is one that another file defines as well.
func shareOf(saved *ruleset.Ruleset, others []*ruleset.Ruleset, live *ruleset.Ruleset) (share []*ruleset.Table, shared *ruleset.Table) {
	for _, t := range live.Tables {
		mine := defines(saved, t)
		theirs := slices.ContainsFunc(others, func(other *ruleset.Ruleset) bool { return defines(other, t) })
		if mine && theirs {
			shared = t
		}
		translated := slices.ContainsFunc(others, func(other *ruleset.Ruleset) bool { return translates(other, t) })
		if mine || !theirs && (translates(saved, t) || !translated && sameKind(saved, t)) {
			share = append(share, t)
		}
	}
	return share, shared
}

func isNative(t *ruleset.Table) bool { return t.Backend == ruleset.Nftables }

// defines allows for iptables-nft tables, which either tool may have loaded.
func defines(saved *ruleset.Ruleset, live *ruleset.Table) bool {
	return slices.ContainsFunc(saved.Tables, func(t *ruleset.Table) bool {
		return t.Family == live.Family && t.Name == live.Name && (isNative(t) == isNative(live) || live.Backend == ruleset.IptablesNft)
	})
}

// translates recognises the native table that emit makes of an iptables one.
func translates(saved *ruleset.Ruleset, live *ruleset.Table) bool {
	return slices.ContainsFunc(saved.Tables, func(t *ruleset.Table) bool {
		return !isNative(t) && t.Family == live.Family && "mirage_"+t.Name == live.Name
	})
}

func sameKind(saved *ruleset.Ruleset, live *ruleset.Table) bool {
	if isNative(live) {
		return saved.Files[0].Syntax == ruleset.SyntaxNft
	}
	return slices.ContainsFunc(saved.Tables, func(t *ruleset.Table) bool { return !isNative(t) && t.Family == live.Family })
}

func hasRules(t *ruleset.Table) bool {
	return slices.ContainsFunc(t.Chains, func(c *ruleset.Chain) bool { return len(c.Rules) > 0 })
}

// sides is a saved file and its share of the live rules, without what differs from boot
// to boot by design: other programs' rules and policies, and the contents of named sets
// and maps.
type sides struct {
	saved, running *ruleset.Ruleset
	// shared is a table that another file fills as well.
	shared *ruleset.Table
}

// newSides copies what it changes. others is the other saved files.
func newSides(file *ruleset.Ruleset, others []*ruleset.Ruleset, live *ruleset.Ruleset) sides {
	saved, before, after := file.Tables, &ruleset.Ruleset{}, &ruleset.Ruleset{}
	running, shared := shareOf(file, others, live)
	d := findDocker(slices.Concat(saved, live.Tables))
	for _, t := range saved {
		before.Tables = append(before.Tables, ownPart(t, d))
	}
	for _, t := range running {
		own := ownPart(t, d)
		after.Tables = append(after.Tables, own)
		twin := &ruleset.Table{}
		if at := slices.IndexFunc(saved, func(s *ruleset.Table) bool { return s.Family == t.Family && s.Name == t.Name }); at >= 0 {
			twin = before.Tables[at]
		}
		sharePolicies(t, own, twin)
		shareMaps(own, twin)
	}
	return sides{before, after, shared}
}

// digest stays the same while only other programs and the members of sets change.
func (s sides) digest() uint64 {
	var h maphash.Hash
	h.SetSeed(digestSeed)
	fmt.Fprintln(&h, s.shared != nil)
	for _, t := range s.running.Tables {
		fmt.Fprintln(&h, t.Backend, t.Family, t.Name, t.Dormant)
		for _, d := range t.Declarations {
			if d.Kind != "set" && d.Kind != "map" || strings.Contains(d.Nft, "constant") {
				fmt.Fprintln(&h, d.Nft)
			}
		}
		for _, c := range t.Chains {
			fmt.Fprintln(&h, c.Name, c.Base)
			for _, r := range c.Rules {
				maphash.WriteComparable(&h, r.Text)
				if r.Map != nil {
					fmt.Fprintln(&h, r.Map.Cases)
				}
			}
		}
	}
	return h.Sum64()
}

// ownPart is a copy of the admin's part of a table, in which a named set may hold anything.
func ownPart(t *ruleset.Table, d docker) *ruleset.Table {
	own := *t
	own.Chains = nil
	foreign := map[string]bool{}
	for _, c := range t.Chains {
		foreign[c.Name] = engine.OwnerOf(engine.Ref{Table: t, Chain: c}) != nil
	}
	leavesOwn := func(v ruleset.Verdict) bool { return foreign[v.Target] }
	for _, c := range t.Chains {
		if foreign[c.Name] {
			continue
		}
		chain := *c
		chain.Rules = nil
		for _, r := range c.Rules {
			if engine.OwnerOf(engine.Ref{Table: t, Chain: c, Rule: r}) == nil && !leavesOwn(r.Verdict) && !d.wrote(t, r) {
				chain.Rules = append(chain.Rules, withoutCases(withoutMembers(r), leavesOwn))
			}
		}
		own.Chains = append(own.Chains, &chain)
	}
	return &own
}

// memberDigest is the part of a key that stands for the members of an ipset that is not modelled.
var memberDigest = regexp.MustCompile(` holding [0-9a-f]{32}`)

func withoutMembers(r *ruleset.Rule) *ruleset.Rule {
	replace := func(i int, step ruleset.Step) {
		r = new(*r)
		r.Steps = slices.Clone(r.Steps)
		r.Steps[i] = step
	}
	for i, step := range r.Steps {
		switch s := step.(type) {
		case ruleset.Lookup:
			replace(i, s.Opaque)
		case ruleset.Opaque:
			if memberDigest.MatchString(s.Key) {
				s.Key = memberDigest.ReplaceAllString(s.Key, "")
				replace(i, s)
			}
		case ruleset.Effect:
			if memberDigest.MatchString(s.Key) {
				s.Key = memberDigest.ReplaceAllString(s.Key, "")
				replace(i, s)
			}
		}
	}
	return r
}

func withoutCases(r *ruleset.Rule, unwanted func(ruleset.Verdict) bool) *ruleset.Rule {
	if r.Map == nil {
		return r
	}
	r = new(*r)
	r.Map = new(*r.Map)
	r.Map.Cases = slices.DeleteFunc(slices.Clone(r.Map.Cases), func(c ruleset.Case) bool { return unwanted(c.Verdict) })
	return r
}

// sharePolicies gives both sides the policies that ufw and Docker set when they start.
func sharePolicies(live, running, saved *ruleset.Table) {
	for _, c := range running.Chains {
		if c.Base == nil || !setsPolicy(live, live.Chain(c.Name)) {
			continue
		}
		if twin := saved.Chain(c.Name); twin != nil {
			twin.Base = c.Base
		} else {
			c.Base = new(*c.Base)
			c.Base.Policy = ruleset.Accept
		}
	}
}

func setsPolicy(t *ruleset.Table, c *ruleset.Chain) bool {
	return t.Name == "filter" && slices.ContainsFunc(c.Rules, func(r *ruleset.Rule) bool {
		owner := engine.OwnerOf(engine.Ref{Table: t, Chain: c, Rule: r})
		return owner != nil && (owner.Name == "ufw" || owner.Name == "Docker" && c.Base.Hook == ruleset.Forward && c.Base.Policy == ruleset.Drop)
	})
}

// shareMaps gives the running side the saved contents of each named verdict map, so
// that the chains which those lead to are still compared.
func shareMaps(running, saved *ruleset.Table) {
	contents := map[string][]ruleset.Case{}
	for m := range namedMaps(saved) {
		m.Cases = slices.DeleteFunc(m.Cases, func(c ruleset.Case) bool {
			return c.Verdict.Target != "" && running.Chain(c.Verdict.Target) == nil
		})
		contents[m.Key] = m.Cases
	}
	for m := range namedMaps(running) {
		if cases, found := contents[m.Key]; found {
			m.Cases = cases
		}
	}
}

func namedMaps(t *ruleset.Table) iter.Seq[*ruleset.VerdictMap] {
	return func(yield func(*ruleset.VerdictMap) bool) {
		for _, c := range t.Chains {
			for _, r := range c.Rules {
				if r.Map != nil && r.Map.Name != "" && !yield(r.Map) {
					return
				}
			}
		}
	}
}
