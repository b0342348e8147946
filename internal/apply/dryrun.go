package apply

import (
	"context"
	"errors"
	"slices"

	"example.com/mirage-agent/internal/diff"
	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/pkg/emit"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// DryRun is what Apply would do now. It changes nothing.
func DryRun(ctx context.Context, opt Options) (*Result, error) {
	s, err := host.Open(ctx)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	for attempt := 1; ; attempt++ {
		p, _, err := planLive(ctx, s, opt)
		if err == nil {
			return p.describe(), nil
		}
		if !errors.Is(err, host.ErrStale) || attempt == planAttempts {
			return nil, err
		}
	}
}

// DryRunFiles is what Apply would do to a firewall that held rs. If rules are only
// deleted, and all from one file that was given, the diff is a patch for that file.
func DryRunFiles(ctx context.Context, rs *ruleset.Ruleset, given []string, opt Options) (*Result, error) {
	p, err := newPlan(ctx, rs, opt)
	if err != nil {
		return nil, err
	}
	result := p.describe()
	if p.empty() {
		return result, nil
	}
	file, ok := p.patchable(given)
	if !ok {
		result.Notes = append(result.Notes, "The diff shows tables, and is no patch. That takes --form pruned, "+
			"and one file of rules at a time that holds all the rules to delete.")
		return result, nil
	}

	// The text is proved too, and a rule that shares its line with one that is needed stays.
	cutting := opt.Emit
	cutting.Form, cutting.Syntax, cutting.Engine.Editable = engine.Pruned, file.Syntax, opt.editable
	cut, err := emit.Corrected(ctx, rs, cutting)
	if err != nil {
		return nil, err
	}
	result.Warnings = append(result.Warnings, cut.Warnings...)
	result.Changes = newDescriber(rs, cut.Report).deletions(rs, cut.Plan)
	gone := make([]bool, len(file.Text))
	for _, chain := range cut.Plan {
		for _, change := range chain.Changes {
			if change.Fate == engine.Deleted {
				for i := change.Rule.Start; i < change.Rule.End; i++ {
					gone[i] = true
				}
			}
		}
	}
	result.Diff = diff.Unified(file.Name, diff.Align(file.Text, cut.Text, func(start, end int) bool { return slices.Contains(gone[start:end], true) }))
	return result, nil
}

func (p *plan) patchable(given []string) (file ruleset.File, ok bool) {
	sets := 0
	for _, f := range slices.Backward(p.before.Files) {
		if f.Syntax == ruleset.SyntaxIpset {
			sets++
		} else {
			file = f
		}
	}
	if p.move != nil || len(given)-sets > 1 || file.Syntax == ruleset.SyntaxNft && p.form() != engine.Pruned {
		return file, false
	}
	for _, t := range p.Tables {
		for _, c := range t.Chains {
			if slices.ContainsFunc(c.Removed, func(r emit.Removal) bool { return r.Rule.Pos.Source != file.Name }) {
				return file, false
			}
		}
	}
	return file, true
}
