package main

import (
	"bytes"
	"math"
	"testing"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

func TestProfilesOverlapAsOftenAsTheySay(t *testing.T) {
	const rules = 2000
	for _, p := range profiles {
		var text, again bytes.Buffer
		generate(&text, p, rules)
		if generate(&again, p, rules); !bytes.Equal(text.Bytes(), again.Bytes()) {
			t.Errorf("%s: two runs differ", p.name)
		}
		rs, err := parse.Inputs([]parse.Input{{Name: p.name, Data: text.Bytes()}}, parse.Options{})
		if err != nil {
			t.Fatal(err)
		}
		var earlier space.Region
		overlapping := 0
		for _, r := range rs.Tables[0].Chains[0].Rules {
			box := r.Steps[0].(ruleset.Match).Region[0]
			if earlier.Overlaps(box) {
				overlapping++
			}
			earlier = append(earlier, box)
		}
		if share := float64(overlapping) / rules; math.Abs(share-p.overlap) > 0.03 {
			t.Errorf("%s: %.3f of the rules overlap an earlier one, want %.3f", p.name, share, p.overlap)
		}
	}
}
