package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/report"
)

func newExplain() *cobra.Command {
	var kinds []string
	for _, e := range report.Explanations() {
		kinds = append(kinds, string(e.Kind))
	}
	return &cobra.Command{
		Use:       "explain [KIND]",
		Short:     "Explain a kind of finding, or list the kinds",
		Args:      cobra.MaximumNArgs(1),
		ValidArgs: kinds,
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, e := range report.Explanations() {
				if len(args) == 0 {
					cmd.Printf("%-18s %s\n", e.Kind, e.Summary)
				} else if args[0] == string(e.Kind) {
					cmd.Print(e)
					return nil
				}
			}
			if len(args) > 0 {
				return fmt.Errorf("no kind of finding is called %q: want one of %s", args[0], strings.Join(kinds, ", "))
			}
			return nil
		},
	}
}
