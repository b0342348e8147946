package watch

import (
	"fmt"
	"io"
	"net"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

func TestEachBackend(t *testing.T) {
	t.Parallel()
	for _, tool := range []string{"iptables-nft", "ip6tables-nft", "iptables-legacy", "ip6tables-legacy"} {
		t.Run(tool, func(t *testing.T) {
			t.Parallel()
			polled := strings.HasSuffix(tool, "legacy")
			d := start(t, lab.New(t), "--poll", map[bool]string{true: "50ms", false: "1h"}[polled])
			d.Feed(filter("-A INPUT -p tcp --dport 22 -j ACCEPT", "-A INPUT -p tcp --dport 23 -j REJECT"), tool+"-restore")
			d.await("the table", func(e event) bool { return e.Rules == 2 })
			// The table keeps its size and its number of rules.
			d.Run(tool, "-R", "INPUT", "2", "-p", "tcp", "--dport", "22", "-j", "REJECT")
			e := d.awaitNew("live", "shadowed", "--dport 22 -j REJECT")
			if e.New[0].Rule.Source != tool || !polled && (len(e.Processes) != 1 || e.Processes[0].Name != tool) {
				t.Errorf("wrong source or process: %s", e.line)
			}
			d.Run(tool, "-D", "INPUT", "1")
			d.awaitResolved("live", "shadowed", "--dport 22 -j REJECT")
			d.checkFresh("live")
		})
	}
}

func TestOnlyChangesAreLogged(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed(shadowing(22), "nft", "-f", "-")
	d := start(t, l)
	if !mentions(d.seen[0].New, "shadowed", "dport 22") {
		t.Errorf("the first audit lacks the old fault: %s", d.seen[0].line)
	}
	d.Run("nft", "insert rule inet t c udp dport 53 accept; add rule inet t c tcp dport 80 reject")
	e := d.awaitNew("live", "shadowed", "dport 80")
	if len(e.New) != 1 || len(e.Resolved) != 0 || len(e.Processes) != 1 || e.Processes[0].Name != "nft" || e.Processes[0].PID == 0 {
		t.Errorf("want one new finding, by nft: %s", e.line)
	}
	d.awaitMetric(`mirage_findings{source="live",kind="shadowed",severity="error"}`, 2)

	listing := d.Run("nft", "-a", "list", "ruleset")
	d.signal(syscall.SIGHUP)
	if e := d.awaitEvent("audit", "live"); len(e.New)+len(e.Resolved) != 0 || !slices.Contains(e.Triggers, "signal") {
		t.Errorf("want an audit for the signal, with no news: %s", e.line)
	}
	if after := d.Run("nft", "-a", "list", "ruleset"); after != listing || d.Run("cat", "/proc/net/ip_tables_names") != "" {
		t.Errorf("the daemon changed the firewall:\n%s", after)
	}
	d.checkFresh("live")
}

func TestIpset(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed("create trusted hash:net timeout 600 counters\nadd trusted 10.1.0.0/16\n", "ipset", "restore")
	l.Feed(filter("-A INPUT -m set --match-set trusted src -j ACCEPT", "-A INPUT -s 10.2.3.4 -j REJECT"), "iptables-nft-restore")
	d := start(t, l, "--poll", "50ms")
	// The set keeps its number of members.
	d.Feed("del trusted 10.1.0.0/16\nadd trusted 10.2.0.0/16\n", "ipset", "restore")
	d.awaitNew("live", "shadowed", "10.2.3.4")
	d.checkFresh("live")
}

func TestMemberThatTimesOut(t *testing.T) {
	t.Parallel()
	d := start(t, lab.New(t), "--poll", "50ms")
	d.Feed("add table inet t\nadd set inet t s { type ipv4_addr; flags timeout; elements = { 10.0.0.1 timeout 3s, 10.0.0.9 }; }\n"+
		nftTable("ip saddr @s accept", "ip saddr 10.0.0.1 reject"), "nft", "-f", "-")
	d.awaitNew("live", "shadowed", "10.0.0.1")
	d.awaitResolved("live", "shadowed", "10.0.0.1")
}

func TestLinks(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed(nftTable(`iifname "wan" accept`), "nft", "-f", "-")
	d := start(t, l)
	d.Run("ip", "link", "add", "wan", "type", "veth", "peer", "name", "peer")
	d.awaitResolved("live", "unknown-interface", "wan")
	d.Run("ip", "link", "set", "wan", "name", "other")
	d.awaitNew("live", "unknown-interface", "wan")
}

func TestUnchangedTablesAreReused(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed(shadowing(22)+"table inet out { chain c { type filter hook output priority 0; tcp dport 1-100 drop; }; }\n", "nft", "-f", "-")
	d := start(t, l)
	d.Run("nft", "add rule inet out c tcp dport 25 accept")
	if e := d.awaitNew("live", "shadowed", "dport 25"); e.Reused != 1 {
		t.Errorf("want one table reused: %s", e.line)
	}
	d.checkFresh("live")
}

func TestTablesThatAreTiedTogether(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed(nftTable("tcp dport 22 accept"), "nft", "-f", "-")
	d := start(t, l)
	d.Run("nft", "add table ip other; add table inet late; add chain inet late c { type filter hook input priority 10; }; add rule inet late c tcp dport 22 drop")
	d.awaitNew("live", "overridden", "dport 22 accept")
	d.checkFresh("live")
	d.Run("nft", "delete table inet late")
	d.awaitResolved("live", "overridden", "dport 22 accept")
	d.checkFresh("live")
}

// commits is a script for iptables-nft-restore that makes an even number of commits
// and leaves no rule behind.
func commits(n int) string {
	return strings.Repeat("*raw\n-A OUTPUT -d 192.0.2.1 -j DROP\nCOMMIT\n*raw\n-D OUTPUT 1\nCOMMIT\n", n/2)
}

func TestLargeCommitAndOverflow(t *testing.T) {
	t.Parallel()
	large := func(port int) string {
		return nftTable(append(distinct(20000, "ip saddr %s udp dport %d accept"), "tcp dport 1-1000 accept", fmt.Sprintf("tcp dport %d reject", port))...)
	}
	d := start(t, lab.New(t))
	d.Feed(large(22), "nft", "-f", "-")
	if e := d.awaitNew("live", "shadowed", "dport 22"); len(e.Processes) != 1 || d.count("events-lost", "") != 0 {
		t.Errorf("a large commit lost events or its author:\n%s", d.lastLines())
	}

	// Only a daemon that cannot read lets its sockets fill up.
	d.signal(syscall.SIGSTOP)
	d.Run("nft", "flush ruleset")
	for i := 0; !overflowed(d); i++ {
		if i == 100 {
			t.Fatal("the socket does not overflow")
		}
		d.Feed(commits(200), "iptables-nft-restore", "--noflush")
	}
	d.Feed(large(23), "nft", "-f", "-")
	d.signal(syscall.SIGCONT)
	d.awaitNew("live", "shadowed", "dport 23")
	d.awaitMetric(`mirage_subscription_errors_total{events="nftables"}`, 1)

	d.Run("nft", "add rule inet t c tcp dport 24 reject")
	d.awaitNew("live", "shadowed", "dport 24")
	if d.count("events-lost", "") != 1 {
		t.Errorf("want the overflow logged once:\n%s", d.lastLines())
	}
	d.checkFresh("live")
}

// overflowed reports whether the kernel has dropped a message for a netlink socket of the lab.
func overflowed(d *daemon) bool {
	const drops = 8
	for _, line := range strings.Split(strings.TrimSpace(d.Run("cat", "/proc/net/netlink")), "\n")[1:] {
		if strings.Fields(line)[drops] != "0" {
			return true
		}
	}
	return false
}

func TestLinkOverflow(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed(nftTable(`iifname "wan" accept`), "nft", "-f", "-")
	d := start(t, l)
	d.signal(syscall.SIGSTOP)
	for i := 0; !overflowed(d); i++ {
		if i == 100 {
			t.Fatal("the socket does not overflow")
		}
		d.Feed(strings.Repeat("link set lo mtu 2000\nlink set lo mtu 3000\n", 100), "ip", "-batch", "-")
	}
	d.Run("ip", "link", "add", "wan", "type", "veth", "peer", "name", "peer")
	d.signal(syscall.SIGCONT)
	d.awaitResolved("live", "unknown-interface", "wan")
	d.awaitMetric(`mirage_subscription_errors_total{events="link"}`, 1)
	d.Run("ip", "link", "delete", "wan")
	d.awaitNew("live", "unknown-interface", "wan")
}

// The gaps in the churn are shorter than the quiet that ends a burst.
func TestChurnDoesNotStarve(t *testing.T) {
	t.Parallel()
	const address = "172.16.$((i/256)).$((i%256))"
	for name, test := range map[string]struct{ rules, load, churn, fault string }{
		"members": {
			largeNft() + "add set inet t banned { type ipv4_addr; }\n", "nft -f -",
			"nft add element inet t banned { " + address + " }", "nft add rule inet t c tcp dport 22 reject",
		},
		"nft": {largeNft(), "nft -f -", "nft add rule inet t c ip saddr " + address + " reject", "nft add rule inet t c tcp dport 22 reject"},
		"iptables-nft": {
			largeIptables(), "iptables-nft-restore",
			"iptables-nft -A INPUT -s " + address + " -j REJECT", "iptables-nft -A INPUT -p tcp --dport 22 -j REJECT",
		},
		"iptables-legacy": {
			largeIptables(), "iptables-legacy-restore",
			"iptables-legacy -w -A INPUT -s " + address + " -j REJECT", "iptables-legacy -w -A INPUT -p tcp --dport 22 -j REJECT",
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			shell := func(script string) string { return "PATH=$PATH:/usr/sbin:/sbin; " + script }
			l.Feed(test.rules, "sh", "-c", shell(test.load))
			d := start(t, l, "--poll", "100ms")
			churn := exec.Command("sh", "-c", shell("i=0; while "+test.churn+"; do i=$((i+1)); sleep 0.04; done"))
			check(t, l.Start(churn))
			defer func() {
				check(t, churn.Process.Kill())
				if _ = churn.Wait(); churn.ProcessState.Exited() {
					t.Error("the churn ended early")
				}
			}()
			d.awaitEvent("audit", "live")
			d.Run("sh", "-c", shell(test.fault))
			if e := d.awaitNew("live", "shadowed", "dport 22"); len(d.findings["live"]) != 1 || d.count("warning", "live") > 0 {
				t.Errorf("the churn was misread: %s", e.line)
			}
		})
	}
}

