package engine_test

import (
	"fmt"
	"testing"

	"example.com/mirage-agent/pkg/engine"
)

func TestEffectsDependOnTheirBaseChain(t *testing.T) {
	for _, c := range []struct {
		rule, before, after string
		equal               bool
	}{
		{"meta mark set 1", "route hook output priority -150", "filter hook output priority -150", false},
		{"ip daddr set 10.0.0.1", "route hook output priority -150", "filter hook output priority -150", false},
		{"meta mark set 1", "route hook output priority -150", "route hook output priority 0", true},
		{"log", "route hook output priority -150", "filter hook output priority -150", true},
		{"notrack", "filter hook prerouting priority -300", "filter hook prerouting priority -150", false},
		{"notrack", "filter hook prerouting priority -300", "filter hook prerouting priority -250", true},
		{"ct mark set 1", "filter hook output priority -300", "filter hook output priority -150", false},
		{"ct label set 1", "filter hook output priority -300", "filter hook output priority -150", false},
		{"ct count over 5 drop", "filter hook prerouting priority -300", "filter hook prerouting priority 0", false},
		{"limit rate 1/second drop", "filter hook prerouting priority -300", "filter hook prerouting priority 0", true},
		{"ct mark set 1", "filter hook input priority -300", "filter hook input priority 0", true},
	} {
		const text = "table ip t { chain c { type %s; meta l4proto udp %s; }; }"
		result, err := engine.Compare(t.Context(), read(t, fmt.Sprintf(text, c.before, c.rule)), read(t, fmt.Sprintf(text, c.after, c.rule)), engine.Options{})
		if err != nil || result.Equal() != c.equal {
			t.Errorf("%+v: got %t, %v", c, result.Equal(), err)
		}
	}
}
