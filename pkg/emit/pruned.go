package emit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

// prunedNft cuts the rules out of the input if that is one nft file, and writes a
// script otherwise.
func (j *job) prunedNft(ctx context.Context) error {
	if file, ok := j.mainNftFile(); ok {
		err := j.acceptCut(ctx, file, j.input.Tables)
		if err == nil || ctx.Err() != nil {
			return err
		}
		j.warn(ruleset.Pos{Source: file.Name}, "written anew, since the rules cannot just be cut out: %v", err)
	}
	c, err := j.readScript(render(j.input, j.Plan, nil))
	if err != nil {
		return err
	}
	return c.accept(ctx)
}

// mainNftFile is the file that may have included all the others. A live listing is
// no script: loading it would add its rules once more.
func (j *job) mainNftFile() (ruleset.File, bool) {
	files := j.input.Files
	if len(files) == 0 || slices.ContainsFunc(files, func(f ruleset.File) bool { return f.Syntax != ruleset.SyntaxNft }) ||
		slices.ContainsFunc(j.input.Tables, live) {
		return ruleset.File{}, false
	}
	return files[0], true
}

func live(t *ruleset.Table) bool { return t.Pos.Line == 0 }

// acceptCut makes the result file without its deleted rules, if that is proved to
// equal tables.
func (j *job) acceptCut(ctx context.Context, file ruleset.File, tables []*ruleset.Table) error {
	var spans []span
	for _, t := range tables {
		for _, c := range t.Chains {
			for _, change := range j.Plan[c].Changes {
				switch rule := change.Rule; {
				case change.Fate != engine.Deleted:
				case rule.Pos.Source != file.Name:
					return fmt.Errorf("the rule at %s is in another file", rule.Pos)
				default:
					spans = append(spans, span{rule.Start, rule.End})
				}
			}
		}
	}
	return j.acceptText(ctx, file, cut(file.Text, spans), tables)
}

// acceptText makes text the result if, read in the place of file, it is proved to
// equal tables. The input's other tables stay as they are.
func (j *job) acceptText(ctx context.Context, file ruleset.File, text string, tables []*ruleset.Table) error {
	inputs := []parse.Input{{Name: file.Name, Data: []byte(text)}}
	if file.Syntax == ruleset.SyntaxIptables {
		inputs[0].Backend, inputs[0].Family = tables[0].Backend, tables[0].Family
	}
	for _, f := range j.input.Files {
		if f.Syntax == ruleset.SyntaxIpset && f.Name != file.Name {
			inputs = append(inputs, parse.Input{Name: f.Name, Data: []byte(f.Text)})
		}
	}
	parsed, err := j.readBack(inputs...)
	if err != nil {
		return err
	}
	if len(parsed.Tables) != len(tables) {
		return errors.New("the tables come from several files")
	}
	output := ruleset.Ruleset{Tables: slices.Clone(j.input.Tables)}
	for i, t := range tables {
		// Equal rules are not enough: a set or an unused chain may be missing.
		if !sameParts(t, parsed.Tables[i], j.Plan) {
			return fmt.Errorf("table %s would not be the input less its removable rules", t.Name)
		}
		output.Tables[slices.Index(j.input.Tables, t)] = parsed.Tables[i]
	}
	if err := j.prove(ctx, j.input, &output); err != nil {
		return err
	}
	j.Text = text
	return nil
}

// sameParts reports whether pruned has all of table but the deleted rules.
func sameParts(table, pruned *ruleset.Table, plan engine.Plan) bool {
	return table.Name == pruned.Name && slices.Equal(table.Declarations, pruned.Declarations) &&
		slices.EqualFunc(table.Chains, pruned.Chains, func(c, p *ruleset.Chain) bool {
			return slices.EqualFunc(keptRules(plan[c]), p.Rules, func(a, b *ruleset.Rule) bool {
				return a.Comment == b.Comment && a.Verdict.Kind == b.Verdict.Kind
			})
		})
}

func keptRules(plan *engine.ChainPlan) []*ruleset.Rule {
	var rules []*ruleset.Rule
	for _, change := range plan.Changes {
		if change.Fate != engine.Deleted {
			rules = append(rules, change.Rule)
		}
	}
	return rules
}
