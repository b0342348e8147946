package apply

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/mirage-agent/internal/apply"
	"example.com/mirage-agent/internal/lab"
)

// TestStalePlanIsMadeAgain brings the dead rule to life just before the commit.
func TestStalePlanIsMadeAgain(t *testing.T) {
	for _, step := range []apply.Step{apply.Planned, apply.BackedUp} {
		t.Run(string(step), func(t *testing.T) {
			eachBackend(t, func(t *testing.T, f *firewall) {
				handle := ""
				if f.native() {
					_, handle, _ = strings.Cut(f.Run("nft", "-a", "list", "ruleset"), `ssh" # handle `)
					handle, _, _ = strings.Cut(handle, "\n")
				}
				// The lock of its own is that of a program in a container.
				f.stepwise(0, step, "export XTABLES_LOCKFILE="+f.dir+"/lock; "+f.command(
					"replace rule inet filter INPUT handle "+handle+" tcp dport 443 accept; add rule inet filter INPUT tcp dport 80 accept",
					"-R INPUT 4 -p tcp --dport 443 -j ACCEPT && "+string(f.backend)+" -A INPUT -p tcp --dport 80 -j ACCEPT"), "apply")
				contains(t, f.listing(), "dead", "dport 443")
			})
		})
	}
}

// TestRacingEditor has another process bring a dead rule to life while an apply is under
// way. It takes the cover away in a transaction that fails if the rule is gone, so exactly
// one of the two may succeed.
func TestRacingEditor(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		random := rand.New(rand.NewPCG(4, 4))
		span, wins := 50*time.Millisecond, map[bool]int{}
		for round := range 200 {
			f.load(f.either(`flush ruleset; table ip t { chain INPUT { type filter hook input priority 0;
				ip saddr 10.1.0.0/16 drop; ip saddr 10.1.0.1 drop; ip saddr 10.2.0.1 drop; }; }`,
				"*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -s 10.1.0.0/16 -j DROP\n-A INPUT -s 10.1.0.1 -j DROP\n-A INPUT -s 10.2.0.1 -j DROP\nCOMMIT\n"))
			// The cover keeps its handle, and every position shifts. iptables-nft-restore does not
			// repeat a -C when it retries its commit, so the dead rule is also replaced by itself.
			uncover := f.either("replace rule ip t INPUT handle 3 ip saddr 10.1.0.1 drop\nreplace rule ip t INPUT handle 2 ip saddr 10.3.0.0/16 drop\ninsert rule ip t INPUT ip saddr 10.4.0.1 drop\n",
				"*filter\n-C INPUT -s 10.1.0.1 -j DROP\n-R INPUT 2 -s 10.1.0.1 -j DROP\n-R INPUT 1 -s 10.3.0.0/16 -j DROP\n-I INPUT -s 10.4.0.1 -j DROP\nCOMMIT\n")
			editor := strings.Fields(f.either("nft -f -", string(f.backend)+"-restore --noflush --wait"))

			cmd := exec.Command(lab.Agent(t), "--apply", "--state-dir", f.dir)
			var output strings.Builder
			cmd.Stdout, cmd.Stderr = &output, &output
			f.start(cmd)
			time.Sleep(time.Duration(random.Int64N(int64(span))))
			edited := f.Try(uncover, editor[0], editor[1:]...).Status == 0
			if err := cmd.Wait(); err != nil {
				t.Fatalf("round %d: %v\n%s", round, err, &output)
			}
			// The delay homes in on the moment of the commit.
			wins[edited]++
			span = map[bool]time.Duration{true: span * 11 / 10, false: span * 9 / 10}[edited] + time.Microsecond

			listing := f.listing()
			if edited {
				contains(t, listing, "10.4.0.1", "10.3.0.0/16", "10.1.0.1", "10.2.0.1")
			} else {
				contains(t, listing, "10.1.0.0/16", "10.2.0.1")
				lacks(t, listing, "10.1.0.1")
			}
		}
		if t.Logf("the editor came first %d times, and the apply %d times", wins[true], wins[false]); len(wins) < 2 {
			t.Error("there was no race")
		}
	})
}

func TestChurnElsewhereStarvesNothing(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		f.Run("nft", "add table ip busy; add chain ip busy c")
		set := f.either("inet filter banned", "ip busy banned")
		f.Run("nft", fmt.Sprintf("add set %s { type ipv4_addr; flags timeout; }", set))
		f.start(exec.Command("sh", "-c", fmt.Sprintf(`PATH=$PATH:/usr/sbin:/sbin; while :; do
			nft 'add element %s { 10.9.0.1 }; add rule ip busy c counter'
			nft 'delete element %[1]s { 10.9.0.1 }; flush chain ip busy c'
		done`, set)))
		for range 2 {
			contains(t, f.agent(0, "--apply"), "Applied")
			contains(t, f.agent(0, "rollback"), "Restored")
		}
	})
}
