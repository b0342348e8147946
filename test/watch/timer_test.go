package watch

import "testing"

// checkTimer ends a login's whole cgroup, as logind may, while an apply awaits confirmation.
func checkTimer(t *testing.T, m *machine) {
	m.run("dpkg --install /package.deb")
	m.feed(shadowing(22), "nft -f -")
	before := m.run("nft list ruleset")
	m.run("systemd-run --scope --unit login sh -c 'mirage-agent --apply --confirm-within 1h && (sleep 600 >/dev/null 2>&1 &)'")
	m.run("systemctl kill --signal KILL login.scope")
	m.await("systemctl is-active login.scope", "inactive")
	if m.run("nft list ruleset") == before {
		t.Fatal("nothing is applied")
	}
	m.run(`systemctl stop $(systemctl list-units --plain --type scope | awk '/rollback timer/ { print $1 }')`)
	if after := m.run("nft list ruleset"); after != before {
		t.Errorf("the timer left\n%swant\n%s", after, before)
	}
}
