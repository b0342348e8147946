package main

import (
	"io"
	"slices"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

type emitFlags struct {
	source
	opt emit.Options
}

func newEmit() *cobra.Command {
	flags := emitFlags{opt: emit.Options{Form: engine.Disjoint, Syntax: ruleset.SyntaxNft}}
	cmd := &cobra.Command{
		Use:   "emit",
		Short: "Print the corrected ruleset, proved equal to the original",
		Long: `Print the corrected ruleset, proved equal to the original. Nothing is loaded.

The pruned form is the original without its removable findings. The disjoint form
also rewrites each chain so that no packet matches two of its deciding rules,
and turns long chains into lookups.
The allow and deny forms give each base chain, through its jumps, as one flat list
of what it accepts or of what it refuses.
iptables syntax has the pruned form only, which is then the default.`,
		Example: `  mirage-agent emit -f rules.v4 > rules.nft
  mirage-agent emit -f rules.v4 --syntax iptables > rules.v4.new`,
		Args: noFileArgs,
		RunE: flags.run,
	}
	flags.addFlags(cmd)
	addChoice(cmd, &flags.opt.Form, "form", "the shape of the result", engine.Disjoint, engine.Pruned, engine.Allow, engine.Deny)
	addChoice(cmd, &flags.opt.Syntax, "syntax", "the language of the result", ruleset.SyntaxNft, ruleset.SyntaxIptables)
	cmd.Flags().BoolVar(&flags.opt.Strict, "strict", false, "fail if a chain cannot be given the form")
	return cmd
}

func (f *emitFlags) run(cmd *cobra.Command, _ []string) error {
	rs, engineOpt, err := f.load(cmd)
	if err != nil {
		return err
	}
	report.WriteWarnings(cmd.ErrOrStderr(), rs.Warnings)
	opt := f.opt
	opt.Engine, opt.IncludeDirs = engineOpt, f.includeDirs
	if opt.Syntax == ruleset.SyntaxIptables && !cmd.Flags().Changed("form") {
		opt.Form = engine.Pruned
	}
	result, err := emit.Corrected(cmd.Context(), rs, opt)
	if err != nil {
		return err
	}
	report.WriteWarnings(cmd.ErrOrStderr(), slices.Concat(result.Warnings, report.UndecidedWarnings(result.Report)))
	if _, err := io.WriteString(cmd.OutOrStdout(), result.Text); err != nil {
		return err
	}
	if len(result.Report.Undecided) > 0 {
		return exitStatus(exitUndecided)
	}
	return nil
}