func TestMetricsAreServed(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	l.Feed(nftTable("meta l4proto tcp accept", "tcp dport 22 reject"), "nft", "-f", "-")
	d := start(t, l, "--metrics-listen", "127.0.0.1:9797")
	d.awaitMetric(`mirage_rules{source="live"}`, 2)
	var conn net.Conn
	check(t, l.Do(func() (err error) {
		conn, err = net.DialTimeout("tcp", "127.0.0.1:9797", patience)
		return err
	}))
	defer conn.Close()
	fmt.Fprint(conn, "GET /metrics HTTP/1.0\r\n\r\n")
	reply, err := io.ReadAll(conn)
	check(t, err)
	for _, want := range []string{"HTTP/1.0 200", "text/plain; version=0.0.4", `mirage_findings{source="live",kind="shadowed",severity="error"} 1` + "\n"} {
		if !strings.Contains(string(reply), want) {
			t.Errorf("want %q in:\n%s", want, reply)
		}
	}
	if second := l.Try("", lab.Agent(t), "watch", "--metrics-listen", "127.0.0.1:9797"); second.Status != 2 || !strings.Contains(second.Stderr, "cannot serve metrics") {
		t.Errorf("on a port that is taken: %+v", second)
	}
}

func TestNothingListensUnasked(t *testing.T) {
	t.Parallel()
	d := start(t, lab.New(t))
	if sockets := d.Run("ss", "-Hlntu"); sockets != "" {
		t.Errorf("listening on %s", sockets)
	}
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	l, agent := lab.New(t), lab.Agent(t)
	for want, command := range map[string][]string{
		"standard input":       {agent, "watch", "-f", "-"},
		"--poll must be":       {agent, "watch", "--poll", "0s"},
		"would overwrite":      {agent, "watch", "-f", "a", "--metrics-file", "a"},
		"cannot write metrics": {agent, "watch", "--metrics-file", t.TempDir() + "/no/folder"},
		"needs root":           {"setpriv", "--bounding-set", "-net_admin", agent, "watch"},
	} {
		if got := l.Try("", command[0], command[1:]...); got.Status != 2 || !strings.Contains(got.Stderr, want) {
			t.Errorf("want %q and exit status 2, got %+v", want, got)
		}
	}
}
