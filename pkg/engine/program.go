package engine

import (
	"slices"
	"sync"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// doubt is a set of things that hold today and that a program does not rely on.
type doubt uint8

const (
	// doubtSets: named sets and maps may come to hold anything.
	doubtSets doubt = 1 << iota
	// doubtChains: empty chains may be filled, and other programs may change theirs.
	doubtChains
	// doubtFragments: the kernel may read ports from a later fragment's data.
	doubtFragments
	// doubtIndexes: an interface may get a new index.
	doubtIndexes

	doubtAll = doubtSets | doubtChains | doubtFragments | doubtIndexes
)

// program is a ruleset compiled for searching. It is read-only once built.
type program struct {
	doubts doubt
	dims   *dimensions
	chains []*chain
	// rules is indexed by rule.id, which counts through the ruleset and so is the
	// same under all doubts. A rule that doubts have replaced is nil.
	rules []*rule
	// written is every field that some effect changes.
	written fields
	tracked versions
	// evaded says that some fragments are not reassembled even so.
	evaded bool
	// only is set if the program serves one family alone, so that inet chains stand for ip or ip6 ones.
	only ruleset.Family
}

type chain struct {
	ref   Ref
	rules []*rule
	// entries is the boxes that set off its rules, in rule order. Those of rule i
	// begin at firstEntry[i].
	entries    []*clause
	firstEntry []int
	index      *space.Index
	// obstacles is index without the entries that a packet passes as if they were not there.
	obstacles *space.Index
	// callers is the clauses that jump or go to the chain.
	callers []*clause
	// arrivals is the packets that come from the hook of a base chain, and policy
	// what becomes of those that no rule decides.
	arrivals space.Region
	policy   *arm
	// context holds every packet that can be in the chain, as far as its hooks tell.
	context space.Region
	// open says that unknown rules may jump here with any packet.
	open bool
	// bases is the base chains that lead here, itself included.
	bases []*chain
	// routes counts the ways from base chains to here, up to manyRoutes.
	routes int
	// hasExits says that some rule returns or goes to another chain.
	hasExits bool

	// These take in the chains that it leads to. requeues is what may change when a
	// queue or NAT verdict hands the packet on.
	reads, writes, requeues      fields
	decides, accepts, hasEffects bool
	height                       int

	// ancestors is worked out on first use.
	ancestors struct {
		once sync.Once
		all  map[*chain]bool
	}
}

// rule is a list of stages, each a test and then an effect, and last a choice
// between disjoint arms. A packet that fails a test goes on to the next rule.
type rule struct {
	ref     Ref
	chain   *chain
	id, pos int
	stages  []stage
	arms    []*arm
	// mayFail says that some effect may end the rule.
	mayFail bool
	// ownWrites is the fields that its effects change; writes adds its targets'.
	ownWrites, writes fields
	// reads is the fields that it or its targets test.
	reads fields
}

type stage struct {
	tests  []*clause
	effect *effect
}

// arm is one verdict of a rule, or a policy.
type arm struct {
	ref    Ref
	rule   *rule
	tests  []*clause
	kind   ruleset.VerdictKind
	key    string
	target *chain
}

func (a *arm) sameVerdict(b *arm) bool { return a.kind == b.kind && a.key == b.key }

// clause is one box of a test. It repeats the rule's earlier tests as far as no
// effect has outdated them, so in a rule that writes nothing it stands alone.
type clause struct {
	box   space.Box
	reads fields
	rule  *rule
	// arm is nil in the test of a stage.
	arm *arm
}

// effect is a step that can be noticed, and what it does to the packet.
type effect struct {
	key string
	// A stateful effect may fail, and is the same only as itself.
	stateful bool
	// sets is the new values that are known. Besides, the dimensions in clears and
	// the fields in scrambles get unknown values.
	sets      space.Box
	clears    []space.Dim
	scrambles fields
	writes    fields
}

func scramble(f fields) *effect { return &effect{scrambles: f, writes: f} }

func (e *effect) releases(d space.Dim) bool {
	return fieldOf(d)&e.scrambles != 0 || slices.Contains(e.clears, d) || e.sets.Confines(d)
}

// after is what the packets in b may become.
func (e *effect) after(b space.Box) space.Box {
	b, _ = b.Without(e.releases).Intersect(e.sets)
	return b
}

// before is the packets that may become one in b.
func (e *effect) before(b space.Box) (space.Box, bool) {
	if !b.Overlaps(e.sets) {
		return nil, false
	}
	return b.Without(e.releases).Intersect(anyPacket)
}

// entry is the boxes outside which the rule does nothing.
func (r *rule) entry() []*clause {
	if len(r.stages) > 0 {
		return r.stages[0].tests
	}
	return r.testsAt(0)
}

// beginning is entry, or for a rule that never acts the boxes that it matches.
func (r *rule) beginning() []*clause {
	if len(r.stages) > 0 {
		return r.stages[0].tests
	}
	return r.matches()
}

// idle reports whether the rule has neither an effect nor a verdict.
func (r *rule) idle() bool {
	return len(r.stages) == 0 && !slices.ContainsFunc(r.arms, func(a *arm) bool { return a.kind != ruleset.Continue })
}

// testsAt is the tests of a stage or, past the last one, of the arms that act.
func (r *rule) testsAt(step int) []*clause {
	if step < len(r.stages) {
		return r.stages[step].tests
	}
	if len(r.arms) == 1 && r.arms[0].kind != ruleset.Continue {
		return r.arms[0].tests
	}
	var tests []*clause
	for _, a := range r.arms {
		if a.kind != ruleset.Continue {
			tests = append(tests, a.tests...)
		}
	}
	return tests
}

// matches is the boxes in which the rule runs to its end.
func (r *rule) matches() []*clause {
	if len(r.arms) == 1 {
		return r.arms[0].tests
	}
	var tests []*clause
	for _, a := range r.arms {
		tests = append(tests, a.tests...)
	}
	return tests
}

// findEntry calls stop with the entries of the rules from..to that overlap b,
// until it returns true.
func (c *chain) findEntry(b space.Box, from, to int, stop func(*clause) bool) bool {
	return c.index.Find(b, c.firstEntry[from], c.firstEntry[to], func(i int) bool { return stop(c.entries[i]) })
}

// findArm is findEntry for the tests of arms. b must leave open what c writes.
func (c *chain) findArm(b space.Box, from, to int, stop func(*clause) bool) bool {
	var last *rule
	return c.findEntry(b, from, to, func(entry *clause) bool {
		if entry.arm != nil {
			return stop(entry)
		}
		if entry.rule == last {
			return false
		}
		last = entry.rule
		return slices.ContainsFunc(last.testsAt(len(last.stages)), func(test *clause) bool {
			return test.box.Overlaps(b) && stop(test)
		})
	})
}

// reachable is c and every chain that it leads to.
func (c *chain) reachable() map[*chain]bool { return reachableFrom(c) }

func reachableFrom(roots ...*chain) map[*chain]bool {
	seen := map[*chain]bool{}
	var visit func(*chain)
	visit = func(c *chain) {
		if c == nil || seen[c] {
			return
		}
		seen[c] = true
		for _, r := range c.rules {
			for _, a := range r.arms {
				visit(a.target)
			}
		}
	}
	for _, c := range roots {
		visit(c)
	}
	return seen
}
