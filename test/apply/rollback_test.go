package apply

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/mirage-agent/internal/apply"
	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestBansSurvive(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		ban := func(address string) string {
			return f.command("insert rule inet filter f2b-sshd ip saddr 10.8."+address+" drop", "-I f2b-sshd -s 10.8."+address+" -j DROP") + " && " +
				f.either("nft 'add element inet filter banned { 10.9."+address+" timeout 1h }'", "ipset add banned 10.9."+address)
		}
		f.stepwise(0, apply.Planned, ban("0.1"), "apply")
		f.Run("sh", "-c", ban("0.2"))
		lacks(t, f.agent(0, "rollback"), "not proved")
		bans := []string{"10.8.0.1", "10.8.0.2", "10.9.0.1", "10.9.0.2", "dead"}
		if f.backend != ruleset.IptablesLegacy { // there it would wait for the apply's lock
			f.stepwise(0, apply.Committed, ban("0.3"), "apply")
			f.agent(0, "rollback")
			bans = append(bans, "10.8.0.3", "10.9.0.3")
		}
		contains(t, f.listing()+f.Run("ipset", "save"), append(bans, f.either("timeout 1h", "banned"))...)
	})
}

func (f *firewall) banInInput() {
	f.t.Helper()
	f.edit("insert rule inet filter INPUT ip saddr 10.7.0.1 drop", "-I INPUT -s 10.7.0.1 -j DROP")
	f.edit("add rule inet filter INPUT udp dport 123 accept", "-A INPUT -p udp --dport 123 -j ACCEPT")
}

func TestRollbackStopsAtAChangedChain(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		f.agent(0, "--apply")
		f.banInInput()
		changed := f.listing()
		contains(t, f.agent(2, "rollback"), "chain INPUT", "--force")
		f.wantListing(changed)
		f.agent(0, "rollback", "--force")
		if f.backend == ruleset.IptablesLegacy { // its own edits reset a policy's counter
			lacks(t, changed, "[1:100]")
			before = strings.Replace(before, "[1:100]", "[0:0]", 1)
		}
		f.wantListing(before)
	})
}

func TestRollbackRevivesNoRule(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		f.load(f.either(`flush ruleset; table inet filter {
				chain web { udp dport 7 drop; tcp dport 80 accept; }
				chain INPUT { type filter hook input priority 0; policy drop; meta l4proto tcp jump web; udp dport 7 accept; }
			}`, "*filter\n:INPUT DROP [0:0]\n:web - [0:0]\n-A web -p udp --dport 7 -j DROP\n-A web -p tcp --dport 80 -j ACCEPT\n"+
			"-A INPUT -p tcp -j web\n-A INPUT -p udp --dport 7 -j ACCEPT\nCOMMIT\n"))
		contains(t, f.agent(0, "--apply", "--form", "pruned"), "unmatchable")
		f.edit("insert rule inet filter INPUT jump web", "-I INPUT -j web")
		contains(t, f.agent(2, "rollback"), "accept becomes drop", "--force")
	})
}

func TestRollbackBesideUnreadableRules(t *testing.T) {
	f := newFirewall(t, backends[0])
	const unreadable = "log ip6 nexthdr tcp tcp dport 22 drop"
	f.load("table ip6 t { chain u { " + unreadable + "; }; chain c { type filter hook input priority 0; " +
		"udp dport 1 accept; udp dport 1 drop; " + unreadable + "; jump u; }; }")
	before := f.listing()
	contains(t, f.agent(0, "--apply", "--form", "pruned"), "Applied")
	f.agent(0, "rollback")
	f.wantListing(before)
}

func TestRollbackNeedsADeletedSet(t *testing.T) {
	f := newFirewall(t, backends[0])
	const set = "add set inet t old { type ipv4_addr; }"
	f.load("add table inet t\n" + set + "\ntable inet t { chain c { type filter hook input priority 0; drop; ip saddr @old accept; }; }")
	before := f.listing()
	contains(t, f.agent(0, "--apply"), "Applied")
	f.Run("nft", "delete set inet t old")
	contains(t, f.agent(2, "rollback"), "deleted since the apply: declare it again")
	f.Run("nft", set)
	f.agent(0, "rollback")
	f.wantListing(before)
}

func TestRollbackMindsIpsetNumbers(t *testing.T) {
	for _, backend := range backends[1:] {
		f := newFirewall(t, backend)
		f.Run("ipset", "create", "first", "hash:ip")
		f.load("*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -p tcp -j DROP\n-A INPUT -p tcp -m set --match-set first src -j DROP\nCOMMIT\n")
		contains(t, f.agent(0, "--apply"), "Applied")
		f.Run("sh", "-c", "PATH=$PATH:/usr/sbin:/sbin; for i in 1 2 3 4 5; do ipset destroy first && break; sleep 1; done; ipset create second hash:ip")
		contains(t, f.agent(2, "rollback", "--force"), "ipset first")
		lacks(t, f.listing(), "second")
	}
}

