package report

import (
	"fmt"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Rule locates a rule. Without a Position it is a chain, or a chain's policy.
type Rule struct {
	Source   string          `json:"source"`
	Line     int             `json:"line,omitempty"`
	Backend  ruleset.Backend `json:"backend"`
	Family   ruleset.Family  `json:"family"`
	Table    string          `json:"table"`
	Chain    string          `json:"chain"`
	Position int             `json:"position,omitempty"`
	Handle   uint64          `json:"handle,omitempty"`
	// Verdict is a ruleset.VerdictKind's name or "map". A chain has none.
	Verdict string `json:"verdict,omitempty"`
	Text    string `json:"text"`
	// Listed is set for one of the rules that a line makes from a list of addresses.
	Listed bool `json:"listed,omitempty"`
}

// NewRule describes ref. A base chain without a rule stands for its policy.
func NewRule(ref engine.Ref) *Rule {
	r := describeSubject(ref)
	if base := ref.Chain.Base; ref.Rule == nil && base != nil {
		r.Verdict = base.Policy.String()
		if base.PolicyUnknown {
			r.Verdict = "unknown"
		}
		r.Text = "policy " + r.Verdict
	}
	return r
}

// describeSubject describes what a finding is about, which is never a policy.
func describeSubject(ref engine.Ref) *Rule {
	r := &Rule{Backend: ref.Table.Backend, Family: ref.Table.Family, Table: ref.Table.Name, Chain: ref.Chain.Name}
	pos := ref.Chain.Pos
	if rule := ref.Rule; rule == nil {
		r.Text = "chain " + ref.Chain.Name
	} else {
		pos = rule.Pos
		r.Position, r.Handle, r.Verdict, r.Text = rule.Position, rule.Handle, rule.Verdict.Kind.String(), rule.Text
		r.Listed = sharesCommand(ref)
		if rule.Map != nil {
			r.Verdict = "map"
		}
	}
	r.Source, r.Line, r.Text = pos.Source, pos.Line, validText(r.Text)
	return r
}

func sharesCommand(ref engine.Ref) bool {
	rule, rules := ref.Rule, ref.Chain.Rules
	same := func(i int) bool {
		return 0 <= i && i < len(rules) && rules[i].Pos == rule.Pos && rules[i].Start == rule.Start
	}
	return rule.Pos.Line != 0 && (same(rule.Position-2) || same(rule.Position))
}

// Place says where the rule is: a file and line, or its address in the kernel.
func (r *Rule) Place() string {
	if r.Line != 0 {
		return r.Source + ":" + strconv.Itoa(r.Line)
	}
	place := fmt.Sprintf("%s %s %s %s", r.Backend, r.Family, r.Table, r.Chain)
	if r.Position != 0 {
		place += " " + r.number()
	}
	return place
}

// oneLine is the rule's text without its layout, in about limit bytes at most.
func (r *Rule) oneLine(limit int) string { return shorten(strings.Join(words(r.Text), " "), limit) }

// number names a live rule as the tool that would delete it does.
func (r *Rule) number() string {
	if r.Backend == ruleset.Nftables && r.Handle != 0 {
		return "handle " + strconv.FormatUint(r.Handle, 10)
	}
	return "rule " + strconv.Itoa(r.Position)
}

// seenFrom names r as briefly as a reader who is looking at here can follow.
func (r *Rule) seenFrom(here *Rule) string {
	sameTable := r.Backend == here.Backend && r.Family == here.Family && r.Table == here.Table
	switch {
	case r.Position == 0 && sameTable:
		return "the policy of " + r.Chain
	case r.Position == 0:
		return fmt.Sprintf("the policy of %s %s %s (%s)", r.Family, r.Table, r.Chain, ruleset.Pos{Source: r.Source, Line: r.Line})
	case r.Line != 0 && r.Source == here.Source:
		return "line " + strconv.Itoa(r.Line)
	case r.Line != 0 || !sameTable:
		return r.Place()
	case r.Chain == here.Chain:
		return r.number()
	}
	return r.number() + " of " + r.Chain
}

// above reports whether r stands earlier than other in the same chain.
func (r *Rule) above(other *Rule) bool {
	return r.Position != 0 && r.Position < other.Position && r.chainKey() == other.chainKey()
}

type chainKey struct {
	backend      ruleset.Backend
	family       ruleset.Family
	table, chain string
}

func (r *Rule) chainKey() chainKey { return chainKey{r.Backend, r.Family, r.Table, r.Chain} }
