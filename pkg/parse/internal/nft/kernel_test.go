package nft

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestRulesListBack(t *testing.T) {
	l := lab.New(t)
	for _, c := range ruleCases(t) {
		if !c.loads {
			continue
		}
		if result := l.Try("flush ruleset\n"+c.script(), "nft", "-f", "-"); result.Status != 0 {
			if !strings.Contains(result.Stderr, "Could not process rule") { // a kernel may lack a module
				t.Errorf("nft refuses %s", result.Stderr)
			}
			continue
		}
		r := mustParse(t, "listing", l.Run("nft", "list", "ruleset")).Tables[0].Chains[0].Rules[0]
		if got := describe(r); got != c.want {
			t.Errorf("%s %s is listed as %s\n got %s\nwant %s", c.family, c.rule, r.Text, got, c.want)
		}
	}
}

// script writes a ruleset from its Nft texts alone.
func script(rs *ruleset.Ruleset) string {
	var text strings.Builder
	text.WriteString("flush ruleset\n")
	for _, t := range rs.Tables {
		fmt.Fprintf(&text, "table %s %s {\n", t.Family, t.Name)
		for _, d := range t.Declarations {
			text.WriteString(d.Nft + "\n")
		}
		for _, c := range t.Chains {
			fmt.Fprintf(&text, "chain %s {\n", c.Name)
			if b := c.Base; b != nil {
				devices := ""
				if len(b.Devices) > 0 {
					devices = "devices = { " + strings.Join(b.Devices, ", ") + " }"
				}
				fmt.Fprintf(&text, "type %s hook %s %s priority %d; policy %s;\n", b.Type, b.Hook, devices, b.Priority, b.Policy)
			}
			for _, r := range c.Rules {
				text.WriteString(r.Nft + "\n")
			}
			text.WriteString("}\n")
		}
		text.WriteString("}\n")
	}
	return text.String()
}

// outline is what both the model and "nft -j" say of each chain and rule, by chain.
type outline map[string][]string

func outlineOf(rs *ruleset.Ruleset) outline {
	o := outline{}
	for _, t := range rs.Tables {
		for _, c := range t.Chains {
			id := fmt.Sprint(t.Family, " ", t.Name, " ", c.Name)
			if b := c.Base; b != nil {
				o[id] = append(o[id], fmt.Sprintln(b.Type, b.Hook, b.Priority, b.Policy))
			}
			for _, r := range c.Rules {
				o[id] = append(o[id], fmt.Sprintln(r.Handle, r.Counts, r.Verdict.Kind, r.Verdict.Target, r.Map != nil, r.Comment))
			}
		}
	}
	return o
}

func outlineOfJSON(t *testing.T, text string) outline {
	type item struct {
		Family, Table, Chain, Name, Type, Hook, Policy, Comment string
		Prio, Handle                                            int
		Expr                                                    []map[string]json.RawMessage
	}
	var listing struct{ Nftables []struct{ Chain, Rule *item } }
	if err := json.Unmarshal([]byte(text), &listing); err != nil {
		t.Fatal(err)
	}
	o := outline{}
	for _, entry := range listing.Nftables {
		if c := entry.Chain; c != nil && c.Hook != "" {
			o[c.Family+" "+c.Table+" "+c.Name] = []string{fmt.Sprintln(c.Type, c.Hook, c.Prio, c.Policy)}
		}
		r := entry.Rule
		if r == nil {
			continue
		}
		var jump struct{ Target string }
		verdict, counts, mapped := "continue", false, false
		for _, statement := range r.Expr {
			for name, value := range statement {
				switch name {
				case "counter":
					counts = counts || value[0] != '"'
				case "vmap":
					mapped = true
				case "snat", "dnat", "masquerade", "redirect":
					verdict = "nat"
				case "accept", "drop", "reject", "queue", "return", "jump", "goto":
					if verdict = name; json.Unmarshal(value, &jump) != nil {
						t.Fatalf("cannot read %s", value)
					}
				}
			}
		}
		id := r.Family + " " + r.Table + " " + r.Chain
		o[id] = append(o[id], fmt.Sprintln(r.Handle, counts, verdict, jump.Target, mapped, r.Comment))
	}
	return o
}

