// Command mirage-agent finds the firewall rules that never matter, and writes the
// ruleset without them.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
)

// version is set by the linker in releases.
var version string

// The exit statuses.
const (
	exitClean     = 0
	exitFindings  = 1
	exitFailure   = 2
	exitUndecided = 3
)

// An exitStatus ends a command that has already said all there is to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal kills at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	progress := &meter{to: stderr}
	out := &output{to: stdout, first: progress.stop}
	root := newRoot()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil for os.Args
	root.SetIn(stdin)
	root.SetOut(out)
	root.SetErr(progress)
	err := root.ExecuteContext(ctx)
	progress.stop()

	var status exitStatus
	switch {
	case out.err != nil:
		err = fmt.Errorf("cannot write the result: %w", out.err)
	case err == nil:
		return exitClean
	case errors.As(err, &status):
		return int(status)
	case ctx.Err() != nil:
		err = errors.New("interrupted")
	}
	for line := range strings.SplitSeq("mirage-agent: "+err.Error(), "\n") {
		fmt.Fprintln(stderr, report.Escape(line))
	}
	if errors.Is(err, engine.ErrUndecided) {
		return exitUndecided
	}
	return exitFailure
}

func newRoot() *cobra.Command {
	root := newAuditOrApply("mirage-agent")
	root.Long = `Find the iptables and nftables rules that never matter: shadowed, unmatchable,
redundant or overridden. Without -f it audits the live firewall, and changes nothing.
--dry-run shows the correction, and --apply makes it.

Exit status: 0 clean, 1 findings or a dry run with changes, 2 bad input or failure, 3 some rule is undecided.`
	root.Example = `  sudo mirage-agent
  sudo mirage-agent --dry-run
  sudo mirage-agent --apply --confirm-within 60s
  mirage-agent -f /etc/nftables.conf
  sudo iptables-save | mirage-agent -f - --format json`
	root.Version = buildVersion()
	root.SetVersionTemplate("mirage-agent {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SuggestionsMinimumDistance = 2
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())
	})
	root.AddCommand(newAudit("audit"), newEmit(), newCompare(), newTrace(), newExplain())
	root.AddCommand(newWatch(), newManual())
	root.AddCommand(newConfirm(), newRollback(), newTimer())
	return root
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
