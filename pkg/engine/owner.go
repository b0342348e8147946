package engine

import (
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// OwnerOf is the program that manages a rule or, with a nil Rule, a chain. It is nil
// for the admin's own. A program's rules include the jumps to its chains.
func OwnerOf(ref Ref) *Owner {
	if m := managerOf(ref); m != nil {
		return &m.Owner
	}
	return nil
}

func managerOf(ref Ref) *manager {
	if m := chainOwner(ref); m != nil || ref.Rule == nil {
		return m
	}
	if calls(ref.Rule.Verdict.Kind) {
		if m := namedBy(ref.Table, ref.Rule.Verdict.Target); m != nil {
			return m
		}
	}
	if ref.Table.Backend == ruleset.Nftables && ref.Chain.Name != strings.ToUpper(ref.Chain.Name) {
		return nil
	}
	if _, set, ok := strings.Cut(ref.Rule.Text, "--match-set "); ok {
		if m := namedBy(ref.Table, set); m != nil {
			return m
		}
	}
	if ref.Chain.Base == nil {
		return nil
	}
	routed := ref.Chain.Name == "FORWARD" || ref.Chain.Name == "PREROUTING" || ref.Chain.Name == "POSTROUTING"
	text, bridged := ref.Rule.Text, mayNameBridge(ref.Rule.Text)
	_, body, _ := strings.Cut(strings.TrimSpace(strings.TrimPrefix(text, "-A ")), " ")
	for _, m := range managers {
		if hasAnyPrefix(ref.Rule.Comment, m.comments) || (slices.Contains(m.stock, body) || m.hairpins && isHairpin(body)) && m.marks(ref.Table) ||
			bridged && m.serves != nil && m.serves.MatchString(text) ||
			bridged && routed && m.bridges != nil && m.bridges.MatchString(text) && m.marks(ref.Table) {
			return m
		}
	}
	return nil
}

func hasAnyPrefix(text string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(text, prefix) })
}

var hairpin = regexp.MustCompile(`^-s (\S+) -d (\S+) -p \w+ -m \w+ --dport \d+ -j MASQUERADE$`)

func isHairpin(rule string) bool {
	if !strings.HasSuffix(rule, "MASQUERADE") {
		return false
	}
	m := hairpin.FindStringSubmatch(rule)
	return m != nil && m[1] == m[2]
}

// mayNameBridge spares most rules the regular expressions.
func mayNameBridge(text string) bool {
	return strings.Contains(text, "br") || strings.Contains(text, "docker")
}

func chainOwner(ref Ref) *manager {
	for _, m := range managers {
		if slices.Contains(m.tables, ref.Table.Name) || m.tablePrefix != "" && strings.HasPrefix(ref.Table.Name, m.tablePrefix) {
			return m
		}
	}
	if ref.Table.Held {
		return holder
	}
	if ref.Chain.Base == nil || ref.Table.Backend == ruleset.Nftables {
		if m := namedBy(ref.Table, ref.Chain.Name); m != nil {
			return m
		}
	}
	if isShorewalls(ref.Table) {
		return shorewall
	}
	return nil
}

// isShorewalls first tests the policy that Shorewall sets, which spares most tables the search for its chain.
func isShorewalls(t *ruleset.Table) bool {
	if t.Backend == ruleset.Nftables || t.Name != "filter" {
		return false
	}
	forward := t.Chain("FORWARD")
	return forward != nil && forward.Base != nil && forward.Base.Policy == ruleset.Drop && shorewall.marks(t)
}

// namedBy is the program to which a chain or set of this name belongs.
func namedBy(t *ruleset.Table, name string) *manager {
	for _, m := range managers {
		if hasAnyPrefix(name, m.prefixes) ||
			(hasAnyPrefix(name, m.common) || m.chains != nil && strings.Contains(name, "_") && m.chains.MatchString(name)) && m.marks(t) {
			return m
		}
	}
	return nil
}

func (m *manager) marks(t *ruleset.Table) bool {
	return len(m.marker) == 0 || slices.ContainsFunc(m.marker, func(name string) bool { return t.Chain(name) != nil })
}

// isScaffolding reports whether a finding about a managed rule is the program's own
// doing, and so none of the admin's business.
func isScaffolding(f *Finding) bool {
	m, name := managerOf(f.Ref), f.Ref.Chain.Name
	switch {
	case chainOwner(f.Ref) == nil:
		// The admin's own rule cuts the program off from its packets.
		return f.Conflict == nil || OwnerOf(*f.Conflict) != nil || !calls(f.Ref.Rule.Verdict.Kind)
	case m.mixed && (f.Severity != Error || len(f.Ref.Rule.Steps) == 0),
		m.closing != "" && strings.Contains(f.Ref.Rule.Comment, m.closing):
		return true
	case m.dispatch != nil && m.dispatch.MatchString(name):
		return f.Kind != Shadowed || len(f.Ref.Rule.Steps) == 0
	}
	return m.given == nil || !m.given.MatchString(name) || strings.Contains(name, "allow-host-ipv6") ||
		f.Reason == IdleJump || f.Reason == ContradictsJumps && m.dispatch != nil ||
		f.Ref.Rule.Verdict.Kind == ruleset.Return && len(f.Ref.Rule.Steps) == 0
}
