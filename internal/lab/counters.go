package lab

import (
	"encoding/json"
	"fmt"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// RuleID names a loaded rule. Position counts from 1 in its chain.
type RuleID struct {
	Family       ruleset.Family
	Table, Chain string
	Position     int
}

// Counters is the packets that each rule with an anonymous counter has counted, in
// the backend that holds the given rules.
func (l *Lab) Counters(loaded Rules) map[RuleID]uint64 {
	l.t.Helper()
	if loaded.Backend == ruleset.Nftables {
		return l.nftCounters()
	}
	chain := RuleID{Family: ruleset.IP}
	if loaded.Family == ruleset.IP6 {
		chain.Family = ruleset.IP6
	}
	counters, lengths := map[RuleID]uint64{}, positions{}
	for line := range strings.Lines(l.Run(Iptables(loaded.Backend, loaded.Family)+"-save", "-c")) {
		var packets, bytes uint64
		if table, ok := strings.CutPrefix(line, "*"); ok {
			chain.Table = strings.TrimSpace(table)
		} else if _, err := fmt.Sscanf(line, "[%d:%d] -A %s", &packets, &bytes, &chain.Chain); err == nil {
			counters[lengths.next(chain)] = packets
		}
	}
	return counters
}

// positions is the number of rules seen so far in each chain.
type positions map[RuleID]int

func (p positions) next(chain RuleID) RuleID {
	p[chain]++
	chain.Position = p[chain]
	return chain
}

func (l *Lab) nftCounters() map[RuleID]uint64 {
	l.t.Helper()
	var listing struct {
		Nftables []struct {
			Rule *struct {
				RuleID
				Expr []struct{ Counter json.RawMessage }
			}
		}
	}
	l.check(json.Unmarshal([]byte(l.Run("nft", "-j", "list", "ruleset")), &listing))
	counters, lengths := map[RuleID]uint64{}, positions{}
	for _, item := range listing.Nftables {
		if item.Rule == nil {
			continue
		}
		id := lengths.next(item.Rule.RuleID)
		for _, e := range item.Rule.Expr {
			// A named counter is a string, and does not decode.
			var counter struct{ Packets uint64 }
			if json.Unmarshal(e.Counter, &counter) == nil {
				counters[id] = counter.Packets
			}
		}
	}
	return counters
}
