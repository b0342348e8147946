package parse_test

import (
	"strconv"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// The script is written from the regions alone, so the kernel treats it like the
// original only if they are right.
func TestRegionsAgreeWithTheKernel(t *testing.T) {
	stateless := []string{
		"-p udp -m multiport --ports 7,9:11", "-p udp -m multiport ! --ports 7,9:11", "-p tcp -m tcp", "-p tcp ! --syn",
		"-p tcp ! --sport 5 ! --dport 6:7", "-p tcp ! --tcp-flags ALL FIN,PSH", "-p icmp ! --icmp-type 3/4",
		"-p icmp --icmp-type any", "! -p tcp", "-f", "! -f", "-s 10.0.0.0/255.255.253.0", "! -i eth+",
		"-m iprange ! --src-range 10.0.0.5-10.0.1.7", "-m mac ! --mac-source 02:00:00:00:00:07", "-m mark ! --mark 0x11/0x1",
	}
	stateful := []string{"-m conntrack --ctstate NEW,DNAT", "-m conntrack ! --ctstate INVALID,SNAT", "-m connmark ! --mark 1"}
	for _, backend := range []ruleset.Backend{ruleset.IptablesLegacy, ruleset.IptablesNft} {
		for _, list := range [][]string{stateless, stateful} {
			lines := []string{":FORWARD ACCEPT [0:0]"}
			for i, args := range list {
				lines = append(lines, "-A FORWARD -d 198.51.100."+strconv.Itoa(i+1)+" "+args+" -j DROP")
			}
			original := lab.Rules{Backend: backend, Family: ruleset.IP, Text: filter(lines...)}
			model := mustRead(t, parse.Input{Data: []byte(original.Text), Backend: backend})
			script, err := emit.Corrected(t.Context(), model, emit.Options{Form: engine.Pruned, Syntax: ruleset.SyntaxNft})
			if err != nil {
				t.Fatal(err)
			}
			for _, d := range lab.Compare(t, lab.Probes(2000, model), original, lab.Rules{Backend: ruleset.Nftables, Text: script.Text}) {
				t.Errorf("%s: %s", backend, d)
			}
		}
	}
}
