package nft

import (
	"slices"
	"strconv"
	"sync/atomic"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// compiler turns the text of a rule into its steps and verdict.
type compiler struct {
	reader
	family ruleset.Family
	// table is nil for a rule that stands alone.
	table     *table
	converted map[use]conversion
	// unique makes a key that no other step has.
	unique func(key string) string

	rule *ruleset.Rule
	context
	// terms and regions are the exact tests since the last step.
	terms   []space.Term
	regions []space.Region
	ended   bool

	effects     int
	comparisons []comparison
	// fused is the first tokens of the tests that nft may fuse with another.
	fused []int

	// What the caller has to tell the user about the rule.
	unknown, missingSet string
	placeholder         bool
}

// maxStatements is as many as the kernel takes in a rule.
const maxStatements = 128

var looseKeys atomic.Uint64

// looseCompiler is for a rule that stands in no table.
func looseCompiler(family ruleset.Family) *compiler {
	return &compiler{family: family, converted: map[use]conversion{}, unique: func(key string) string {
		return key + " #loose" + strconv.FormatUint(looseKeys.Add(1), 10)
	}}
}

// Statements reads the body of one rule and fills Steps, Verdict, Map, Counts,
// Conntrack and Comment. Named sets are unknowns. Syntax that it does not know
// becomes a step that may do anything.
func Statements(text string, family ruleset.Family) (*ruleset.Rule, error) {
	c := looseCompiler(family)
	rule := &ruleset.Rule{}
	c.compile(rule, text)
	if slices.ContainsFunc(c.tokens, func(t token) bool { return t.kind == cutShort }) {
		return nil, &ruleset.Error{Pos: ruleset.Pos{Source: "nft rule"}, Cause: "it is cut short: " + excerpt(text)}
	}
	return rule, nil
}

func (c *compiler) compile(rule *ruleset.Rule, text string) {
	c.load(text)
	c.rule, c.unknown, c.missingSet, c.placeholder = rule, "", "", false
	c.fused = c.fused[:0]
	// After a failure, start again and stop before the statement that failed.
	// Fused tests too are known only in hindsight.
	for limit := len(c.tokens) - 1; ; c.rewind() {
		fused := len(c.fused)
		if understood(func() { c.statements(&limit) }) && fused == len(c.fused) {
			break
		}
	}
	if !c.done() {
		c.unknownRest()
	}
	c.flush()
}

// statements reads up to the token at limit. If it fails, limit is where the
// statement at fault begins.
func (c *compiler) statements(limit *int) {
	c.rule.Steps, c.rule.Verdict, c.rule.Map = nil, ruleset.Verdict{}, nil
	c.context, c.terms, c.regions, c.ended = context{}, c.terms[:0], c.regions[:0], false
	c.rule.Counts, c.rule.Conntrack, c.effects, c.comparisons = false, false, 0, c.comparisons[:0]
	c.rule.MayReassemble = false
	end := *limit
	for count := 0; c.at < end; count++ {
		*limit = c.at
		c.require(count < maxStatements)
		c.statement()
		kind := c.kind()
		c.require(c.done() || c.peek() == "comment" || !c.ended && (kind == word || kind == setName || c.peek() == "("))
	}
	*limit = end
}

func (c *compiler) statement() {
	first := c.at
	c.require(!c.ended || c.peek() == "comment")
	if !c.verdict(first) && !c.effect(first) {
		c.match()
	}
}

// unknownRest stands for the text from here on, and keeps the chains that it
// may jump to in use.
func (c *compiler) unknownRest() {
	first := c.at
	c.anything(first)
	c.unknown = c.since(first)
}

// anything takes the rest of the rule for a step that may do anything.
func (c *compiler) anything(first int) {
	c.at = len(c.tokens) - 1
	text := c.since(first)
	effect := ruleset.Effect{Key: c.wordsSince(first), Nft: text, Reach: ruleset.ChangesAnything}
	rest := c.tokens[first:c.at]
	if slices.ContainsFunc(rest, func(t token) bool { return t.kind == blanked || t.kind == word && looksBlanked(t.text) }) {
		effect.Key = c.unique(effect.Key)
	}
	c.add(effect)

	targets := jumpsIn(rest)
	for _, t := range rest {
		if t.kind == setName && c.table != nil && c.table.isMap(t.text[1:]) {
			targets = append(targets, jumpsIn(tokenize(nil, c.table.sets[t.text[1:]].elementsText()))...)
		}
	}
	if len(targets) == 0 {
		return
	}
	c.rule.Map = &ruleset.VerdictMap{Key: effect.Key}
	whole, seen := digest(effect.Key), map[ruleset.Verdict]bool{}
	for _, v := range targets {
		if !seen[v] {
			seen[v] = true
			opaque := c.unique(caseKey(whole, v))
			c.rule.Map.Cases = append(c.rule.Map.Cases, ruleset.Case{Region: space.Region{nil}, Opaque: opaque, Verdict: v})
		}
	}
}

func jumpsIn(tokens []token) (jumps []ruleset.Verdict) {
	for i := 1; i < len(tokens); i++ {
		kind := verdictKinds[tokens[i-1].text]
		if (kind == ruleset.Jump || kind == ruleset.Goto) && (tokens[i].kind == word || tokens[i].kind == quoted) {
			jumps = append(jumps, ruleset.Verdict{Kind: kind, Target: tokens[i].value()})
		}
	}
	return jumps
}

func (c *compiler) confine(term space.Term) {
	// A repeated term would leave unused room in the rule's box.
	if !slices.ContainsFunc(c.terms, func(old space.Term) bool { return old.Dim == term.Dim && old.Set.Equal(term.Set) }) {
		c.terms = append(c.terms, term)
	}
}

func (c *compiler) confineTo(region space.Region) {
	if len(region) == 1 {
		c.terms = append(c.terms, region[0]...)
	} else {
		c.regions = append(c.regions, region)
	}
}

func (c *compiler) add(step ruleset.Step) {
	c.flush()
	c.rule.Steps = append(c.rule.Steps, step)
	if _, ok := step.(ruleset.Effect); ok {
		c.effects++
	}
}

// flush joins the exact tests since the last step into a Match. Large sets of
// concatenations stay apart, since their product could be huge.
func (c *compiler) flush() {
	const maxProduct = 1 << 14
	if len(c.terms)+len(c.regions) == 0 {
		return
	}
	region := space.Where(c.terms...)
	for _, next := range c.regions {
		if len(region) > 1 && len(region)*len(next) > maxProduct {
			c.rule.Steps = append(c.rule.Steps, ruleset.Match{Region: region})
			region = space.Where(c.terms...)
		}
		region = region.Intersect(next)
	}
	if len(region) != 1 || len(region[0]) > 0 {
		c.rule.Steps = append(c.rule.Steps, ruleset.Match{Region: region})
	}
	c.terms, c.regions = c.terms[:0], c.regions[:0]
}