// checkFile loads a file and then the parser's own text for it. Both must be
// listed with the file's meaning, and "nft -j" must agree on the outline.
func checkFile(t *testing.T, l *lab.Lab, path, text string, rs *ruleset.Ruleset) {
	if len(rs.Files) == 0 {
		l.Run("nft", "flush", "ruleset")
		if result := l.Try(text, "nft", "-f", "-"); result.Status != 0 {
			reason, _, _ := strings.Cut(result.Stderr, "\n")
			if strings.Contains(path, "testdata") {
				t.Fatalf("nft refuses the file with status %d: %s", result.Status, result.Stderr)
			}
			t.Skipf("%s does not load here: %s", path, reason)
		}
		checkListing(t, l, rs)
	}
	if result := l.Try(script(rs), "nft", "-f", "-"); strings.Contains(result.Stderr, "conflicting intervals") && len(rs.Files) > 0 {
		t.Skipf("%s has a set that this nft refuses", path)
	} else if result.Status != 0 {
		t.Fatalf("nft refuses the parser's text: %s", result.Stderr)
	}
	listed := checkListing(t, l, rs)
	if diff := cmp.Diff(outlineOfJSON(t, l.Run("nft", "-j", "list", "ruleset")), outlineOf(listed)); diff != "" {
		t.Errorf("the outline differs (-nft -j, +parser):\n%s", diff)
	}
}

func checkListing(t *testing.T, l *lab.Lab, rs *ruleset.Ruleset) *ruleset.Ruleset {
	t.Helper()
	listed := mustParse(t, "listing", l.Run("nft", "-a", "list", "ruleset"))
	if diff := cmp.Diff(describeAll(rs, describe), describeAll(listed, describe)); diff != "" {
		t.Errorf("the listing differs (-file, +listing):\n%s", diff)
	}
	return listed
}

func checkFiles(t *testing.T, patterns ...string) (exact, deciding int) {
	l := lab.New(t)
	l.Try("", "ip", "link", "add", "eth0", "type", "veth", "peer", "eth1") // files that need them are skipped without
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern)
		if len(paths) == 0 {
			t.Fatalf("no file matches %s", pattern)
		}
		for _, path := range paths {
			text, err := readFile(path)
			if err != nil {
				t.Fatal(err)
			}
			rs := mustParse(t, path, text)
			// The listing of an iptables table is not the way to give it.
			_, err = os.Stat(strings.TrimSuffix(path, ".nft") + ".iptables-save")
			native := err != nil
			describeAll(rs, func(r *ruleset.Rule) string {
				if native && slices.ContainsFunc(r.Verdicts(), func(v ruleset.Verdict) bool { return v.Kind != ruleset.Continue }) {
					if deciding++; r.Exact() {
						exact++
					}
				}
				return ""
			})
			for _, w := range rs.Warnings {
				if strings.Contains(w.Message, "not understood") || strings.Contains(w.Message, "skipped") {
					t.Errorf("%s: %s", w.Pos, w.Message)
				}
			}
			t.Run(filepath.Base(path), func(t *testing.T) { checkFile(t, l, path, text, rs) })
		}
	}
	return exact, deciding
}

func TestFilesListBack(t *testing.T) {
	checkFiles(t, "testdata/*.nft", "../../../../testdata/cases/*.nft")
}

func TestCorpus(t *testing.T) {
	exact, deciding := checkFiles(t, lab.Corpus(t, "*", "*.nft"), lab.Corpus(t, "nft", "*", "nftables.conf"))
	t.Logf("%d of %d deciding rules in native files are exact", exact, deciding)
	if exact*10 < deciding*9 {
		t.Error("fewer than nine in ten are exact")
	}
}
