package watch

import (
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

func rules(t *testing.T, texts ...string) *ruleset.Ruleset {
	t.Helper()
	var inputs []parse.Input
	for i, text := range texts {
		inputs = append(inputs, parse.Input{Name: string(rune('a' + i)), Data: []byte(text)})
	}
	rs, err := parse.Inputs(inputs, parse.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return rs
}

func filter(input, forward string, lines ...string) string {
	return "*filter\n:INPUT " + input + "\n:FORWARD " + forward + "\n:OUTPUT ACCEPT\n" + strings.Join(lines, "\n") + "\nCOMMIT\n"
}

func table(name, declarations string, lines ...string) string {
	return "table " + name + " {\n" + declarations + "\nchain input {\ntype filter hook input priority 0; policy drop\n" + strings.Join(lines, "\n") + "\n}\n}\n"
}

func TestDriftStates(t *testing.T) {
	const (
		ssh, web = "-A INPUT -p tcp --dport 22 -j ACCEPT", "-A INPUT -p tcp --dport 80 -j ACCEPT"
		nftSSH   = "tcp dport 22 accept"
		stock    = "flush ruleset\ntable inet filter { chain input { type filter hook input priority 0; }; }\n"
		docker   = ":DOCKER -\n-A FORWARD -o docker0 -j DOCKER\n-A FORWARD -i docker0 -j ACCEPT\n-A DOCKER -p tcp --dport 80 -j ACCEPT"
		fail2ban = ":f2b-sshd -\n-A INPUT -p tcp --dport 22 -j f2b-sshd\n-A f2b-sshd -s 192.0.2.1 -j REJECT"
		ufw      = ":ufw-before-input -\n-A INPUT -j ufw-before-input\n-A FORWARD -j ufw-before-input\n-A ufw-before-input -p tcp -j ACCEPT"
		byIpset  = "-A INPUT -m set --match-set good src -j ACCEPT"
		blindly  = "-A INPUT -m set --match-set good src --return-nomatch -j ACCEPT"
		nat      = "*nat\n:POSTROUTING ACCEPT\n-A POSTROUTING -o wan -j MASQUERADE\nCOMMIT\n"
	)
	plain, native := filter("DROP", "ACCEPT", ssh), table("inet t", "", nftSSH)
	published := func(raw, nat string) string {
		return "*raw\n:PREROUTING ACCEPT\n-A PREROUTING -d 172.20.0.2/32 ! -i apps -j DROP\n-A PREROUTING -d 127.0.0.1/32 ! -i lo -p tcp -m tcp --dport 81 -j DROP\n" + raw +
			"\nCOMMIT\n*nat\n:PREROUTING ACCEPT\n:POSTROUTING ACCEPT\n:DOCKER -\n-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER\n-A DOCKER -i apps -j RETURN\n" +
			"-A POSTROUTING -s 172.20.0.0/16 ! -o apps -j MASQUERADE\n" +
			"-A POSTROUTING -s 172.20.0.2/32 -d 172.20.0.2/32 -p tcp -m tcp --dport 80 -j MASQUERADE\n" + nat + "\nCOMMIT\n"
	}
	withSet := func(body string) string {
		return table("inet t", "set s { type ipv4_addr; "+body+" }", "ip saddr @s accept")
	}
	withMap := func(elements, rule string) string {
		return table("inet t", "chain lan { "+rule+"; }\nmap m { type ipv4_addr : verdict; elements = { "+elements+" }; }", "ip saddr vmap @m")
	}
	for name, test := range map[string]struct {
		saved, other string
		live         []string
		want         driftState
	}{
		"another order":          {filter("DROP", "ACCEPT", ssh, web), "", []string{filter("DROP", "ACCEPT", web, ssh)}, driftNone},
		"an unsaved rule":        {plain, "", []string{filter("DROP", "ACCEPT", ssh, web)}, driftFound},
		"an unsaved policy":      {plain, "", []string{filter("DROP", "DROP", ssh)}, driftFound},
		"an unsaved log":         {native, "", []string{table("inet t", "", "tcp dport 22 log accept")}, driftFound},
		"an unsaved nat table":   {plain, "", []string{plain, nat}, driftFound},
		"an unsaved nft table":   {native, "", []string{native, table("inet more", "")}, driftFound},
		"a flushed firewall":     {native, "", []string{"flush ruleset\n"}, driftFound},
		"the other IP version":   {plain, "", []string{plain, filter("DROP", "DROP", "-A INPUT -s ::1 -j ACCEPT")}, driftNone},
		"the other tool":         {plain, "", []string{plain, table("inet more", "")}, driftNone},
		"another file's table":   {native, table("inet more", ""), []string{native, table("inet more", "")}, driftNone},
		"a table of two files":   {native, table("inet t", "", "udp dport 53 accept"), []string{table("inet t", "", nftSSH, "udp dport 53 accept")}, driftUncertain},
		"an emitted table":       {plain, "", []string{table("ip mirage_filter", "", nftSSH)}, driftNone},
		"stock beside ufw":       {stock, "", []string{filter("DROP", "DROP", ufw)}, driftNone},
		"ufw's policies":         {filter("ACCEPT", "ACCEPT"), "", []string{filter("DROP", "DROP", ufw)}, driftNone},
		"Docker and fail2ban":    {plain, "", []string{filter("DROP", "DROP", docker, fail2ban, ssh)}, driftNone},
		"saved with fail2ban":    {filter("DROP", "ACCEPT", fail2ban, ssh), "", []string{plain}, driftNone},
		"a rule beside Docker's": {plain, "", []string{filter("DROP", "DROP", docker, ssh, "-A FORWARD -i lan -j ACCEPT")}, driftFound},
		"a published port":       {plain, "", []string{plain, published("", "")}, driftNone},
		"saved with a port":      {plain + published("", ""), "", []string{plain}, driftNone},
		"a drop beside Docker's": {plain, "", []string{plain, published("-A PREROUTING -d 10.0.0.1/32 ! -i lan -j DROP", "")}, driftFound},
		"NAT beside Docker's":    {plain, "", []string{plain, published("", "-A POSTROUTING -s 10.0.0.0/8 ! -o lan -j MASQUERADE")}, driftFound},
		"another's nft table":    {native, "", []string{native, table("inet f2b-table", "")}, driftNone},
		"a set that was filled":  {withSet(""), "", []string{withSet("elements = { 192.0.2.1 };")}, driftNone},
		"other members":          {withSet("elements = { 192.0.2.2 };"), "", []string{withSet("elements = { 192.0.2.1 };")}, driftNone},
		"a constant set":         {withSet("flags constant; elements = { 192.0.2.2 };"), "", []string{withSet("flags constant; elements = { 192.0.2.1 };")}, driftFound},
		"an ipset":               {filter("DROP", "DROP", byIpset), "", []string{"create good hash:ip\nadd good 192.0.2.1\n", filter("DROP", "DROP", byIpset)}, driftNone},
		"an ipset read blindly":  {filter("DROP", "DROP", blindly), "", []string{"create good hash:net\nadd good 192.0.2.1\n", filter("DROP", "DROP", blindly)}, driftNone},
		"a map that has grown":   {withMap("10.0.0.1 : jump lan", nftSSH), "", []string{withMap("10.0.0.1 : jump lan, 10.0.0.2 : accept", nftSSH)}, driftNone},
		"a chain behind a map":   {withMap("10.0.0.1 : jump lan", nftSSH), "", []string{withMap("10.0.0.1 : jump lan", "accept")}, driftFound},
		"an unknown match":       {native, "", []string{table("inet t", "", nftSSH, "meta pkttype broadcast accept")}, driftUncertain},
	} {
		t.Run(name, func(t *testing.T) {
			var others []*ruleset.Ruleset
			if test.other != "" {
				others = append(others, rules(t, test.other))
			}
			got, err := newSides(rules(t, test.saved), others, rules(t, test.live...)).compare(t.Context(), engine.Options{})
			if err != nil || got.state != test.want {
				t.Errorf("got %s (%s, %v), want %s", got.state, got.message, err, test.want)
			}
		})
	}
}

func TestDriftOutOfBudget(t *testing.T) {
	saved := rules(t, table("inet t", "", "tcp dport 22 accept", "udp dport 53 accept"))
	live := rules(t, table("inet t", "", "ip saddr 10.0.0.1 drop", "tcp dport 20-30 accept", "udp dport 54 accept"))
	if got, err := newSides(saved, nil, live).compare(t.Context(), engine.Options{Budget: 1}); err != nil || got.state != driftUndecided {
		t.Errorf("got %s (%v)", got.state, err)
	}
}

func TestBansNeedNoNewComparison(t *testing.T) {
	digest := func(lines ...string) uint64 {
		live := filter("DROP", "DROP", append([]string{":f2b-sshd -", "-A INPUT -j f2b-sshd"}, lines...)...)
		return newSides(rules(t, filter("DROP", "DROP")), nil, rules(t, live)).digest()
	}
	if digest() != digest("-A f2b-sshd -s 192.0.2.1 -j DROP") || digest() == digest("-A INPUT -s 192.0.2.1 -j DROP") {
		t.Error("the digest must follow the admin's rules, and no others")
	}
}
