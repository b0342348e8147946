package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// A choice is a flag that takes one of a few words.
type choice[T ~string] struct {
	value   *T
	allowed []string
}

// addChoice adds a flag whose default is the present *value.
func addChoice[T ~string](cmd *cobra.Command, value *T, name, usage string, allowed ...T) {
	c := choice[T]{value: value}
	for _, word := range allowed {
		c.allowed = append(c.allowed, string(word))
	}
	cmd.Flags().Var(c, name, usage)
	// This fails only for a flag that does not exist or has a completion already.
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(c.allowed, cobra.ShellCompDirectiveNoFileComp))
}

func (c choice[T]) String() string { return string(*c.value) }
func (c choice[T]) Type() string   { return strings.Join(c.allowed, "|") }

func (c choice[T]) Set(word string) error {
	if !slices.Contains(c.allowed, word) {
		return errors.New("want one of " + strings.Join(c.allowed, ", "))
	}
	*c.value = T(word)
	return nil
}

func addBudget(cmd *cobra.Command, budget *int) {
	cmd.Flags().Func("budget", "the `steps` that one question about a rule may take", func(text string) (err error) {
		if *budget, err = strconv.Atoi(text); err != nil || *budget < 1 {
			return errors.New("want a positive number")
		}
		return nil
	})
}

// noFileArgs refuses arguments, which are most often files that lack their -f.
func noFileArgs(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if _, err := os.Stat(args[0]); err != nil {
		if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
			return fmt.Errorf("unknown command %q: did you mean %s?", args[0], similar[0])
		}
	}
	return fmt.Errorf("unexpected argument %q: to read a file, use -f %s", args[0], args[0])
}
