package brute

import (
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// plantedFirewall has a redundant rule 2 that needs its shadowed rule 3, and two
// rules, 1 and 4, that overlap.
func plantedFirewall() *firewall {
	from := func(sources values, a action) *rule {
		return &rule{steps: []step{{kind: testSource, values: sources}}, verdict: verdict{action: a}}
	}
	return &firewall{chains: []*chain{{name: "input", hook: "input", policy: drop, rules: []*rule{
		from(0b0001, rejectPort), from(0b0010, accept), from(0b0010, drop), from(0b0111, accept),
	}}}}
}

func TestJudgeRefusesPlantedFindings(t *testing.T) {
	const redundant, shadowed = 0, 1
	refTo := func(r *engine.Report, position int) engine.Ref {
		ref := r.Findings[0].Ref
		ref.Rule = ref.Chain.Rules[position-1]
		return ref
	}
	for want, plant := range map[string]func(*engine.Report){
		"missed redundant": func(r *engine.Report) { r.Findings = r.Findings[shadowed:] },
		"missed shadowed":  func(r *engine.Report) { r.Findings[shadowed].Kind = engine.Unmatchable },
		"false shadowed": func(r *engine.Report) {
			r.Findings = append(r.Findings, engine.Finding{Kind: engine.Shadowed, Ref: refTo(r, 4)})
		},
		"false overridden": func(r *engine.Report) { r.Findings[redundant].Kind = engine.Overridden },
		"wrong example":    func(r *engine.Report) { r.Findings[shadowed].Decider = new(refTo(r, 1)) },
		"wrong hold":       func(r *engine.Report) { r.Findings[redundant].Removable = false },

		"unsafe to delete with just its needs":    func(r *engine.Report) { r.Findings[redundant].Needs = nil },
		"unsafe to delete the removable findings": func(r *engine.Report) { r.Findings[shadowed].Removable = false },
	} {
		f := plantedFirewall()
		_, report, err := audit(t.Context(), f)
		if err != nil {
			t.Fatal(err)
		}
		if err := judgeReport(f, report); err != nil {
			t.Fatalf("before planting: %v", err)
		}
		plant(report)
		if err := judgeReport(f, report); err == nil || sortOf(err) != want {
			t.Errorf("the judge says %v, want %q", err, want)
		}
	}
}

func TestJudgeRefusesPlantedPlans(t *testing.T) {
	for want, fates := range map[string][]engine.Fate{
		"unequal plan":     {engine.Deleted, engine.Deleted, engine.Deleted, engine.Kept},
		"overlapping plan": {engine.Kept, engine.Deleted, engine.Deleted, engine.Kept},
	} {
		chainPlan := &engine.ChainPlan{Form: engine.Disjoint, Policy: ruleset.Drop}
		for _, fate := range fates {
			chainPlan.Changes = append(chainPlan.Changes, engine.Change{Fate: fate})
		}
		err := judgePlan(plantedFirewall(), engine.Plan{&ruleset.Chain{Name: "input"}: chainPlan})
		if err == nil || sortOf(err) != want {
			t.Errorf("the judge says %v, want %q", err, want)
		}
	}
}

func TestJudgeRefusesPlantedEquality(t *testing.T) {
	f := plantedFirewall()
	rules := f.rules()
	if judgeEqual(f, f.replacing(rules[1]), true) == nil {
		t.Error("the judge lets a deletion that wakes a shadowed rule pass as equal")
	}
	if judgeEqual(f, f.replacing(rules[2]), false) == nil {
		t.Error("the judge lets the deletion of a shadowed rule pass as a difference")
	}
}
