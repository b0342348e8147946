package watch

import (
	"strings"
	"testing"
)

// checkService takes the package and its unit through their whole life.
func checkService(t *testing.T, m *machine) {
	const (
		log     = "journalctl -u mirage-agent -o cat "
		metrics = "/var/lib/prometheus/node-exporter/mirage.prom"
	)
	property := func(name string) string { return "systemctl show mirage-agent --value -p " + name }
	expect := func(script, want string) {
		t.Helper()
		if got := strings.TrimSpace(m.run(script)); got != want {
			t.Errorf("%s gives %q, want %q", script, got, want)
		}
	}

	m.run("dpkg --install /package.deb")
	expect(property("ActiveState"), "inactive")
	expect("systemd-analyze verify --man=no mirage-agent.service 2>&1", "")
	security := m.run("systemd-analyze security --offline=true --threshold=25 mirage-agent.service")
	t.Log(security[strings.LastIndex(security, "Overall"):])

	m.feed(shadowing(21), "nft -f -")
	m.feed(filter("-A INPUT -p tcp -j ACCEPT", "-A INPUT -p tcp --dport 22 -j REJECT"), "iptables-nft-restore")
	m.run("ipset create good hash:net; ipset add good 10.0.0.0/8")
	m.feed(filter("-A INPUT -m set --match-set good src -j ACCEPT", "-A INPUT -s 10.0.0.1 -j REJECT"), "iptables-legacy-restore")
	m.feed(nftTable("tcp dport 9 accept"), "sed 's/inet t/inet never_loaded/' > /etc/nftables.conf")
	m.run(`mkdir /etc/sysconfig; echo '# Nothing yet' > /etc/sysconfig/nftables.conf`)
	m.run(`echo 'MIRAGE_OPTIONS="--poll 100ms --metrics-listen 127.0.0.1:9797 --metrics-file ` + metrics + `"' > /etc/default/mirage-agent`)
	m.run("systemctl enable --now mirage-agent")
	if status := m.run(property("StatusText")); !strings.HasPrefix(status, "live: rules 6, errors ") {
		t.Errorf("status when ready: %s", status)
	}
	expect("grep CapEff /proc/$("+property("MainPID")+")/status", "CapEff:\t0000000000003000")
	for _, backend := range []string{"nft", "iptables-nft", "iptables-legacy"} {
		m.await(log+"-p err", `event=new source=live severity=error kind=shadowed at="`+backend+" ")
	}
	m.await(log+"-p info..info", "event=drift source=/etc/nftables.conf state=unused")

	// Events and polls reach it in its sandbox.
	m.run("nft add rule inet t c tcp dport 23 reject")
	m.await(log+"| grep -o 'dport 23.* by=nft'", "dport 23")
	m.run("ip6tables-legacy -A OUTPUT -j ACCEPT")
	m.await("cat "+metrics, `mirage_rules{source="live"} 8`)

	// A usual file comes into use, and another appears and goes.
	m.run("touch /etc/systemd/system/multi-user.target.wants/nftables.service; systemctl reload mirage-agent")
	m.await(log+"-p warning..warning", "event=drift source=/etc/nftables.conf state=drift")
	m.await(log, "event=audit source=live new=0 resolved=0")
	m.feed(filter("-A INPUT -j ACCEPT", "-A INPUT -j REJECT"), "mkdir /etc/iptables; cat > /etc/iptables/rules.v4")
	m.await(log, "event=new source=/etc/iptables/rules.v4 severity=error")
	m.run("rm /etc/iptables/rules.v4")
	m.await(log, "event=resolved source=/etc/iptables/rules.v4")
	expect(log+"| grep -c event=error || true", "0")
	expect(property("NRestarts"), "0")

	m.run("systemctl stop mirage-agent")
	expect(property("Result"), "success")

	// The watchdog is fed while the daemon is idle, and bites when it stands still.
	m.run(`cd /etc/systemd/system; mkdir mirage-agent.service.d
		printf '[Service]\nWatchdogSec=5s\nWatchdogSignal=SIGKILL\nRestartSec=0\n' > mirage-agent.service.d/quick.conf
		echo > /etc/default/mirage-agent; systemctl daemon-reload; systemctl start mirage-agent`)
	for range 2 {
		fed := property("WatchdogTimestampMonotonic")
		m.await("test $("+fed+") -gt "+strings.TrimSpace(m.run(fed))+" && echo fed", "fed")
	}
	m.run("kill -STOP $(" + property("MainPID") + ")")
	m.await(log, "mirage-agent.service: Watchdog timeout")
	m.await(property("NRestarts"), "1")
	m.await(property("ActiveState"), "active")

	m.run("dpkg --remove mirage-agent; test ! -L /etc/systemd/system/multi-user.target.wants/mirage-agent.service")
	expect(property("ActiveState"), "inactive")
}
