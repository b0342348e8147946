package host

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// The types in this file hold rules as the kernel encodes them. A rule that is put
// back from these bytes is the same rule, whatever the tools make of its text.
// Their JSON is part of the backup format.

// TableID names a table. nft and iptables-nft share one store.
type TableID struct {
	Legacy bool           `json:"legacy,omitempty"`
	Family ruleset.Family `json:"family"`
	Name   string         `json:"name"`
}

// IDOf names a live table.
func IDOf(t *ruleset.Table) TableID {
	return TableID{t.Backend == ruleset.IptablesLegacy, t.Family, t.Name}
}

// ID names the table.
func (t *Table) ID() TableID { return TableID{t.Backend == ruleset.IptablesLegacy, t.Family, t.Name} }

func (id TableID) String() string {
	if id.Legacy {
		return fmt.Sprintf("legacy table %s %s", id.Family, id.Name)
	}
	return fmt.Sprintf("table %s %s", id.Family, id.Name)
}

// Edit replaces some chains of a table. A chain that is only in Old is deleted, and
// one that is only in New is added. Of a rule of New that has a Handle nothing else
// counts: it is the rule of Old with that handle, and stays where it is.
type Edit struct {
	Table TableID `json:"table"`
	// Creates and Deletes make or end the table itself.
	Creates bool    `json:"creates,omitempty"`
	Deletes bool    `json:"deletes,omitempty"`
	Old     []Chain `json:"old"`
	New     []Chain `json:"new"`
}

// Chain is a chain with its rules.
type Chain struct {
	Name string `json:"name"`
	// Policy is "accept" or "drop" in a base chain, and otherwise empty.
	Policy string `json:"policy,omitempty"`
	// Attributes is the hook, type, flags and comment of an nftables chain.
	Attributes []byte `json:"attributes,omitempty"`
	Rules      []Rule `json:"rules"`
}

// ByName indexes chains. A name that is not there gives nil.
func ByName(chains []Chain) map[string]*Chain {
	index := make(map[string]*Chain, len(chains))
	for i := range chains {
		index[chains[i].Name] = &chains[i]
	}
	return index
}

// Rule is one rule with all that lives and dies with it.
type Rule struct {
	// Handle is the position in the chain for a legacy rule, and 0 for a rule to add.
	Handle   uint64 `json:"handle,omitempty"`
	Parts    []Part `json:"parts,omitempty"`
	UserData []byte `json:"userdata,omitempty"`
	// Jump is the chain that a legacy rule leads to.
	Jump string `json:"jump,omitempty"`
	// Ipsets names the ipsets that the rule knows by their numbers alone.
	Ipsets map[uint16]string `json:"ipsets,omitempty"`
}

// Part is an nftables expression, or the entry or the counter of a legacy rule.
type Part struct {
	Name string `json:"name"`
	Data []byte `json:"data,omitempty"`
	// Set and Chain are the anonymous set or chain that the part refers to.
	Set   *Set   `json:"set,omitempty"`
	Chain *Chain `json:"chain,omitempty"`
}

// Set is an anonymous set or map.
type Set struct {
	// Name is the pattern from which the kernel makes a name, or a meter's name.
	Name       string   `json:"name"`
	Attributes []byte   `json:"attributes"`
	Elements   [][]byte `json:"elements"`
}

// Digest is equal for rules that differ at most in their handles and in what they
// have counted.
type Digest [sha256.Size]byte

// Digests identifies each rule of the chain.
func (c *Chain) Digests() []Digest {
	digests := make([]Digest, len(c.Rules))
	for i, r := range c.Rules {
		hash := sha256.New()
		r.identify(hash)
		hash.Sum(digests[i][:0])
	}
	return digests
}

// Same reports whether two chains have the same policy and rules, or are both nil.
func (c *Chain) Same(other *Chain) bool {
	if c == nil || other == nil {
		return c == other
	}
	return c.Policy == other.Policy && slices.Equal(c.Digests(), other.Digests())
}

func (r *Rule) identify(w io.Writer) {
	write := func(data []byte) { fmt.Fprintf(w, "%d:%s", len(data), data) }
	write(r.UserData)
	write([]byte(r.Jump))
	for _, p := range r.Parts {
		write([]byte(p.Name))
		switch p.Name {
		case "counter", "last":
		case "quota":
			write(attributes(p.Data).without(nftaQuotaConsumed))
		default:
			write(p.Data)
		}
		if p.Set != nil {
			for _, element := range p.Set.Elements {
				write(attributes(element).without(unix.NFTA_SET_ELEM_EXPIRATION, unix.NFTA_SET_ELEM_EXPR, nftaSetElemExpressions))
			}
		}
		if p.Chain != nil {
			for _, digest := range p.Chain.Digests() {
				write(digest[:])
			}
		}
	}
}
