package lab

import (
	"fmt"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// Rules is a ruleset's text and the backend that is to hold it.
type Rules struct {
	// Backend is Nftables, IptablesNft or IptablesLegacy.
	Backend ruleset.Backend
	// Family is IP6 for the text of ip6tables-save, and does not matter otherwise.
	Family ruleset.Family
	Text   string
}

// Iptables names the command of an iptables backend, such as "ip6tables-nft".
func Iptables(backend ruleset.Backend, family ruleset.Family) string {
	if family == ruleset.IP6 {
		return strings.Replace(string(backend), "iptables", "ip6tables", 1)
	}
	return string(backend)
}

// TryLoad gives the rules to the kernel, and returns the tool's complaint if any.
func (l *Lab) TryLoad(rules Rules) error {
	l.t.Helper()
	command := []string{"nft", "-f", "-"}
	if rules.Backend != ruleset.Nftables {
		command = []string{Iptables(rules.Backend, rules.Family) + "-restore"}
	}
	if r := l.Try(rules.Text, command[0], command[1:]...); r.Status != 0 {
		return fmt.Errorf("%s: exit status %d\n%s", command[0], r.Status, r.Stderr)
	}
	return nil
}

// Load gives the kernel rules that it must accept, one text after another.
func (l *Lab) Load(rules ...Rules) {
	l.t.Helper()
	for _, r := range rules {
		l.check(l.TryLoad(r))
	}
}
