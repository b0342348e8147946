package nft

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

func checkRegion(t *testing.T, region space.Region) {
	for _, box := range region {
		if again, ok := space.NewBox(box...); !ok || !again.Equal(box) {
			t.Errorf("malformed box %v", box)
		}
	}
}

func FuzzParse(f *testing.F) {
	language, err := readFile("testdata/language.nft")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(language)
	f.Add("$ nft list ruleset\n" + oneChain + "rename chain t c d; set t s { type mark; auto-merge; elements = { 1-9 }; }; delete element t s { 2 }")
	for _, c := range ruleCases(f) {
		f.Add(c.script())
	}
	f.Fuzz(func(t *testing.T, text string) {
		p := NewParser(Config{})
		var rs *ruleset.Ruleset
		err := p.Parse("f", text, false)
		if err == nil {
			rs, err = p.Finish()
		}
		if err != nil {
			var fault *ruleset.Error
			if !errors.As(err, &fault) || fault.Pos.Line < 1 || fault.Pos.Line > 1+strings.Count(text, "\n") {
				t.Errorf("an error without its place: %v", err)
			}
			return
		}
		describeAll(rs, func(r *ruleset.Rule) string {
			if text[r.Start:r.End] != r.Text || r.Pos.Line != 1+strings.Count(text[:r.Start], "\n") {
				t.Errorf("%q is not at %s, offset %d", r.Text, r.Pos, r.Start)
			}
			for _, step := range r.Steps {
				if m, ok := step.(ruleset.Match); ok {
					checkRegion(t, m.Region)
				}
			}
			return describe(r)
		})
	})
}

func BenchmarkParse(b *testing.B) {
	const n = 100_000
	var rules, elements strings.Builder
	for i := range n {
		address := fmt.Sprintf("%d.%d.%d", 10+i>>16, i>>8&255, i&255)
		fmt.Fprintf(&rules, "ip saddr %s.0/24 ip daddr 192.0.2.%d tcp sport 1024-65535 tcp dport %d accept\n", address, i&255, i&0xffff)
		fmt.Fprintf(&elements, "%s.1,\n", address)
	}
	for name, text := range map[string]string{
		"rules": "table t { chain c {\n" + rules.String() + "} }",
		"set": "table t { set s { type ipv4_addr; elements = {\n" + elements.String() + "} }\nchain c {\n" +
			strings.Repeat("ip saddr @s drop\n", 100) + "} }",
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				mustParse(b, name, text)
			}
		})
	}
}
