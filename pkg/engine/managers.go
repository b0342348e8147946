package engine

import "regexp"

// manager is how to recognise one program's rules.
type manager struct {
	Owner
	// tables and prefixes name its tables, and the beginnings of its chains' and sets' names.
	tables, prefixes []string
	// tablePrefix begins the names of more of its tables.
	tablePrefix string
	// common holds prefixes that anyone might use. They count in a table that has the chain marker.
	common []string
	// comments holds the beginnings of the comments on its rules in built-in chains.
	comments []string
	// chains, if set, matches more of its chains, in a table that has the chain marker.
	chains *regexp.Regexp
	// bridges matches the interfaces of the rules that it adds to the built-in
	// forwarding and NAT chains, in a table that has the chain marker.
	bridges *regexp.Regexp
	marker  []string
	// stock holds the other rules that it puts into built-in chains, in a table that has the chain marker.
	stock []string
	// serves matches its other rules for its bridges, such as those that open DNS and DHCP to the guests.
	serves *regexp.Regexp
	// given matches the chains that hold what the admin told it. In dispatch chains
	// only the order of the rules is the admin's.
	given, dispatch *regexp.Regexp
	// closing is part of the comment on the rule with which it ends each given chain.
	closing string
	// mixed says that its own rules stand among the given ones, so that only an error is worth a report.
	mixed bool
	// hairpins says that it masquerades each published port from a container to itself.
	hairpins bool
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
		stock: []string{
			"-m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT", "-m conntrack --ctstate RELATED,ESTABLISHED,DNAT -j ACCEPT",
			"-m conntrack --ctstate INVALID -j DROP", "-i lo -j ACCEPT", "-o lo -j ACCEPT",
			"-j REJECT --reject-with icmp-host-prohibited", "-j REJECT --reject-with icmp6-adm-prohibited",
		},
	},
	{
		Owner:    Owner{"Docker", "in the script or unit that fills DOCKER-USER"},
		tables:   []string{"docker-bridges"},
		prefixes: []string{"DOCKER"},
		bridges:  regexp.MustCompile(`\b(docker0|docker_gwbridge|br-[0-9a-f]{12})\b`),
		marker:   []string{"DOCKER"},
		serves:   regexp.MustCompile(`-A PREROUTING -d \S+/(32|128) ! -i (docker0|docker_gwbridge|br-[0-9a-f]{12}) .*-j DROP$`),
		hairpins: true,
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
		comments: []string{"kubernetes ", "kube-router "},
	},
	{
		Owner:    Owner{"libvirt", "with `virsh net-edit`"},
		tables:   []string{"libvirt_network"},
		prefixes: []string{"LIBVIRT_"},
		bridges:  regexp.MustCompile(`\bvirbr[0-9]+\b`),
		serves:   regexp.MustCompile(`-[io] virbr[0-9]+ -p \w+ -m \w+ --dport (53|67|68) `),
	},
	{
		Owner:    Owner{"LXC, LXD or Incus", "in the configuration of its network"},
		tables:   []string{"lxc", "lxd", "incus"},
		comments: []string{"generated for LXD ", "generated for Incus "},
		bridges:  regexp.MustCompile(`\blxcbr[0-9]+\b`),
		serves:   regexp.MustCompile(`-i lxcbr[0-9]+ -p \w+ -m \w+ --dport (53|67) `),
	},
	{
		Owner:  Owner{"OpenWrt's fw4", "in /etc/config/firewall or /etc/nftables.d"},
		tables: []string{"fw4"},
		given:  regexp.MustCompile(`^(input|output|forward|dstnat|srcnat|user)_`),
	},
	{
		Owner:    Owner{"OpenWrt's fw3", "in /etc/config/firewall or /etc/firewall.user"},
		common:   []string{"zone_", "delegate_", "syn_flood", "reject"},
		marker:   []string{"input_rule", "prerouting_rule", "zone_lan_helper"},
		comments: []string{"!fw3"},
		given:    regexp.MustCompile(`^zone_.*_(input|output|forward|prerouting|postrouting)$`),
		mixed:    true,
	},
	{
		Owner:       Owner{"Proxmox VE", "in the firewall of the datacenter, node or guest"},
		tablePrefix: "proxmox-firewall",
		prefixes:    []string{"PVEFW-"},
		common:      []string{"tap", "veth", "GROUP-"},
		marker:      []string{"PVEFW-INPUT"},
		given:       regexp.MustCompile(`^(PVEFW-HOST-|tap|veth|GROUP-|(cluster|host|guest|group)-)`),
		mixed:       true,
	},
	{
		Owner:       Owner{"VyOS", "in its configuration, with a commit"},
		tables:      []string{"vrf_zones"},
		tablePrefix: "vyos_",
		prefixes:    []string{"VYOS_", "vyos_", "VYATTA_"},
		given:       regexp.MustCompile(`^(NAME6?_|VYOS_(IPV6_)?(INPUT|FORWARD|OUTPUT|PREROUTING)_(filter|raw)$|VYOS_PBR6?_UD_|(PRE|POST)ROUTING$)`),
		closing:     "default-action ",
	},
	{
		Owner: Owner{"CSF", "with `csf`, or in /etc/csf"},
		common: []string{
			"LOCALINPUT", "LOCALOUTPUT", "ALLOWIN", "ALLOWOUT", "ALLOWDYN", "DENYIN", "DENYOUT", "GALLOW", "GDENY", "CC_",
			"INVALID", "INVDROP", "LOGDROPIN", "LOGDROPOUT", "PORTFLOOD", "SYNFLOOD", "CONNLIMIT", "SMTPOUTPUT",
		},
		marker: []string{"LOCALINPUT"},
	},
	{
		Owner:    Owner{"miniupnpd", "in miniupnpd.conf"},
		tables:   []string{"miniupnpd"},
		prefixes: []string{"MINIUPNPD", "miniupnpd", "prerouting_miniupnpd", "postrouting_miniupnpd"},
	},
	{
		Owner:    Owner{"mwan3", "in /etc/config/mwan3"},
		tables:   []string{"mwan3"},
		prefixes: []string{"mwan3_"},
	},
	{
		Owner:    Owner{"OpenStack", "in its security groups and routers"},
		prefixes: []string{"neutron-"},
	},
	{
		Owner:       Owner{"wg-quick", "in the tunnel's configuration"},
		tablePrefix: "wg-quick-",
		comments:    []string{"wg-quick(8) "},
	},
	{
		Owner:    Owner{"NixOS", "in networking.firewall, with a rebuild"},
		tables:   []string{"nixos-fw", "nixos-nat"},
		prefixes: []string{"nixos-fw", "nixos-nat-", "nixos-filter-"},
		given:    regexp.MustCompile(`^(nixos-fw|(input|forward)-allow)$`),
	},
	{
		Owner:    Owner{"the ban daemon", "in the configuration of CrowdSec or sshguard"},
		tables:   []string{"crowdsec", "crowdsec6", "sshguard"},
		prefixes: []string{"CROWDSEC_", "crowdsec-", "crowdsec6-", "sshguard"},
	},
	{
		Owner:    Owner{"Tailscale", "with `tailscale set` or the tailnet's policy"},
		prefixes: []string{"ts-input", "ts-forward", "ts-postrouting", "ts-clamp"},
	},
	{
		Owner:    Owner{"the container network", "in its network plugin's configuration"},
		tables:   []string{"netavark", "calico", "cni_hostport", "cni_plugins_masquerade", "flannel-ipv4", "flannel-ipv6"},
		prefixes: []string{"CNI-", "NETAVARK", "cali-", "CILIUM_", "FLANNEL-", "WEAVE", "AWS-SNAT-", "AWS-CONNMARK-", "ANTREA-", "OVN-KUBE-", "ISTIO_"},
		comments: []string{"cali:", "cilium", "flanneld ", "CNI "},
	},
}

// shorewall writes the whole of the filter table, in which it leaves a chain of its name.
var shorewall = &manager{
	Owner:  Owner{"Shorewall", "in /etc/shorewall or /etc/shorewall6, with a reload"},
	marker: []string{"shorewall"},
	given:  regexp.MustCompile(``),
	mixed:  true,
}

var holder = &manager{Owner: Owner{"the process that holds the table", "in that program's configuration"}}
