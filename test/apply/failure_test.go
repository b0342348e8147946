package apply

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/apply"
	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestKilledAtEachStep(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		f.agent(0, "--apply")
		after := f.listing()
		f.stepwise(killed, apply.Restored, die, "rollback")
		f.wantListing(before)
		contains(t, f.agent(0, "rollback"), "Nothing to do")
		for step, want := range map[apply.Step]string{
			apply.Planned: before, apply.Prepared: before, apply.BackedUp: before, apply.Committed: after, apply.Verified: after,
		} {
			f.stepwise(killed, step, die, "apply")
			f.wantListing(want)
			f.agent(0, "rollback")
			f.wantListing(before)
		}
	})
}

func TestTimerRunsBeforeTheCommit(t *testing.T) {
	for _, step := range []apply.Step{apply.Guarded, apply.Committed} {
		t.Run(string(step), func(t *testing.T) {
			eachBackend(t, func(t *testing.T, f *firewall) {
				before := f.listing()
				f.stepwise(killed, step, die, "apply", lab.Agent(t))
				f.awaitBackup("expired")
				f.wantListing(before)
			})
		})
	}
}

func TestNoTimerNoApply(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	before := f.listing()
	contains(t, f.stepwise(2, apply.Committed, die, "apply", "false"), "timer did not start")
	f.wantListing(before)
}

func TestKilledHalfwayThroughAMigration(t *testing.T) {
	for _, backend := range backends[1:] {
		t.Run(string(backend), func(t *testing.T) { killMigration(t, newFirewall(t, backend)) })
	}
}

func killMigration(t *testing.T, f *firewall) {
	f.load(plainDump)
	before := f.listing()
	wantBoth := func() {
		t.Helper()
		f.wantListing(before)
		contains(t, f.Run("nft", "list ruleset"), "mirage_filter", "policy drop")
	}
	f.stepwise(killed, apply.Committed, die, "migrate")
	wantBoth()
	f.agent(0, "rollback")
	lacks(t, f.Run("nft", "list ruleset"), "mirage_filter")

	f.agent(0, "--apply", "--migrate")
	f.stepwise(killed, apply.Restored, die, "rollback")
	wantBoth()
	f.agent(0, "rollback")
	f.wantListing(before)
	lacks(t, f.Run("nft", "list ruleset"), "mirage_filter")
}

func TestFullDisk(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before := f.listing()
		// The first apply finds the disk full, and so does the rollback of the second.
		const script = `dir=$2; mkdir $dir && mount -t tmpfs -o size=128k,mode=700 tmpfs $dir || exit
			fill() { cat /dev/zero >$dir/fill 2>/dev/null; }
			fill; "$1" --apply --state-dir $dir; echo "apply=$? $(ls $dir)"
			"$1" --dry-run >/dev/null; echo "changes=$?"
			rm $dir/fill; "$1" --apply --state-dir $dir || exit
			fill; "$1" rollback --state-dir $dir`
		output := f.check(f.Try("", "unshare", "--mount", "sh", "-c", script, "sh", lab.Agent(t), f.dir), 0)
		contains(t, output, "no backup, so nothing is changed", "no space left", "apply=2 fill\n", "changes=1", "Restored")
		f.wantListing(before)
	})
}

// withTool runs mirage-agent with a script in the place of a tool. In the script, $real
// is the tool and $n counts its calls from 1.
func (f *firewall) withTool(name, script string, args ...string) lab.Result {
	f.t.Helper()
	dir := f.t.TempDir()
	tool, _ := lab.Tool(name)
	for _, sibling := range []string{"iptables-nft", "iptables-legacy"} { // a save is looked for beside its command
		for _, suffix := range []string{"", "-save"} {
			if path, _ := lab.Tool(sibling + suffix); sibling+suffix != name {
				if err := os.Symlink(path, filepath.Join(dir, sibling+suffix)); err != nil {
					f.t.Fatal(err)
				}
			}
		}
	}
	// The file is not run itself: a parallel test's fork may still hold it open for writing.
	source := write(f.t, filepath.Join(dir, "source"), fmt.Sprintf("#!/bin/sh\nreal=%s; echo >>%s/calls; n=$(wc -l <%[2]s/calls)\n%s\nexec $real \"$@\"\n", tool, dir, script))
	f.Run("cp", source, filepath.Join(dir, name))
	return f.Try("", "env", append([]string{"PATH=" + dir + ":" + os.Getenv("PATH"), lab.Agent(f.t), "--state-dir", f.dir}, args...)...)
}

func TestEachCallOfAToolFails(t *testing.T) {
	eachBackend(t, func(t *testing.T, f *firewall) {
		before, restored := f.listing(), false
		tool := f.either("nft", string(f.backend)+"-save")
		for n := 1; ; n++ {
			r := f.withTool(tool, fmt.Sprintf("[ $n -ge %d ] && exit 1", n), "--apply")
			if r.Status == 0 {
				break
			}
			restored = restored || strings.Contains(f.check(r, 2), "the old rules are restored")
			f.wantListing(before)
		}
		if !restored {
			t.Error("no failure came after the commit")
		}
		contains(t, f.check(f.withTool(tool, "exit 1", "rollback"), 0), "Restored", "not proved")
		f.wantListing(before)
	})
}

func TestATableThatIptablesRefusesIsTakenBack(t *testing.T) {
	f := newFirewall(t, ruleset.IptablesNft)
	f.loadStandard()
	before := f.listing()
	r := f.withTool("iptables-nft", `case "$*" in *-S*) echo "table is incompatible" >&2; exit 1; esac`, "--apply")
	contains(t, f.check(r, 2), "iptables can no longer work on", "table is incompatible", "the old rules are restored")
	f.wantListing(before)
}

func TestWrongRulesAreTakenBack(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	before := f.listing()
	r := f.withTool("nft", `if [ "$1" = -f ]; then sed s/accept/drop/ | $real -f -; exit; fi`, "--apply")
	contains(t, f.check(r, 2), "accept becomes drop", "the old rules are restored")
	f.wantListing(before)
}

func TestHangUpAndClosedOutput(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	f.check(f.withTool("nft", "kill -HUP $PPID $$", "--apply"), 0)
	f.agent(0, "rollback")

	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	reader.Close()
	defer writer.Close()
	cmd := exec.Command(lab.Agent(t), "--apply", "--state-dir", f.dir)
	cmd.Stdout, cmd.Stderr = writer, writer
	f.start(cmd)
	if _ = cmd.Wait(); !cmd.ProcessState.Exited() {
		t.Error(cmd.ProcessState)
	}
	lacks(t, f.listing(), "dead")
}

func TestOneApplyAtATime(t *testing.T) {
	f := newFirewall(t, ruleset.Nftables)
	f.loadStandard()
	second := "%s --apply --state-dir %s 2>&1 | grep 'another apply'"
	f.stepwise(0, apply.Planned, fmt.Sprintf(second+" && "+second, lab.Agent(t), f.dir, lab.Agent(t), f.dir+"2"), "apply")
}
