package emit

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

const bystander = "table inet bystander {\n}\n"

// loadTwice loads a script beside another table, and returns what the kernel then holds.
func loadTwice(t *testing.T, l *lab.Lab, script string) string {
	t.Helper()
	l.Load(lab.Rules{Backend: ruleset.Nftables, Text: "flush ruleset\n" + bystander})
	var listings [2]string
	for i := range listings {
		l.Load(lab.Rules{Backend: ruleset.Nftables, Text: script})
		listings[i] = l.Run("nft", "list", "ruleset")
	}
	if listings[0] != listings[1] || !strings.HasPrefix(listings[1], bystander) {
		t.Errorf("first load:\n%s\nsecond load:\n%s", listings[0], listings[1])
	}
	return listings[1]
}

func TestCasesLoadTwice(t *testing.T) {
	l := lab.New(t)
	for _, input := range cases(t) {
		loadTwice(t, l, corrected(t, Options{}, input).Text)
	}
}

func TestCommentsStayText(t *testing.T) {
	l := lab.New(t)
	for _, text := range []string{
		`"; flush ruleset; #`, "$x {a}; b", "a\n}\n}\nflush ruleset\n", "a\rb\x00\x1b[2J", `ends in \`,
		"x" + strings.Repeat("é", 100),
	} {
		rs := read(t, parse.Input{Name: "a\nflush ruleset", Data: []byte(filter(allowLAN, "-A INPUT -s 10.0.0.1 -j DROP"))})
		chain := rs.Tables[0].Chain("INPUT")
		chain.Comment = text
		for _, rule := range chain.Rules {
			rule.Comment, rule.Remark, rule.Text = text, text, text
		}
		result, err := Corrected(t.Context(), rs, Options{})
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		listed := read(t, file(loadTwice(t, l, result.Text))).Tables[1].Chain("INPUT")
		if len(listed.Rules) != 1 || listed.Rules[0].Verdict.Kind != ruleset.Accept || listed.Rules[0].Comment == "" {
			t.Errorf("%q changed the rules:\n%s", text, result.Text)
		}
	}
}

func TestCommentThatNftCannotStoreSurvives(t *testing.T) {
	long := strings.Repeat("long ", 40) + "end"
	for written, text := range map[string]string{long: long, `say \"no\"`: `say "no"`} {
		got := corrected(t, Options{}, file(filter(`-A INPUT -s 10.0.0.1 -m comment --comment "`+written+`" -j ACCEPT`))).Text
		if !strings.Contains(got, "# comment: "+text+"\n") {
			t.Errorf("%q is lost in\n%s", text, got)
		}
	}
}

func TestChainsAreRenamed(t *testing.T) {
	names := []string{"reject", "_reject", "1st", "a;b", "a$b", "a_b", "é{", "log"}
	var declarations, rules []string
	for i, name := range names {
		declarations = append(declarations, ":"+name+" - [0:0]")
		rules = append(rules, "-A INPUT -p tcp --dport 2"+string(rune('0'+i))+" -j "+name, "-A "+name+" -j ACCEPT")
	}
	script := corrected(t, Options{Strict: true}, file(filter(append(declarations, rules...)...))).Text
	listing := loadTwice(t, lab.New(t), script)
	for _, name := range []string{"_reject_2", "_reject", "_1st", "a_b_2", "a_b_3", "a_b", "__", "_log"} {
		if !strings.Contains(listing, "jump "+name+"\n") {
			t.Errorf("no jump to %s in\n%s", name, listing)
		}
	}
}

func TestTablesGetDistinctNames(t *testing.T) {
	dump := func(backend ruleset.Backend) parse.Input {
		return parse.Input{Name: string(backend), Backend: backend, Family: ruleset.IP, Data: []byte(filter(allowLAN))}
	}
	script := corrected(t, Options{}, dump(ruleset.IptablesLegacy), dump(ruleset.IptablesNft), file("table ip mirage_filter {\n}\n")).Text
	listing := loadTwice(t, lab.New(t), script)
	for _, name := range []string{"mirage_filter", "mirage_filter_2", "mirage_filter_legacy"} {
		if !strings.Contains(listing, "table ip "+name+" {") {
			t.Errorf("no table %s in\n%s", name, listing)
		}
	}
}

// A file may be refused for a rule that nft cannot express, but no proof may fail.
func TestCorpus(t *testing.T) {
	var paths []string
	for _, pattern := range []string{"iptables/*", "nft/*.nft", "generated/*tables*-save", "generated/f*d-*.nft", "generated/*nftables.nft"} {
		more, _ := filepath.Glob(filepath.Join(lab.Corpus(t), pattern))
		paths = append(paths, more...)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			rs, err := parse.Files([]string{path}, parse.Options{})
			if err != nil {
				t.Skip(err)
			}
			options := []Options{pruned, {Form: engine.Disjoint}}
			if !native(rs.Tables[0]) {
				options = append([]Options{prunedIptables}, options...)
			}
			for _, opt := range options {
				result, err := Corrected(t.Context(), rs, opt)
				var refused *ruleset.Error
				switch {
				case errors.As(err, &refused) && opt.Syntax == "" && strings.Contains(refused.Cause, "no exact equal"):
					t.Log(err)
					return
				case err != nil:
					t.Errorf("%s %s: %v", opt.Form, opt.Syntax, err)
				default:
					for _, w := range result.Warnings {
						t.Logf("%s %s: line %d: %s", opt.Form, opt.Syntax, w.Pos.Line, w.Message)
					}
					if opt.Form == engine.Disjoint {
						loadIfInputLoads(t, rs, result.Text)
					}
				}
			}
		})
	}
}

// loadIfInputLoads spares nft files that need their own host's interfaces or users.
func loadIfInputLoads(t *testing.T, input *ruleset.Ruleset, script string) {
	l := lab.New(t)
	if native(input.Tables[0]) && l.TryLoad(lab.Rules{Backend: ruleset.Nftables, Text: input.Files[0].Text}) != nil {
		t.Log("not loaded, as the input does not load here")
		return
	}
	loadTwice(t, l, script)
}
