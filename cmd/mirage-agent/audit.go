package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
)

// thresholds holds the values of --fail-on. No finding is as severe as "never".
var thresholds = map[string]report.Severity{
	"note":    report.SeverityNote,
	"warning": report.SeverityWarning,
	"error":   report.SeverityError,
	"never":   report.SeverityError + 1,
}

type auditFlags struct {
	source
	format, failOn, baseline string
	notes                    bool
}

func newAudit(name string) *cobra.Command {
	cmd, _ := newAuditWithFlags(name)
	return cmd
}

func newAuditWithFlags(name string) (*cobra.Command, *auditFlags) {
	flags := auditFlags{format: "text", failOn: "warning"}
	cmd := &cobra.Command{
		Use:   name,
		Short: "Report the rules that never matter (the default command)",
		Args:  noFileArgs,
		RunE:  flags.run,
	}
	flags.addFlags(cmd)
	addChoice(cmd, &flags.format, "format", "the format of the report", "text", "json", "sarif", "html")
	addChoice(cmd, &flags.failOn, "fail-on", "the least severity that gives exit status 1", "error", "warning", "note", "never")
	cmd.Flags().BoolVar(&flags.notes, "notes", false, "show notes too, and the rules that are not modelled exactly")
	cmd.Flags().StringVar(&flags.baseline, "baseline", "", "fail only on findings that this earlier JSON `report` lacks")
	return cmd, &flags
}

func (f *auditFlags) run(cmd *cobra.Command, _ []string) error {
	var baseline report.Baseline
	if cmd.Flags().Changed("baseline") {
		var err error
		if baseline, err = readBaseline(f.baseline); err != nil {
			return err
		}
	}
	rs, opt, err := f.load(cmd)
	if err != nil {
		return err
	}
	report.WriteWarnings(cmd.ErrOrStderr(), rs.Warnings)
	result, err := engine.Audit(cmd.Context(), rs, opt)
	if err != nil {
		return err
	}
	audit := report.New(rs, result)
	baseline.Mark(audit)

	out, threshold := cmd.OutOrStdout(), thresholds[f.failOn]
	switch f.format {
	case "json":
		err = audit.WriteJSON(out)
	case "sarif":
		err = audit.WriteSARIF(out, report.SARIFOptions{Version: buildVersion(), Baseline: baseline})
	case "html":
		err = audit.WriteHTML(out, rs, buildVersion())
	default:
		// What fails the run is never hidden.
		err = audit.WriteText(out, report.TextOptions{Notes: f.notes || threshold == report.SeverityNote, Color: wantsColor(out)})
	}
	switch {
	case err != nil:
		return err
	case len(audit.Undecided) > 0:
		return exitStatus(exitUndecided)
	case audit.Fails(threshold):
		return exitStatus(exitFindings)
	}
	return nil
}

func readBaseline(path string) (report.Baseline, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("baseline: %w", err)
	}
	defer file.Close()
	baseline, err := report.ReadBaseline(file)
	if err != nil {
		return nil, fmt.Errorf("baseline %s: %w; --format json writes one", path, err)
	}
	return baseline, nil
}
