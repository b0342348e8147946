package host

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"regexp"
	"slices"
	"strings"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// kernelTable is what netlink says of an nftables table.
type kernelTable struct {
	family ruleset.Family
	name   string
	// flagged is set if the table is dormant or has any other flag.
	flagged bool
	dormant bool
	// moving is set if rules is those of two moments together.
	moving bool
	chains []*nftables.Chain
	// rules is by chain name, in the chain's order.
	rules map[string][]kernelRule
}

type kernelRule struct {
	handle  uint64
	origin  origin
	comment string
	// unlistable is set if nft prints the rule wrongly.
	unlistable bool
	omissible  []omissible
	// misprint, if it is found in the rule's listing, makes the rule unlistable.
	misprint *regexp.Regexp
	// call is the rule's jump or goto, if it has one.
	call ruleset.Verdict
}

var families = map[nftables.TableFamily]ruleset.Family{
	nftables.TableFamilyIPv4:   ruleset.IP,
	nftables.TableFamilyIPv6:   ruleset.IP6,
	nftables.TableFamilyINet:   ruleset.Inet,
	nftables.TableFamilyARP:    ruleset.ARP,
	nftables.TableFamilyBridge: ruleset.Bridge,
	nftables.TableFamilyNetdev: ruleset.Netdev,
}

// inventory lists every nftables table. It is sound only if the generation stays
// the same around it.
func inventory(ctx context.Context) ([]*kernelTable, error) {
	tables, err := layout()
	for _, t := range tables {
		if err := t.readRules(ctx); err != nil {
			return nil, err
		}
	}
	return tables, err
}

// layout lists the tables with their chains, but without their rules.
func layout() ([]*kernelTable, error) {
	var conn nftables.Conn
	listed, err := conn.ListTables()
	if err != nil {
		return nil, fmt.Errorf("listing nftables tables: %w", err)
	}
	chains, err := conn.ListChains()
	if err != nil {
		return nil, fmt.Errorf("listing nftables chains: %w", err)
	}

	type key struct {
		family nftables.TableFamily
		name   string
	}
	tables := make([]*kernelTable, len(listed))
	byKey := map[key]*kernelTable{}
	for i, t := range listed {
		flags := t.Flags | bits.ReverseBytes32(t.Flags) // the library swaps the bytes
		tables[i] = &kernelTable{
			family: families[t.Family], name: t.Name,
			flagged: flags != 0, dormant: flags&unix.NFT_TABLE_F_DORMANT != 0,
			rules: map[string][]kernelRule{},
		}
		byKey[key{t.Family, t.Name}] = tables[i]
	}
	for _, c := range chains {
		t := byKey[key{c.Table.Family, c.Table.Name}]
		if t == nil {
			return nil, ErrBusy
		}
		t.chains = append(t.chains, c)
	}
	return tables, nil
}

// readRules uses a raw dump, because google/nftables leaves out the expressions
// that it does not know.
func (t *kernelTable) readRules(ctx context.Context) error {
	conn, hangUp, err := dial(ctx)
	if err != nil {
		return err
	}
	defer hangUp()
	rules, err := dump(conn, unix.NFT_MSG_GETRULE, TableID{Family: t.family, Name: t.name}, nil)
	if err != nil {
		return fmt.Errorf("listing nftables rules: %w", cmp.Or(ctx.Err(), err))
	}
	for _, rule := range rules {
		chain := rule.text(unix.NFTA_RULE_CHAIN)
		t.rules[chain] = append(t.rules[chain], decodeRule(rule, t.family))
	}
	return nil
}

