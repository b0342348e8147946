package emit

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

const overlapping = `table ip t {
	chain in {
		type filter hook input priority 0; policy accept;
		ip saddr 10.0.0.0/9 accept
		ip saddr 10.1.0.0/16 accept
		ip saddr 10.0.0.0/8 jump more
	}
	chain more {
		ip daddr 10.0.0.0/9 accept
		ip daddr 10.0.0.0/8 counter drop comment "why"
	}
}
`

// outline is an edit plan as text.
func outline(plan *EditPlan) (lines []string) {
	for _, t := range plan.Tables {
		for _, c := range t.Chains {
			lines = append(lines, fmt.Sprintf("%s %s", c.Chain.Name, c.Policy))
			for _, r := range c.Removed {
				lines = append(lines, fmt.Sprintf("-%d %v", r.Rule.Position, r.Finding != nil))
			}
			for _, line := range c.Lines {
				if line.Kept != nil {
					lines = append(lines, fmt.Sprintf("=%d", line.Kept.Position))
				} else {
					lines = append(lines, "+"+line.Nft)
				}
			}
		}
		for _, c := range t.DeletedChains {
			lines = append(lines, "delete "+c.Name)
		}
	}
	return lines
}

func TestEdits(t *testing.T) {
	onlyMore := engine.Options{Editable: func(ref engine.Ref) bool { return ref.Chain.Name == "more" }}
	narrowed := []string{"more continue", "-2 false", "=1", `+ip daddr 10.128.0.0/9 counter drop comment "why"`}
	for name, c := range map[string]struct {
		text string
		opt  Options
		want []string
	}{
		"disjoint": {overlapping, Options{}, append([]string{"in continue", "-2 true", "=1", "=3"}, narrowed...)},
		"editable": {overlapping, Options{Engine: onlyMore}, narrowed},
		"deny": {overlapping, Options{Form: engine.Deny}, []string{
			"in continue", "-1 false", "-2 true", "-3 false",
			`+ip saddr 10.128.0.0/9 ip daddr 10.128.0.0/9 counter drop comment "why"`, "delete more",
		}},
		"iptables": {
			filter("-A INPUT -s 10.1.0.0/16 -j DROP", "-A INPUT -s 10.0.0.0/8 -j ACCEPT", "-A INPUT -s 10.2.0.0/16 -m recent --rcheck -j DROP"),
			Options{},
			[]string{"INPUT continue", "-3 true", "=1", "=2"},
		},
	} {
		plan, err := Edits(t.Context(), read(t, file(c.text)), c.opt)
		if err != nil {
			t.Fatal(name, err)
		}
		if diff := cmp.Diff(c.want, outline(plan)); diff != "" {
			t.Error(name, diff)
		}
	}
}

func TestEditingTwiceChangesNothing(t *testing.T) {
	for _, input := range append(cases(t), file(overlapping)) {
		for _, form := range []engine.Form{engine.Pruned, engine.Disjoint} {
			first, err := Edits(t.Context(), read(t, input), Options{Form: form})
			if err != nil {
				t.Fatal(input.Name, err)
			}
			if again, err := Edits(t.Context(), first.After, Options{Form: form}); err != nil || len(again.Tables) > 0 {
				t.Errorf("%s, %s: %v, then %q", input.Name, form, err, outline(again))
			}
		}
	}
}

func TestOffloadSurvives(t *testing.T) {
	const text = "table netdev t { chain c { type filter hook ingress device lo priority 0; flags offload; }; }"
	if got := corrected(t, Options{}, parse.Input{Name: "in", Data: []byte(text), Backend: ruleset.Nftables}).Text; !strings.Contains(got, "flags offload;") {
		t.Error(got)
	}
}
