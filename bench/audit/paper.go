package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"time"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
	"example.com/mirage-agent/pkg/space"
)

// timePaper runs Algorithm 4 in a process of its own. Past the limit there is no measurement.
func timePaper(file string, limit time.Duration) (usage, error) {
	self, err := os.Executable()
	if err != nil {
		return usage{}, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	u, err := runInto(os.DevNull, exec.CommandContext(ctx, self, "-algorithm4", file))
	if ctx.Err() == context.DeadlineExceeded {
		err = nil
	}
	return u, err
}

// runPaper runs Algorithm 4 on a file that is one chain of exact rules.
func runPaper(file string) error {
	rs, err := parse.Files([]string{file}, parse.Options{})
	if err != nil {
		return err
	}
	var entries []engine.Entry
	for _, r := range rs.Tables[0].Chains[0].Rules {
		condition := space.Region{nil}
		for _, step := range r.Steps {
			match, exact := step.(ruleset.Match)
			if !exact {
				return fmt.Errorf("%s: Algorithm 4 knows only exact matches", r.Pos)
			}
			condition = condition.Intersect(match.Region)
		}
		entries = append(entries, engine.Entry{Condition: condition, Decision: r.Verdict.Kind.String()})
	}
	boxes := 0
	for _, e := range engine.CompleteDetection(entries) {
		boxes += len(e.Condition)
	}
	fmt.Println(boxes, "boxes")
	return nil
}
