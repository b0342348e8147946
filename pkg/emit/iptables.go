package emit

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"example.com/mirage-agent/internal/spell"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

// prunedIptables cuts the rules out of the input if that is one dump, and writes a
// dump otherwise.
func (j *job) prunedIptables(ctx context.Context) error {
	tables, err := j.iptablesTables()
	if err != nil {
		return err
	}
	j.keepSharedLines(tables)
	source := tables[0].Pos.Source
	at := slices.IndexFunc(j.input.Files, func(f ruleset.File) bool { return f.Name == source })
	if at >= 0 {
		if err = j.acceptCut(ctx, j.input.Files[at], tables); err == nil || ctx.Err() != nil {
			return err
		}
		j.warn(ruleset.Pos{Source: source}, "written anew, since the rules cannot just be cut out: %v", err)
	}
	return j.acceptText(ctx, ruleset.File{Name: source, Syntax: ruleset.SyntaxIptables}, dump(tables, j.Plan), tables)
}

// iptablesTables is the tables to write. One dump serves one IP version and one
// backend: iptables-restore would load a second filter table over the first.
func (j *job) iptablesTables() ([]*ruleset.Table, error) {
	var all []*ruleset.Table
	for _, t := range j.input.Tables {
		switch {
		case !native(t):
			all = append(all, t)
		case live(t):
			j.warn(t.Pos, "table %s %s is left out: it is not one of iptables", t.Family, t.Name)
		default:
			return nil, &ruleset.Error{Pos: t.Pos, Cause: "--syntax iptables needs iptables rules, and these are nft's"}
		}
	}
	if len(all) == 0 {
		return nil, errors.New("--syntax iptables needs iptables rules, and there are none")
	}
	first := all[max(0, slices.IndexFunc(all, func(t *ruleset.Table) bool { return !idle(t) }))]
	var tables []*ruleset.Table
	for _, t := range all {
		switch {
		case t.Family == first.Family && t.Backend == first.Backend:
			tables = append(tables, t)
		case !idle(t):
			return nil, fmt.Errorf("one iptables dump cannot hold the rules of both %s (%s) and %s (%s): give one at a time, "+
				"as in: iptables-save | mirage-agent emit -f - --form pruned --syntax iptables",
				first.Pos.Source, first.Family, t.Pos.Source, t.Family)
		}
	}
	return tables, nil
}

// command identifies the line that a rule came from. "-s a,b" makes several rules of one.
type command struct {
	source string
	start  int
}

func commandOf(rule *ruleset.Rule) command { return command{rule.Pos.Source, rule.Start} }

// keepSharedLines takes back the deletions that share their line with a rule that
// stays, and then those that need them.
func (j *job) keepSharedLines(tables []*ruleset.Table) {
	stays := map[command]bool{}
	var deleted []*engine.Change
	for _, t := range tables {
		for _, c := range t.Chains {
			for i, change := range j.Plan[c].Changes {
				if change.Fate == engine.Deleted {
					deleted = append(deleted, &j.Plan[c].Changes[i])
				} else {
					stays[commandOf(change.Rule)] = true
				}
			}
		}
	}
	needed := func(ref engine.Ref) bool { return ref.Rule != nil && stays[commandOf(ref.Rule)] }
	for again := true; again; {
		again = false
		for _, change := range deleted {
			switch rule := change.Rule; {
			case change.Fate != engine.Deleted:
				continue
			case stays[commandOf(rule)]:
				j.warn(rule.Pos, "a %s rule stays, since its line also makes a rule that is needed", change.Finding.Kind)
			case slices.ContainsFunc(change.Finding.Needs, needed):
				j.warn(rule.Pos, "a %s rule stays, since it can only go with a line that stays", change.Finding.Kind)
			default:
				continue
			}
			*change = engine.Change{Rule: change.Rule, Fate: engine.Kept}
			stays[commandOf(change.Rule)], again = true, true
		}
	}
}

// dump writes tables as iptables-save does, with each rule as it was written.
func dump(tables []*ruleset.Table, plan engine.Plan) string {
	var b strings.Builder
	for _, t := range tables {
		fmt.Fprintf(&b, "*%s\n", t.Name)
		for _, c := range t.Chains {
			policy := "-"
			if c.Base != nil && !c.Base.PolicyUnknown {
				policy = strings.ToUpper(c.Base.Policy.String())
			}
			fmt.Fprintf(&b, ":%s %s [0:0]\n", c.Name, policy)
		}
		for _, c := range t.Chains {
			remarked := map[command]bool{}
			for _, rule := range keptRules(plan[c]) {
				if rule.Remark != "" && !remarked[commandOf(rule)] {
					remarked[commandOf(rule)] = true
					fmt.Fprintln(&b, strings.Join(spell.Remark(rule.Remark), "\n"))
				}
				fmt.Fprintln(&b, strings.TrimSpace("-A "+c.Name+ruleOptions(rule.Text)))
			}
		}
		b.WriteString("COMMIT\n")
	}
	return b.String()
}

var (
	// shellWord is a word of a rule with the space before it.
	shellWord = regexp.MustCompile(`(?:\s|\\\r?\n)*((?:"(?:\\.|[^"\\])*"|'[^']*'|\\[^\r\n]|[^\s\\])+)`)
	number    = regexp.MustCompile(`^[0-9]+$`)
)

// ruleOptions is the matches and target of a rule, each after a space, without the
// words that say where the rule goes.
func ruleOptions(text string) string {
	var words []string
	for _, match := range shellWord.FindAllStringSubmatch(text, -1) {
		words = append(words, match[1])
	}
	// Counters or the name of the program may come first.
	for len(words) > 0 && words[0] != "!" && words[0][0] != '-' {
		words = words[1:]
	}
	var options strings.Builder
	for i := 0; i < len(words); i++ {
		switch words[i] {
		case "-t", "--table", "-A", "--append":
			i++
		case "-I", "--insert", "-R", "--replace":
			if i++; i+1 < len(words) && number.MatchString(words[i+1]) {
				i++
			}
		case "--comment", "--log-prefix", "--nflog-prefix", "--string":
			// Their text may look like an option.
			options.WriteString(" " + strings.Join(words[i:min(i+2, len(words))], " "))
			i++
		default:
			options.WriteString(" " + words[i])
		}
	}
	return options.String()
}
