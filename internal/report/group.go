package report

import "example.com/mirage-agent/pkg/engine"

const (
	// minEqual is the number of findings with the same causes and fix that are shown as one.
	minEqual = 5
	// maxAlike is the number of findings of one sort that a chain shows in full.
	maxAlike = 25
)

// A group is a finding that is shown in full, and the rules of those folded into it.
type group struct {
	first *Finding
	// equal have the same causes as first; alike have others.
	equal, alike []*Rule
}

type alikeKey struct {
	chain    chainKey
	kind     engine.Kind
	reason   engine.Reason
	severity Severity
	hold     engine.Hold
}

type equalKey struct {
	alikeKey
	message, fix string
	causes       [maxListed]*Rule
}

func keyOf(f *Finding) equalKey {
	key := equalKey{alikeKey: alikeKey{f.Rule.chainKey(), f.Kind, f.Reason, f.Severity, f.Hold}, message: f.Message, fix: f.Fix}
	if f.Kind == engine.UnusedChain {
		key.chain.chain = ""
	}
	copy(key.causes[:], f.Causes)
	return key
}

// groupFindings folds floods of findings, in linear time, and keeps their order.
func groupFindings(findings []*Finding) []*group {
	sizes := map[equalKey]int{}
	for _, f := range findings {
		sizes[keyOf(f)]++
	}
	var groups []*group
	equal, alike := map[equalKey]*group{}, map[alikeKey][]*group{}
	for _, f := range findings {
		key := keyOf(f)
		shown := alike[key.alikeKey]
		switch g := equal[key]; {
		case g != nil:
			g.equal = append(g.equal, f.Rule)
		case len(shown) == maxAlike:
			last := shown[maxAlike-1]
			last.alike = append(last.alike, f.Rule)
		default:
			g = &group{first: f}
			groups, alike[key.alikeKey] = append(groups, g), append(shown, g)
			if sizes[key] >= minEqual {
				equal[key] = g
			}
		}
	}
	return groups
}
