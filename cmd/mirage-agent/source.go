package main

import (
	"slices"

	"github.com/spf13/cobra"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// A source is the flags that say which ruleset to judge, and how hard to try.
type source struct {
	files, includeDirs []string
	engine             engine.Options
}

func (s *source) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVarP(&s.files, "file", "f", nil, "read this `file`, or - for standard input, not the live firewall (repeatable)")
	s.addReadingFlags(cmd)
}

// addReadingFlags is addFlags for a command that names its files otherwise.
func (s *source) addReadingFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVarP(&s.includeDirs, "include-dir", "I", nil, "look for nft includes in this `folder` (repeatable)")
	addBudget(cmd, &s.engine.Budget)
}

// load reads the ruleset, and gives the options to judge it with.
func (s *source) load(cmd *cobra.Command) (*ruleset.Ruleset, engine.Options, error) {
	opt := s.engine
	// Standard input may be the terminal, where someone is pasting rules.
	if !slices.Contains(s.files, "-") {
		opt.Progress = showProgress(cmd)
	}
	if len(s.files) > 0 {
		rs, err := s.readFiles(cmd)
		opt.Progress = showProgress(cmd)
		return rs, opt, err
	}
	snapshot, err := host.Read(cmd.Context())
	if err != nil {
		return nil, opt, err
	}
	opt.Interfaces = snapshot.Interfaces
	return snapshot.Ruleset, opt, nil
}

// readFiles returns on Ctrl-C even while a terminal or a pipe blocks the reading.
func (s *source) readFiles(cmd *cobra.Command) (*ruleset.Ruleset, error) {
	var (
		rs  *ruleset.Ruleset
		err error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		rs, err = parse.Files(s.files, parse.Options{IncludeDirs: s.includeDirs, Stdin: cmd.InOrStdin()})
	}()
	select {
	case <-done:
		return rs, err
	case <-cmd.Context().Done():
		return nil, cmd.Context().Err()
	}
}