func TestTimerOutlivesTheCommand(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		// The shell stands for a login whose whole process group is killed.
		login := exec.Command("sh", "-c", `"$@" >/dev/null && kill -HUP 0; kill -KILL 0`, "sh", lab.Agent(t), "--apply", "--confirm-within", "1s", "--state-dir", f.dir)
		f.start(login)
		if _ = login.Wait(); login.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGHUP {
			t.Fatalf("the apply failed: %v", login.ProcessState)
		}
		f.awaitBackup("expired")
		contains(t, read(t, filepath.Join(f.dir, "timer.log")), "Restored")
		f.wantListing(before)
		contains(t, f.agent(2, "confirm"), "too late")
	})
}

func TestTimerKeepsAddedRules(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		twin := newFirewall(t, f.backend)
		twin.loadStandard()
		twin.banInInput()
		f.agent(0, "--apply", "--confirm-within", "1h")
		f.banInInput()
		// A timer that is told to stop rolls back at once.
		if err := syscall.Kill(f.timer(), syscall.SIGTERM); err != nil {
			t.Fatal(err)
		}
		f.awaitBackup("expired")
		f.wantListing(twin.listing())
	})
}

// timer finds the process that this test's apply started.
func (f *firewall) timer() (pid int) {
	f.t.Helper()
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range paths {
		if args, _ := os.ReadFile(path); strings.Contains(string(args), "rollback-timer\x00"+f.dir+"\x00") {
			pid, _ = strconv.Atoi(strings.Split(path, "/")[2])
			return pid
		}
	}
	f.t.Fatal("no timer is running")
	return 0
}

func TestTimerLeavesARewrittenChain(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	f.stepwise(0, apply.Verified, f.command("flush chain inet filter INPUT", ""), "apply", lab.Agent(t))
	changed := f.listing()
	f.awaitBackup("stuck")
	f.wantListing(changed)
	contains(t, f.agent(2, "confirm"), "could not roll back")
}

func TestConfirm(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		contains(t, f.agent(2, "confirm"), "nothing to confirm")
		contains(t, f.agent(0, "--apply", "--confirm-within", "1h"), "ROLLED BACK at")
		timer, after := f.timer(), f.listing()
		contains(t, f.agent(2, "--apply"), "awaits confirmation")
		contains(t, f.agent(0, "confirm"), "Confirmed")
		for giveUp := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
			if args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", timer)); len(args) == 0 {
				break
			} else if time.Now().After(giveUp) {
				t.Fatal("the timer goes on")
			}
		}
		f.wantListing(after)
		f.agent(0, "rollback")
		f.wantListing(before)
	})
}

func TestBackupsAreBounded(t *testing.T) {
	f := newFirewall(t, ruleset.IptablesLegacy)
	for range 12 {
		f.load(plainDump)
		f.agent(0, "--apply")
	}
	if paths := f.backups("*"); len(paths) != 10 || !strings.Contains(paths[9], "000012") {
		t.Errorf("got %q", paths)
	}
}

func TestBackupOfAnotherPlace(t *testing.T) {
	f, other := newFirewall(t, ruleset.Nftables), newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	contains(t, f.agent(2, "rollback"), "no backup")
	f.agent(0, "--apply")
	other.dir = f.dir
	contains(t, other.agent(2, "rollback"), "another network namespace")

	path := f.backups("applied")[0]
	text := read(t, path)
	write(t, path, regexp.MustCompile(`"boot":"[^"]*"`).ReplaceAllString(text, `"boot":"earlier"`))
	contains(t, f.agent(2, "rollback"), "before the last reboot")
	write(t, path, `{"version":2,"tables":"of another type"}`)
	contains(t, f.agent(2, "rollback", "--force"), "format version 2")
	write(t, path, text[:len(text)/2])
	contains(t, f.agent(2, "rollback"), "damaged")
	if err := os.Chmod(f.dir, 0o777); err != nil {
		t.Fatal(err)
	}
	contains(t, f.agent(2, "rollback"), "other users can write")
}

// TestBackupFormatVersion1 restores from a file that must never be made anew.
func TestBackupFormatVersion1(t *testing.T) {
	if binary.NativeEndian.Uint16([]byte{1, 0}) != 1 || runtime.GOARCH == "386" {
		t.Skip("the backup holds rules as an amd64 kernel encodes them")
	}
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	legacy := &firewall{f.Lab, t, ruleset.IptablesLegacy, f.dir}
	legacy.load(plainDump)
	before, legacyBefore := f.listing(), legacy.listing()
	f.agent(0, "--apply", "--form", "pruned")
	write(t, f.backups("applied")[0], read(t, "../../testdata/backup/version1.json"))
	f.agent(0, "rollback", "--force")
	f.wantListing(before)
	legacy.wantListing(legacyBefore)
}
