package main

import (
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/apply"
	"example.com/mirage-agent/internal/report"
)

const (
	defaultStateDir = "/var/lib/mirage-agent"
	timerCommand    = "rollback-timer"
)

func addStateDir(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "state-dir", defaultStateDir, "the `folder` of the backups")
}

// newAgent also makes the process, and the tools that it runs, outlive their terminal.
func newAgent(stateDir string) *apply.Agent {
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	self, err := os.Executable()
	if err != nil {
		self = "/proc/self/exe"
	}
	return &apply.Agent{StateDir: stateDir, Timer: []string{self, timerCommand}}
}

func newConfirm() *cobra.Command {
	var stateDir string
	cmd := &cobra.Command{
		Use:   "confirm",
		Short: "Keep the apply that --confirm-within would roll back",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			note, err := newAgent(stateDir).Confirm(cmd.Context())
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), note)
			}
			return err
		},
	}
	addStateDir(cmd, &stateDir)
	return cmd
}

func newRollback() *cobra.Command {
	var (
		stateDir string
		force    bool
	)
	cmd := &cobra.Command{
		Use:   "rollback",
		Short: "Undo the last apply",
		Long: `Restore the chains that the last apply changed. What others have done since in other
chains, tables and sets stays. If they have changed the same chains, it stops.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			notes, err := newAgent(stateDir).Rollback(cmd.Context(), force)
			for _, note := range notes {
				fmt.Fprintln(cmd.OutOrStdout(), report.Escape(note))
			}
			return err
		},
	}
	addStateDir(cmd, &stateDir)
	cmd.Flags().BoolVar(&force, "force", false, "overwrite later changes to the same chains, and accept a backup from another boot or network namespace")
	return cmd
}

// newTimer is the process that --confirm-within starts.
func newTimer() *cobra.Command {
	return &cobra.Command{
		Use:    timerCommand + " STATE-DIR BACKUP",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			number, err := strconv.Atoi(args[1])
			if err != nil {
				return err
			}
			return newAgent(args[0]).Guard(cmd.Context(), number, cmd.OutOrStdout())
		},
	}
}
