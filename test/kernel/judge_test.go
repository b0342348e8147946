package kernel

import (
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

// The probes come from the unchanged ruleset alone.
func TestJudgeFailsOnOneChangedRule(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ file, from, to string }{
		{"paper-table1.rules", "192.0.2.40-192.0.2.70", "192.0.2.40-192.0.2.71"},
		{"paper-table1.rules", "192.0.2.40-192.0.2.70", "192.0.2.40-192.0.2.69"},
		{"jump-context.rules", "--dport 443 -j ACCEPT", "--dport 443:444 -j ACCEPT"},
		{"goto.rules", "-s 10.0.0.0/8 -g", "-s 10.0.0.0/8 -j"},
		{"interface-wildcard.rules", "-i eth1 -j", "-i eth+ -j"},
		{"tcp-flags.rules", "FIN,SYN FIN,SYN", "FIN,SYN,ACK FIN,SYN"},
		{"fragments.rules", "icmp-port-unreachable", "icmp-host-unreachable"},
		{"reject-is-not-drop.rules", "REJECT --reject-with tcp-reset", "DROP"},
		{"mark-changes.rules", "--set-xmark 0x4/0x4", "--set-xmark 0xc/0xc"},
		{"two-families.nft", "tcp dport 22 accept", "meta nfproto ipv4 tcp dport 22 accept"},
		{"verdict-map.nft", "related : accept", "related : drop"},
	} {
		t.Run(c.file+" "+c.to, func(t *testing.T) {
			s := open(t, cases+"/"+c.file)
			probes, changed := lab.Probes(maxProbes, s.model), s.rules
			changed.Text = strings.Replace(changed.Text, c.from, c.to, 1)
			if same := lab.Compare(t, probes, s.rules, s.rules); len(same) != 0 {
				t.Errorf("the ruleset differs from itself: %s", same[0])
			}
			if len(lab.Compare(t, probes, s.rules, changed)) == 0 {
				t.Errorf("none of %d probes shows the change from %q", len(probes), c.from)
			}
		})
	}
}
