// Package emit writes a ruleset without its faults, as an nft script or as
// iptables-save text. Whatever it returns has been parsed again and proved equal
// to its input.
package emit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// Options chooses what to write. The zero value is a disjoint nft script.
type Options struct {
	Form engine.Form
	// Syntax is SyntaxNft or, for the pruned form of iptables rules, SyntaxIptables.
	Syntax ruleset.Syntax
	// Strict makes it an error if a chain cannot be written in Form.
	Strict bool
	// IncludeDirs are those that the ruleset was parsed with. A pruned file keeps
	// its include lines, so the proof reads them again.
	IncludeDirs []string
	Engine      engine.Options
}

// Result is a corrected ruleset.
type Result struct {
	Text string
	// Warnings tells where Text is not all that was asked for.
	Warnings []ruleset.Warning
	// Report is the audit of the input, and Plan what became of each rule.
	Report *engine.Report
	Plan   engine.Plan
}

// Corrected audits rs, rewrites it and writes the result. A rule that cannot be
// written gives a *ruleset.Error. If the proof runs out of budget, the error wraps
// engine.ErrUndecided.
func Corrected(ctx context.Context, rs *ruleset.Ruleset, opt Options) (*Result, error) {
	opt.Form, opt.Syntax = cmp.Or(opt.Form, engine.Disjoint), cmp.Or(opt.Syntax, ruleset.SyntaxNft)
	switch {
	case opt.Syntax != ruleset.SyntaxNft && opt.Syntax != ruleset.SyntaxIptables:
		return nil, fmt.Errorf("unknown syntax %q: use nft or iptables", opt.Syntax)
	case opt.Syntax == ruleset.SyntaxIptables && opt.Form != engine.Pruned:
		return nil, errors.New("--syntax iptables needs --form pruned: the other forms are written for nft only")
	}
	j, err := begin(ctx, rs, opt)
	if err != nil {
		return nil, err
	}
	if j.Plan, err = engine.Rewrite(ctx, rs, j.Report, engine.RewriteOptions{Form: engine.Pruned}); err != nil {
		return nil, err
	}
	switch {
	case opt.Syntax == ruleset.SyntaxIptables:
		err = j.prunedIptables(ctx)
	case opt.Form == engine.Pruned:
		err = j.prunedNft(ctx)
	default:
		err = j.reshapedScript(ctx)
	}
	if err != nil {
		return nil, err
	}
	return &j.Result, nil
}

// job is one call of Corrected or Edits. Its Text is set only once it is proved.
type job struct {
	input *ruleset.Ruleset
	opt   Options
	Result
	// reshapes, if set, picks the chains that get the form.
	reshapes func(chain engine.Ref) bool
	// rendering is the latest one of Plan.
	rendering *rendering
	// setbacks is the chains that must stay pruned, and why.
	setbacks map[*ruleset.Chain]string
}

// begin audits the input.
func begin(ctx context.Context, rs *ruleset.Ruleset, opt Options) (*job, error) {
	if !slices.Contains([]engine.Form{engine.Disjoint, engine.Pruned, engine.Allow, engine.Deny}, opt.Form) {
		return nil, fmt.Errorf("unknown form %q: use disjoint, pruned, allow or deny", opt.Form)
	}
	report, err := engine.Audit(ctx, rs, opt.Engine)
	return &job{input: rs, opt: opt, Result: Result{Report: report}, reshapes: opt.Engine.Editable}, err
}

func (j *job) warn(pos ruleset.Pos, format string, args ...any) {
	j.Warnings = append(j.Warnings, ruleset.Warning{Pos: pos, Message: fmt.Sprintf(format, args...)})
}
