package report

import (
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// An idMaker counts the findings that have had each digest, so that duplicates of
// one rule get distinct ids. Baselines store ids: what goes into the digest
// cannot change without a new Schema.
type idMaker map[[8]byte]int

func (m idMaker) next(kind engine.Kind, ref engine.Ref) string {
	chain := ref.Chain.Name
	if ref.Chain.Inline {
		chain = "" // the parser's name for it depends on other rules
	}
	key := make([]byte, 0, 256)
	for _, part := range [...]string{string(kind), string(ref.Table.Family), ref.Table.Name, chain} {
		key = append(append(key, part...), 0)
	}
	if ref.Rule != nil {
		for _, word := range identity(ref) {
			key = append(key, word...)
		}
	}
	sum := sha256.Sum256(key)
	digest := [8]byte(sum[:8])
	id := hex.EncodeToString(digest[:])
	if m[digest]++; m[digest] > 1 {
		id += "-" + strconv.Itoa(m[digest])
	}
	return id
}

// identity is the words of a rule, without those that tell its place or its traffic.
func identity(ref engine.Ref) []string {
	rule := ref.Rule
	if rule.Nft == "" {
		return dropVolatile(words(rule.Text), iptablesVolatile)
	}
	list := dropVolatile(words(rule.Nft), nftVolatile)
	if last := len(list) - 1; last >= 0 && list[last] == rule.Verdict.Target && isInline(ref.Table, list[last]) {
		return list[:last]
	}
	return list
}

func isInline(table *ruleset.Table, name string) bool {
	chain := table.Chain(name)
	return chain != nil && chain.Inline
}

// dropVolatile filters list in place. volatile counts the words to drop from the
// start of its argument.
func dropVolatile(list []string, volatile func([]string) int) []string {
	kept := list[:0]
	for len(list) > 0 {
		n := volatile(list)
		if n == 0 {
			kept, n = append(kept, list[0]), 1
		}
		list = list[min(n, len(list)):]
	}
	return kept
}

func iptablesVolatile(list []string) int {
	switch word := list[0]; word {
	case "-A", "--append", "-I", "--insert", "-R", "--replace":
		if len(list) > 2 && isDigit(list[2][0]) {
			return 3
		}
		return 2
	case "-c", "--set-counters":
		if len(list) > 1 && strings.Contains(list[1], ",") {
			return 2
		}
		return 3
	default:
		if len(word) > 2 && word[0] == '[' && isDigit(word[1]) && strings.Count(word, ":") == 1 && word[len(word)-1] == ']' {
			return 1
		}
	}
	return 0
}

func nftVolatile(list []string) int {
	switch {
	case len(list) < 2:
	case list[0] == "packets" && len(list) > 3 && list[2] == "bytes":
		return 4
	case list[0] == "used" && len(list) > 2 && strings.HasSuffix(list[2], "bytes"): // a quota
		return 3
	case list[0] == "used" && (isDigit(list[1][0]) || list[1] == "never"): // last used
		return 2
	}
	return 0
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
