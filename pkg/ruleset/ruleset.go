// Package ruleset is the model of a firewall that the parsers build, the engine
// judges and the emitters write: tables, chains, rules and where they came from.
// Once built, a ruleset is only read.
package ruleset

import "fmt"

// Ruleset is all the tables that filter on one host.
type Ruleset struct {
	Tables []*Table
	// Files holds every text that was read, included files too.
	Files []File
	// Warnings tells of input that was skipped or not understood.
	Warnings []Warning
}

// Syntax is a language that rules are written in.
type Syntax string

// The syntaxes.
const (
	SyntaxNft      Syntax = "nft"
	SyntaxIptables Syntax = "iptables"
	SyntaxIpset    Syntax = "ipset"
)

// File is one input. Text is its bytes, except that UTF-16 has become UTF-8.
type File struct {
	Name   string
	Syntax Syntax
	Text   string
}

// Pos is a place in the input.
type Pos struct {
	// Source is a file's name, or names the live backend.
	Source string
	// Line counts from 1. It is 0 in live rules.
	Line int
}

func (p Pos) String() string {
	if p.Line == 0 {
		return p.Source
	}
	return fmt.Sprintf("%s:%d", p.Source, p.Line)
}

// Warning is a remark on the input that does not stop the work.
type Warning struct {
	Pos     Pos
	Message string
}

// Error is a fault in the input.
type Error struct {
	Pos   Pos
	Cause string
}

func (e *Error) Error() string { return e.Pos.String() + ": " + e.Cause }

// Family is an nft address family. An iptables table is IP or IP6.
type Family string

// The families.
const (
	IP     Family = "ip"
	IP6    Family = "ip6"
	Inet   Family = "inet"
	ARP    Family = "arp"
	Bridge Family = "bridge"
	Netdev Family = "netdev"
)

// Backend is the machinery that holds a table.
type Backend string

// The backends. Iptables is a file that does not say which of the two it is for.
const (
	Nftables       Backend = "nft"
	IptablesNft    Backend = "iptables-nft"
	IptablesLegacy Backend = "iptables-legacy"
	Iptables       Backend = "iptables"
)

// Table is a group of chains that can jump to each other.
type Table struct {
	Family  Family
	Name    string
	Backend Backend
	Pos     Pos
	// Dormant tables see no packets.
	Dormant bool
	// Held tables belong to a running process (nft's owner flag).
	Held bool
	// Chains are in the order of their declaration.
	Chains []*Chain
	// Declarations is all that an nft table holds besides chains.
	Declarations []Declaration
}

// Chain finds a chain by name, or returns nil.
func (t *Table) Chain(name string) *Chain {
	for _, c := range t.Chains {
		if c.Name == name {
			return c
		}
	}
	return nil
}

// Declaration is a set, map, named object, flowtable, flag or comment of a table.
type Declaration struct {
	// Kind is nft's keyword, such as "set", "ct helper" or "flags".
	Kind string
	Name string
	// Nft is its final state as it stands in a table block, with variables
	// expanded and added elements included. It may have several lines.
	Nft string
	// Key is equal only for named things with the same settings and elements.
	Key string
}

// Hook is a place in the network stack.
type Hook string

// The hooks.
const (
	Ingress     Hook = "ingress"
	Prerouting  Hook = "prerouting"
	Input       Hook = "input"
	Forward     Hook = "forward"
	Output      Hook = "output"
	Postrouting Hook = "postrouting"
	Egress      Hook = "egress"
)

// Chain is a list of rules. Jumps lead to chains of the same table and form no loop.
type Chain struct {
	Name string
	Pos  Pos
	// Handle is the kernel's number for a live chain, or 0.
	Handle uint64
	// Base is nil unless the chain is attached to a hook.
	Base *Base
	// Inline marks nft's anonymous chain. The parser gives it a name that is free
	// in its table, and the Nft text of the rule that holds it jumps to that name.
	Inline  bool
	Comment string
	Rules   []*Rule
}

// Base attaches a chain to a hook.
type Base struct {
	// Type is "filter", "nat" or "route".
	Type     string
	Hook     Hook
	Priority int
	Devices  []string
	// Offload is nft's "flags offload", which hands the chain to the hardware.
	Offload bool
	// Policy is Accept or Drop.
	Policy VerdictKind
	// PolicyUnknown is set when the input does not give an iptables chain's
	// policy, which then stays whatever the host has. Policy is Accept.
	PolicyUnknown bool
}