func decodeRule(rule attributes, family ruleset.Family) kernelRule {
	var exprs []expression
	for _, e := range rule.get(unix.NFTA_RULE_EXPRESSIONS).all() {
		exprs = append(exprs, expression{e.text(unix.NFTA_EXPR_NAME), e.get(unix.NFTA_EXPR_DATA)})
	}
	r := kernelRule{
		handle:    rule.number(unix.NFTA_RULE_HANDLE),
		origin:    originOf(exprs, family),
		omissible: omissibleTests(exprs, family),
		misprint:  misprintOf(exprs, family),
		comment:   commentOf(rule.get(unix.NFTA_RULE_USERDATA)),
	}
	r.unlistable = r.origin == xtables || r.origin == hybrid || slices.ContainsFunc(exprs, func(e expression) bool {
		// nft cannot escape a quote, so the rest of the prefix would read as statements.
		return e.name == "log" && strings.Contains(e.data.text(unix.NFTA_LOG_PREFIX), `"`)
	})
	if len(exprs) > 0 {
		switch code, chain, _ := exprs[len(exprs)-1].verdict(); code {
		case unix.NFT_JUMP:
			r.call = ruleset.Verdict{Kind: ruleset.Jump, Target: chain}
		case unix.NFT_GOTO:
			r.call = ruleset.Verdict{Kind: ruleset.Goto, Target: chain}
		}
	}
	return r
}

// commentOf reads user data: entries of a type byte, a length byte and a value.
// Type 0 is the comment, which ends in a NUL.
func commentOf(data []byte) string {
	for len(data) >= 2 && 2+int(data[1]) <= len(data) {
		end := 2 + int(data[1])
		if data[0] == 0 {
			return unix.ByteSliceToString(data[2:end])
		}
		data = data[end:]
	}
	return ""
}

func (t *kernelTable) byHandle() map[uint64]*kernelRule {
	index := map[uint64]*kernelRule{}
	for _, rules := range t.rules {
		for i, r := range rules {
			index[r.handle] = &rules[i]
		}
	}
	return index
}

// holds reports whether some rule of the table has one of the origins.
func (t *kernelTable) holds(origins ...origin) bool {
	for _, rules := range t.rules {
		if slices.ContainsFunc(rules, func(r kernelRule) bool { return slices.Contains(origins, r.origin) }) {
			return true
		}
	}
	return false
}

var builtinHooks = map[string]nftables.ChainHook{
	"PREROUTING":  unix.NF_INET_PRE_ROUTING,
	"INPUT":       unix.NF_INET_LOCAL_IN,
	"FORWARD":     unix.NF_INET_FORWARD,
	"OUTPUT":      unix.NF_INET_LOCAL_OUT,
	"POSTROUTING": unix.NF_INET_POST_ROUTING,
}

// builtinPriorities is iptables' tables and their built-in chains.
var builtinPriorities = map[string]map[string]nftables.ChainPriority{
	"raw":      {"PREROUTING": -300, "OUTPUT": -300},
	"mangle":   {"PREROUTING": -150, "INPUT": -150, "FORWARD": -150, "OUTPUT": -150, "POSTROUTING": -150},
	"nat":      {"PREROUTING": -100, "INPUT": 100, "OUTPUT": -100, "POSTROUTING": 100},
	"filter":   {"INPUT": 0, "FORWARD": 0, "OUTPUT": 0},
	"security": {"INPUT": 150, "FORWARD": 150, "OUTPUT": 150},
}

// iptablesShaped reports whether iptables could have made the table and its
// chains. iptables-save prints chains by name alone, whatever their hook.
func (t *kernelTable) iptablesShaped() bool {
	priorities, known := builtinPriorities[t.name]
	if !known || t.family != ruleset.IP && t.family != ruleset.IP6 {
		return false
	}
	for _, c := range t.chains {
		priority, builtin := priorities[c.Name]
		if !builtin {
			if c.Hooknum != nil || slices.Contains([]string{"ACCEPT", "DROP", "RETURN", "QUEUE"}, c.Name) {
				return false
			}
			continue
		}
		kind := nftables.ChainTypeFilter
		switch {
		case t.name == "nat":
			kind = nftables.ChainTypeNAT
		case t.name == "mangle" && c.Name == "OUTPUT":
			kind = nftables.ChainTypeRoute
		}
		if c.Hooknum == nil || *c.Hooknum != builtinHooks[c.Name] || *c.Priority != priority || c.Type != kind {
			return false
		}
	}
	return true
}
