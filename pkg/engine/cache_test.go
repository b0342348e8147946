package engine_test

import (
	"net/netip"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
)

var sameRefs = []cmp.Option{
	cmp.Comparer(func(a, b engine.Ref) bool { return a == b }),
	cmp.Comparer(func(a, b netip.Addr) bool { return a == b }),
}

func TestCachedAuditsEqualFreshOnes(t *testing.T) {
	server := input("tcp dport 22 accept\ntcp dport 22 reject\ntcp dport 80 accept")
	router := base("r", "forward", 0, "drop", "udp dport 0-65535 reject\nmeta l4proto udp accept")
	output := func(rule string) string { return base("o", "output", 0, "accept", rule) }
	var cache engine.Cache
	for _, step := range []struct {
		what   string
		text   string
		reused int
	}{
		{"first", server + router + output("tcp dport 25 drop"), 0},
		{"moved down and swapped", "# a remark\n" + router + server + output("tcp dport 25 drop"), 3},
		{"one table changed", server + router + output("tcp dport 26 drop"), 2},
		{"tracking turned on elsewhere", server + router + output("ct state invalid drop"), 0},
		{"a table that overrides", server + router + output("ct state invalid drop") + base("x", "input", 5, "accept", "tcp dport 80 drop"), 2},
		{"the same again", server + router + output("ct state invalid drop") + base("x", "input", 5, "accept", "tcp dport 80 drop"), 4},
		{"it overrides no more", server + router + output("ct state invalid drop") + base("x", "input", 5, "accept", "tcp dport 81 drop"), 2},
	} {
		rs := read(t, step.text)
		cached, err := engine.Audit(t.Context(), rs, engine.Options{Cache: &cache})
		if err != nil {
			t.Fatal(err)
		}
		fresh, _ := engine.Audit(t.Context(), rs, engine.Options{})
		fresh.Reused = step.reused
		if diff := cmp.Diff(fresh, cached, sameRefs...); diff != "" {
			t.Errorf("%s: -fresh +cached:\n%s", step.what, diff)
		}
	}
}
