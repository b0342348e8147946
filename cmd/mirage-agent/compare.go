package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/report"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

const liveSide = "live"

type compareFlags struct {
	source
	format string
	family ruleset.Family
}

func newCompare() *cobra.Command {
	flags := compareFlags{format: "text"}
	cmd := &cobra.Command{
		Use:   "compare OLD NEW",
		Short: "Show the traffic that two rulesets treat differently",
		Long: `Prove two rulesets equal, or show the traffic that is newly accepted and newly refused.

Each side is the word live, a file in either syntax, - for standard input, or several
files with commas between them.

Exit status: 0 equal, 1 different, 2 bad input or failure, 3 undecided.`,
		Example: `  mirage-agent compare rules.v4,rules.v6 nftables.conf
  git show main:rules.v4 | mirage-agent compare - rules.v4
  sudo mirage-agent compare live /etc/nftables.conf`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("compare takes OLD and NEW; join the files of one side with commas, as in rules.v4,rules.v6")
			}
			return nil
		},
		RunE: flags.run,
	}
	flags.addReadingFlags(cmd)
	addChoice(cmd, &flags.format, "format", "the format of the result", "text", "json")
	addChoice(cmd, &flags.family, "family", "compare only IPv4 or only IPv6 packets", ruleset.IP, ruleset.IP6)
	return cmd
}

func (f *compareFlags) run(cmd *cobra.Command, args []string) error {
	sides, err := f.loadSides(cmd, args)
	if err != nil {
		return err
	}
	showProgress(cmd)
	result, err := engine.CompareIn(cmd.Context(), f.family, sides[0], sides[1], f.engine)
	if err != nil && !errors.Is(err, engine.ErrUndecided) {
		return err
	}
	comparison := report.NewComparison(result, err == nil)
	for _, name := range redeclared(sides[0], sides[1]) {
		comparison.Doubt(name + " is declared otherwise or has moved, and what that changes is not modelled")
	}
	if f.family == "" && !comparison.Equal {
		comparison.Notes = append(comparison.Notes, coverageNotes(args, sides)...)
	}
	switch err := writeAnswer(cmd, comparison, f.format); {
	case err != nil || comparison.Equal:
		return err
	case comparison.Differs() && comparison.Complete:
		return exitStatus(exitFindings)
	}
	return exitStatus(exitUndecided)
}

func (f *compareFlags) loadSides(cmd *cobra.Command, args []string) (sides [2]*ruleset.Ruleset, err error) {
	files := [2][]string{filesOf(args[0]), filesOf(args[1])}
	switch all := slices.Concat(files[:]...); {
	case slices.Contains(files[0], "-") && slices.Contains(files[1], "-"):
		return sides, errors.New("only one side can be standard input")
	case slices.Contains(all, ""):
		return sides, errors.New("a file name is empty")
	case slices.Contains(all, liveSide):
		return sides, errors.New("live is a whole side; a file of that name is ./live")
	}
	for i := range sides {
		f.files = files[i]
		if sides[i], _, err = f.load(cmd); err != nil {
			return sides, err
		}
		report.WriteWarnings(cmd.ErrOrStderr(), sides[i].Warnings)
	}
	return sides, nil
}

// filesOf splits a side at its commas, unless they are part of a file's name.
func filesOf(side string) []string {
	if side == liveSide {
		return nil
	}
	if _, err := os.Stat(side); err == nil {
		return []string{side}
	}
	return strings.Split(side, ",")
}

var versionNames = map[ruleset.Family]string{ruleset.IP: "IPv4", ruleset.IP6: "IPv6"}

func otherVersion(family ruleset.Family) ruleset.Family {
	if family == ruleset.IP {
		return ruleset.IP6
	}
	return ruleset.IP
}

// covers reports whether a ruleset has a table for the packets of IP or IP6.
func covers(rs *ruleset.Ruleset, family ruleset.Family) bool {
	return slices.ContainsFunc(rs.Tables, func(t *ruleset.Table) bool { return t.Family == family || t.Family == ruleset.Inet })
}

func coverageNotes(names []string, sides [2]*ruleset.Ruleset) (notes []string) {
	for i, label := range []string{"old", "new"} {
		for _, family := range []ruleset.Family{ruleset.IP, ruleset.IP6} {
			if covers(sides[i], family) || !covers(sides[1-i], family) {
				continue
			}
			note := fmt.Sprintf("the %s side (%s) has no %s table, so it accepts all of %[3]s", label, names[i], versionNames[family])
			if names[i] != liveSide {
				note += "; add its " + versionNames[family] + " file after a comma"
			}
			if other := otherVersion(family); covers(sides[0], other) && covers(sides[1], other) {
				note += fmt.Sprintf("; --family %s compares %s alone", other, versionNames[other])
			}
			notes = append(notes, note)
		}
	}
	return notes
}

// An answer is the result of compare or trace.
type answer interface {
	WriteJSON(io.Writer) error
	WriteText(io.Writer, report.TextOptions) error
}

func writeAnswer(cmd *cobra.Command, a answer, format string) error {
	out := cmd.OutOrStdout()
	if format == "json" {
		return a.WriteJSON(out)
	}
	return a.WriteText(out, report.TextOptions{Color: wantsColor(out)})
}
