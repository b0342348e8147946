package engine

import (
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/pkg/ruleset"
)

// manager is how to recognise one program's rules.
type manager struct {
	Owner
	// tables and prefixes name its tables, and the beginnings of its chains' and sets' names.
	tables, prefixes []string
	// chains, if set, matches more of its chains, in a table that has the chain marker.
	chains *regexp.Regexp
	// bridges matches the interfaces of the rules that it adds to the built-in
	// forwarding and NAT chains, in a table that has the chain marker.
	bridges *regexp.Regexp
	marker  []string
	// given matches the chains that hold what the admin told it. In dispatch chains
	// only the order of the rules is the admin's.
	given, dispatch *regexp.Regexp
}

var managers = []*manager{
	{
		Owner:    Owner{"ufw", "with `ufw status numbered`, `ufw delete` and `ufw insert`"},
		prefixes: []string{"ufw-", "ufw6-"},
		given:    regexp.MustCompile(`^ufw6?-user-(input|output|forward)$`),
	},
	{
		Owner:    Owner{"firewalld", "in the zone or policy, with `firewall-cmd --permanent` and a reload"},
		tables:   []string{"firewalld", "firewalld_policy_drop", "firewalld_panic"},
		chains:   regexp.MustCompile(`^(IN|OUT|FWD[IO]?|PRE|POST)_|^[A-Z]+(_IN|_OUT)?_(ZONES|POLICIES|direct)`),
		marker:   []string{"INPUT_ZONES", "PREROUTING_ZONES", "INPUT_direct", "PREROUTING_direct"},
		given:    regexp.MustCompile(`_(allow|deny|log|pre|post|direct)$`),
		dispatch: regexp.MustCompile(`^(filter_)?(INPUT|FORWARD)(_IN|_OUT)?_(ZONES|POLICIES)`),
	},
	{
		Owner:    Owner{"Docker", "in the script or unit that fills DOCKER-USER"},
		tables:   []string{"docker-bridges"},
		prefixes: []string{"DOCKER"},
		bridges:  regexp.MustCompile(`\b(docker0|docker_gwbridge|br-[0-9a-f]{12})\b`),
		marker:   []string{"DOCKER"},
		given:    regexp.MustCompile(`^DOCKER-USER$`),
	},
	{
		Owner:    Owner{"fail2ban", "in /etc/fail2ban/jail.local"},
		tables:   []string{"f2b-table"},
		prefixes: []string{"f2b-", "fail2ban-"},
	},
	{
		Owner:    Owner{"kube-proxy", "in the cluster's Services and policies"},
		tables:   []string{"kube-proxy"},
		prefixes: []string{"KUBE-"},
	},
	{
		Owner:    Owner{"libvirt", "with `virsh net-edit`"},
		tables:   []string{"libvirt_network"},
		prefixes: []string{"LIBVIRT_"},
		bridges:  regexp.MustCompile(`\bvirbr[0-9]+\b`),
	},
	{
		Owner:    Owner{"Tailscale", "with `tailscale set` or the tailnet's policy"},
		prefixes: []string{"ts-input", "ts-forward", "ts-postrouting"},
	},
	{
		Owner:    Owner{"the container network", "in its network plugin's configuration"},
		tables:   []string{"netavark", "calico"},
		prefixes: []string{"CNI-", "NETAVARK", "cali-", "CILIUM_", "FLANNEL-"},
	},
}

var holder = &manager{Owner: Owner{"the process that holds the table", "in that program's configuration"}}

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
	if ref.Chain.Name == "FORWARD" || ref.Chain.Name == "PREROUTING" || ref.Chain.Name == "POSTROUTING" {
		for _, m := range managers {
			if m.bridges != nil && mayNameBridge(ref.Rule.Text) && m.bridges.MatchString(ref.Rule.Text) && m.marks(ref.Table) {
				return m
			}
		}
	}
	return nil
}

// mayNameBridge spares most rules the regular expressions.
func mayNameBridge(text string) bool {
	return strings.Contains(text, "br") || strings.Contains(text, "docker")
}

func chainOwner(ref Ref) *manager {
	for _, m := range managers {
		if slices.Contains(m.tables, ref.Table.Name) {
			return m
		}
	}
	if ref.Table.Held {
		return holder
	}
	if ref.Chain.Base != nil && ref.Table.Backend != ruleset.Nftables {
		return nil
	}
	return namedBy(ref.Table, ref.Chain.Name)
}

// namedBy is the program to which a chain or set of this name belongs.
func namedBy(t *ruleset.Table, name string) *manager {
	for _, m := range managers {
		if slices.ContainsFunc(m.prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) ||
			m.chains != nil && strings.Contains(name, "_") && m.chains.MatchString(name) && m.marks(t) {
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
	case m.dispatch != nil && m.dispatch.MatchString(name):
		return f.Kind != Shadowed || len(f.Ref.Rule.Steps) == 0
	}
	return m.given == nil || !m.given.MatchString(name) || strings.Contains(name, "allow-host-ipv6") ||
		f.Reason == IdleJump || f.Reason == ContradictsJumps && m.dispatch != nil ||
		f.Ref.Rule.Verdict.Kind == ruleset.Return && len(f.Ref.Rule.Steps) == 0
}
