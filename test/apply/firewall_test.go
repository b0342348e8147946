package apply

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/apply"
	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

// TestMain also serves as a mirage-agent that runs a shell command after one step:
// "stepwise STEP COMMAND STATE-DIR apply|migrate|rollback [TIMER-BINARY]".
func TestMain(m *testing.M) {
	if len(os.Args) < 6 || os.Args[1] != "stepwise" {
		os.Exit(m.Run())
	}
	done := false
	agent := &apply.Agent{StateDir: os.Args[4], Passed: func(step apply.Step) {
		if done || string(step) != os.Args[2] {
			return
		}
		done = true
		if output, err := exec.Command("sh", "-c", os.Args[3]).CombinedOutput(); err != nil {
			panic(fmt.Sprintf("%v: %s", err, output))
		}
	}}
	var within time.Duration
	if len(os.Args) > 6 {
		agent.Timer, within = []string{os.Args[6], "rollback-timer"}, time.Second
	}
	var err error
	if os.Args[5] == "rollback" {
		_, err = agent.Rollback(context.Background(), false)
	} else {
		_, err = agent.Apply(context.Background(), apply.Options{Migrate: os.Args[5] == "migrate"}, within)
	}
	if err != nil || !done {
		fmt.Fprintln(os.Stderr, "step reached:", done, "error:", err)
		os.Exit(2)
	}
}

const (
	die    = "kill -KILL $PPID"
	killed = -1
)

var backends = []ruleset.Backend{ruleset.Nftables, ruleset.IptablesNft, ruleset.IptablesLegacy}

// firewall is a lab with a folder for backups.
type firewall struct {
	*lab.Lab
	t       *testing.T
	backend ruleset.Backend
	dir     string
}

func newFirewall(t *testing.T, backend ruleset.Backend) *firewall {
	t.Helper()
	return &firewall{lab.New(t), t, backend, filepath.Join(t.TempDir(), "state")}
}

// eachBackend runs a test on the standard rules.
func eachBackend(t *testing.T, test func(t *testing.T, f *firewall)) {
	t.Helper()
	for _, backend := range backends {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			f := newFirewall(t, backend)
			f.loadStandard()
			test(t, f)
		})
	}
}

// Both standard rulesets have a dead rule for port 80, and a chain and a set for bans.
const (
	standardNft = `table inet filter {
	set banned { type ipv4_addr; flags timeout; }
	chain f2b-sshd {
	}
	chain INPUT {
		type filter hook input priority 0; policy drop;
		ip saddr @banned drop
		jump f2b-sshd
		ip saddr 10.1.0.0/16 tcp dport 22 counter packets 3 bytes 300 drop
		tcp dport { 22, 80, 443 } counter packets 5 bytes 500 accept comment "web; and ssh"
		ip saddr { 10.2.0.1, 10.3.0.0/24 } tcp dport 80 counter packets 7 bytes 700 drop comment "dead"
		udp dport 53 counter packets 9 bytes 900 accept
	}
}
table ip other {
	chain out {
		type filter hook output priority 0;
		udp dport 9 drop
	}
}
`
	standardDump = `*filter
:INPUT DROP [1:100]
:f2b-sshd - [0:0]
-A INPUT -m set --match-set banned src -j DROP
-A INPUT -j f2b-sshd
[3:300] -A INPUT -s 10.1.0.0/16 -p tcp --dport 22 -j DROP
[5:500] -A INPUT -p tcp -m multiport --dports 22,80,443 -m comment --comment "web; and ssh" -j ACCEPT
[7:700] -A INPUT -s 10.2.0.1 -p tcp --dport 80 -m comment --comment dead -j DROP
[9:900] -A INPUT -p udp --dport 53 -j ACCEPT
-A f2b-sshd -j RETURN
COMMIT
`
)

func (f *firewall) native() bool { return f.backend == ruleset.Nftables }

// either picks what goes with the backend.
func (f *firewall) either(nft, iptables string) string {
	if f.native() {
		return nft
	}
	return iptables
}

func (f *firewall) load(text string) {
	f.t.Helper()
	if f.native() {
		f.Feed(text, "nft", "-f", "-")
	} else {
		f.Feed(text, string(f.backend)+"-restore", "-c")
	}
}

func (f *firewall) loadStandard() {
	f.t.Helper()
	f.Run("ipset", "-exist", "create", "banned", "hash:ip")
	f.load(f.either(standardNft, standardDump))
}

// command is a shell command that edits the firewall.
func (f *firewall) command(nft, iptables string) string {
	return "PATH=$PATH:/usr/sbin:/sbin; " + f.either("nft '"+nft+"'", string(f.backend)+" -w "+iptables)
}

func (f *firewall) edit(nft, iptables string) {
	f.t.Helper()
	f.Run("sh", "-c", f.command(nft, iptables))
}

var saveRemark = regexp.MustCompile(`(?m)^# (Generated|Completed|Warning).*\n`)

// listing includes the counters.
func (f *firewall) listing() string {
	f.t.Helper()
	if f.native() {
		return f.Run("nft", "list", "ruleset")
	}
	return saveRemark.ReplaceAllString(f.Run(string(f.backend)+"-save", "-c"), "")
}

func (f *firewall) wantListing(want string) {
	f.t.Helper()
	if diff := cmp.Diff(want, f.listing()); diff != "" {
		f.t.Fatalf("the listing differs:\n%s", diff)
	}
}

func (f *firewall) check(r lab.Result, status int, what ...string) string {
	f.t.Helper()
	if r.Status != status {
		f.t.Fatalf("%q: exit status %d, want %d\n%s%s", what, r.Status, status, r.Stdout, r.Stderr)
	}
	return r.Stdout + r.Stderr
}

func (f *firewall) try(args ...string) lab.Result {
	f.t.Helper()
	return f.Try("", lab.Agent(f.t), append(args, "--state-dir", f.dir)...)
}

// agent runs mirage-agent, and returns all that it wrote.
func (f *firewall) agent(status int, args ...string) string {
	f.t.Helper()
	return f.check(f.try(args...), status, args...)
}

func (f *firewall) stepwise(status int, step apply.Step, command string, args ...string) string {
	f.t.Helper()
	self, err := os.Executable()
	if err != nil {
		f.t.Fatal(err)
	}
	return f.check(f.Try("", self, append([]string{"stepwise", string(step), command, f.dir}, args...)...), status, string(step), command)
}

// start runs a process in its own group until the test ends.
func (f *firewall) start(cmd *exec.Cmd) {
	f.t.Helper()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := f.Start(cmd); err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() {
		if cmd.ProcessState == nil {
			_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
			_ = cmd.Wait()
		}
	})
}

func (f *firewall) backups(state string) []string {
	paths, _ := filepath.Glob(filepath.Join(f.dir, "backup-*."+state+".json"))
	return paths
}

func (f *firewall) awaitBackup(state string) {
	f.t.Helper()
	for giveUp := time.Now().Add(time.Minute); len(f.backups(state)) == 0; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(giveUp) {
			log, _ := os.ReadFile(filepath.Join(f.dir, "timer.log"))
			f.t.Fatalf("no backup became %s: %s", state, log)
		}
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is not in:\n%s", part, text)
		}
	}
}

func lacks(t *testing.T, text, part string) {
	t.Helper()
	if strings.Contains(text, part) {
		t.Fatalf("%q is in:\n%s", part, text)
	}
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
