package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/apply"
	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
)

// applyFlags turns the audit command into a dry run or an apply.
type applyFlags struct {
	*auditFlags
	dryRun, apply bool
	opt           apply.Options
	stateDir      string
	within        time.Duration
}

func newAuditOrApply(name string) *cobra.Command {
	cmd, audit := newAuditWithFlags(name)
	f := &applyFlags{auditFlags: audit}
	f.opt.Emit.Form, cmd.RunE = engine.Disjoint, f.run
	flags := cmd.Flags()
	flags.BoolVar(&f.dryRun, "dry-run", false, "show what --apply would change, as a unified diff")
	flags.BoolVar(&f.apply, "apply", false, "correct the live firewall, after a proof and a backup")
	addChoice(cmd, &f.opt.Emit.Form, "form", "the shape to give native nft tables", engine.Disjoint, engine.Pruned, engine.Allow, engine.Deny)
	flags.BoolVar(&f.opt.Emit.Strict, "strict", false, "fail if a chain cannot be given that shape")
	flags.StringArrayVar(&f.opt.Tables, "table", nil, "change only the tables of this `name`, or \"FAMILY NAME\" (repeatable)")
	flags.StringArrayVar(&f.opt.Chains, "chain", nil, "change only the chains of this `name` (repeatable)")
	flags.BoolVar(&f.opt.Migrate, "migrate", false, "move the tables of iptables to nftables instead of pruning them")
	flags.DurationVar(&f.within, "confirm-within", 0, "roll back unless confirm is run within this `time`, such as 60s")
	addStateDir(cmd, &f.stateDir)
	return cmd
}

// check refuses flags that would be ignored.
func (f *applyFlags) check(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	if !f.dryRun && !f.apply {
		for _, name := range []string{"form", "strict", "table", "chain", "migrate", "confirm-within", "state-dir"} {
			if given(name) {
				return fmt.Errorf("--%s goes with --dry-run or --apply", name)
			}
		}
		return nil
	}
	auditOnly := []string{"fail-on", "notes", "baseline"}
	switch at := slices.IndexFunc(auditOnly, given); {
	case f.dryRun && f.apply:
		return errors.New("give --dry-run or --apply, not both")
	case f.apply && len(f.files) > 0:
		return errors.New("--apply changes the live firewall and takes no -f; to correct a file, use mirage-agent emit -f FILE")
	case at >= 0:
		return fmt.Errorf("--%s is for the audit, and has no bearing on --dry-run or --apply", auditOnly[at])
	case f.format == "sarif":
		return errors.New("--format sarif is for the audit")
	case f.format == "html" && f.apply:
		return errors.New("--format html is for the audit and --dry-run")
	case given("confirm-within") && f.within <= 0:
		return errors.New("--confirm-within needs a time above zero, such as 60s")
	}
	return nil
}

func (f *applyFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.check(cmd); err != nil {
		return err
	}
	if !f.dryRun && !f.apply {
		return f.auditFlags.run(cmd, args)
	}
	result, err := f.result(cmd)
	if err != nil {
		return err
	}
	// Nothing is written before this point, so a stalled terminal holds no lock.
	report.WriteWarnings(cmd.ErrOrStderr(), result.Warnings)
	switch out := cmd.OutOrStdout(); f.format {
	case "json":
		encoder := json.NewEncoder(out)
		encoder.SetEscapeHTML(false)
		err = encoder.Encode(result)
	case "html":
		err = result.WriteHTML(out, result.Before, buildVersion())
	default:
		err = result.WriteText(out, isTerminal(out), wantsColor(out))
	}
	switch {
	case err != nil:
		return err
	case len(result.Undecided) > 0:
		return exitStatus(exitUndecided)
	case f.dryRun && len(result.Changes) > 0:
		return exitStatus(exitFindings)
	}
	return nil
}

func (f *applyFlags) result(cmd *cobra.Command) (*apply.Result, error) {
	f.opt.Emit.Engine, f.opt.Emit.IncludeDirs = f.engine, f.includeDirs
	switch {
	case len(f.files) > 0:
		rs, err := f.readFiles(cmd)
		if err != nil {
			return nil, err
		}
		return apply.DryRunFiles(cmd.Context(), rs, f.files, f.opt)
	case f.dryRun:
		return apply.DryRun(cmd.Context(), f.opt)
	}
	result, err := newAgent(f.stateDir).Apply(cmd.Context(), f.opt, f.within)
	if err != nil || result.Backup == 0 {
		return result, err
	}
	where := ""
	if f.stateDir != defaultStateDir {
		where = " --state-dir " + f.stateDir
	}
	result.Notes = append(result.Notes, "To undo it: mirage-agent rollback"+where)
	if f.within > 0 {
		result.Notes = append(result.Notes, fmt.Sprintf("It will be ROLLED BACK at %s, unless you first run, best from a new connection: mirage-agent confirm%s",
			result.ConfirmBy.Format(time.TimeOnly+" MST"), where))
	}
	return result, nil
}
