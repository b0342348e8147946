package host

import (
	"regexp"
	"strings"
)

// savedTable is one table of iptables-save's output.
type savedTable struct {
	name string
	// chains is the declarations, and rules the -A commands, without line ends.
	chains, rules []string
}

// splitSave leaves out comments, counters and any table that is cut short.
func splitSave(output string) []savedTable {
	var (
		tables []savedTable
		t      savedTable
	)
	for output != "" {
		var record string
		switch record, output = cutRecord(output); {
		case strings.HasPrefix(record, "*"):
			t = savedTable{name: record[1:]}
		case strings.HasPrefix(record, ":"):
			if counters := strings.LastIndex(record, " ["); counters >= 0 {
				record = record[:counters] + " [0:0]"
			}
			t.chains = append(t.chains, record)
		case record == "COMMIT":
			tables = append(tables, t)
		case record != "" && record[0] != '#':
			t.rules = append(t.rules, record)
		}
	}
	return tables
}

// cutRecord cuts at the first line end outside quotes. A comment or log prefix
// may hold line breaks, and after them text that looks like another rule.
func cutRecord(text string) (record, rest string) {
	isRule, quoted := strings.HasPrefix(text, "-A "), false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quoted && c == '\\':
			i++
		case isRule && c == '"' && (quoted || text[i-1] == ' '):
			quoted = !quoted
		case !quoted && c == '\n':
			return text[:i], text[i+1:]
		}
	}
	return text, ""
}

func (t savedTable) String() string {
	var text strings.Builder
	for _, records := range [][]string{{"*" + t.name}, t.chains, t.rules, {"COMMIT"}} {
		for _, record := range records {
			text.WriteString(record)
			text.WriteByte('\n')
		}
	}
	return text.String()
}

func chainOf(rule string) string {
	chain, _, _ := strings.Cut(strings.TrimPrefix(rule, "-A "), " ")
	return chain
}

// accountsFor reports whether each chain has as many rules as in the kernel. Rule
// N of a chain is then the kernel's rule N.
func (t savedTable) accountsFor(k *kernelTable) bool {
	counts := map[string]int{}
	for _, rule := range t.rules {
		counts[chainOf(rule)]++
	}
	for chain, rules := range k.rules {
		if counts[chain] != len(rules) {
			return false
		}
	}
	return len(counts) == len(k.rules)
}

// believable is the table with an empty rule in place of each that iptables-save
// may have misprinted.
func (t savedTable) believable(k *kernelTable) savedTable {
	rules, seen := make([]string, len(t.rules)), map[string]int{}
	for i, rule := range t.rules {
		chain := chainOf(rule)
		if o := k.rules[chain][seen[chain]].origin; o == native || o == hybrid {
			rule = "-A " + chain
		}
		rules[i] = rule
		seen[chain]++
	}
	t.rules = rules
	return t
}

var quotedText = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

func usesIpset(save string) bool {
	const option = " --match-set "
	return strings.Contains(save, option) && strings.Contains(quotedText.ReplaceAllString(save, ""), option)
}
