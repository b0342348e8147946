package nft

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/ruleset"
)

func nftText(r *ruleset.Rule) string { return r.Nft }

func TestLanguage(t *testing.T) {
	text, err := readFile("testdata/language.nft")
	if err != nil {
		t.Fatal(err)
	}
	want := `table inet t
		chain input filter input -5 drop
		[v4 proto=6 src=10.0.0.0-10.255.255.255 readable dport=80,443] accept
		[proto=6 readable dport!=80,443] do(counter name seen)
		[v4] not(ip saddr @nets)now[v4 src=192.0.2.0-192.0.2.255] drop
		[v4 proto=6 readable] if(ip saddr . tcp dport @pairs)now[v4 proto=6 src=1.1.1.1 readable dport=22]|[v4 proto=6 src=2.2.2.2 readable dport=23] accept
		[v6] if(ip6 saddr @empty) drop
		[v4] if(ip saddr @seen) drop
		[v4] change(update @seen { ip saddr timeout 10000ms })?
		[proto=6 readable] mapports{[proto=6 readable dport=22] jump old; [proto=6 readable dport=23] drop; [proto=6 readable dport=24] accept}
		[proto=6 readable flags&3=3] drop
		[proto=17 readable dport=53,80,443] do(log prefix "guest: ") accept
		[v4] change(meta mark set ip saddr map @marks)? mark:=any
		do(quota name monthly)? drop
		do(limit name slow)? accept
		[proto=6 readable dport=21] change(ct helper set ftp)
		[in="eth0"] jump inline_2
		chain inline_2
		[proto=17 readable dport=1] drop
		chain old
		[proto=6 readable dport=1] accept
		[proto=6 readable dport=2] accept
		[proto=6 readable dport=4] accept
		chain inline_1
		table netdev n
		chain c filter ingress -500 accept lo
		table bridge b
		chain c filter forward -199 accept`
	if diff := cmp.Diff(trimLines(want), describeAll(mustParse(t, "f", text), describe)); diff != "" {
		t.Error(diff)
	}
}

const oneChain = "table t {\nchain c {\nmark 1 # handle 4\nmark 2 # handle 7\n}\n}\n"

func TestCommands(t *testing.T) {
	for commands, want := range map[string]string{
		"insert rule t c mark 3; insert rule t c mark 4":       "chain c|mark 4|mark 3|mark 1|mark 2",
		"add rule t c position 4 mark 3":                       "chain c|mark 1|mark 3|mark 2",
		"insert rule ip t c handle 7 mark 3":                   "chain c|mark 1|mark 3|mark 2",
		"insert rule t c mark 3; insert t c index 1 mark 4":    "chain c|mark 3|mark 4|mark 1|mark 2",
		"replace rule t c handle 4 mark 3":                     "chain c|mark 3|mark 2",
		"delete rule t c handle 4; list ruleset":               "chain c|mark 2",
		"flush table t; t c jump { goto { drop; }; }":          "chain c|jump inline_1|chain inline_1|goto inline_2|chain inline_2|drop",
		"add rule t c index 0 mark 3":                          "chain c|mark 1|mark 3|mark 2",
		"flush ruleset; table t { chain 1a:b+c{ }; }":          "chain 1a:b+c",
		"flush chain t c; t c mark 3":                          "chain c|mark 3",
		"flush table t; destroy table inet none":               "chain c",
		"create chain t d; delete chain t c":                   "chain d",
		"flush ruleset ip6; table t { chain c { mark 3; }; }":  "chain c|mark 1|mark 2|mark 3",
		"flush ruleset; table t { flags dormant; }":            "dormant",
		"flush ruleset; table t { flags dormant; }\ntable t":   "",
		"chain t d { jump c; }; rename chain t c e":            "chain e|mark 1|mark 2|chain d|jump e",
		"define a = 1; redefine a = { $a, 2 }; t c mark $a":    "chain c|mark 1|mark 2|mark { 1, 2 }",
		`define a = "d"; chain t d { define a = c; jump $a; }`: "chain c|mark 1|mark 2|chain d|jump c",
	} {
		got := describeAll(mustParse(t, "f", oneChain+commands), nftText)
		if want = trimLines("table ip t\n" + strings.ReplaceAll(want, "|", "\n")); got != want {
			t.Errorf("%s\n got %q\nwant %q", commands, got, want)
		}
	}
}

func TestSetCommands(t *testing.T) {
	const declared = "table t {\nset s { type inet_service; flags interval; auto-merge; elements = { ssh, 30-40 } }\nchain c { th dport @s; }\n}\n"
	for commands, want := range map[string]string{
		"add element t s { 23 }":        "[readable] if(th dport @s)now[readable dport=22-23,30-40]",
		"delete element t s { 22, 35 }": "[readable] if(th dport @s)now[readable dport=30-34,36-40]",
		"destroy element t s { 1 }":     "[readable] if(th dport @s)now[readable dport=22,30-40]",
		"delete element t s { 35 }; add element t s { 35 }; delete element t s { 22, 30-34 }":          "[readable] if(th dport @s)now[readable dport=35-40]",
		"delete element t s { 22 }; flush set t s; add element t s { 1, 2 }; delete element t s { 1 }": "[readable] if(th dport @s)now[readable dport=2]",
		"flush set t s":                                   "[readable] if(th dport @s)",
		"t c add @s { th sport }":                         "[readable] if(th dport @s)",
		"t c set update th sport @s":                      "[readable] if(th dport @s)",
		"t c update @s { th sport limit rate 1/second }":  "[readable] do(th dport @s)?",
		"add element t s { 1 limit rate 1/second }":       "[readable] do(th dport @s)?",
		"add element t s { some-service-that-none-know }": "[readable] if(th dport @s)",
	} {
		if got := describe(mustParse(t, "f", declared+commands).Tables[0].Chains[0].Rules[0]); got != want {
			t.Errorf("%s\n got %s\nwant %s", commands, got, want)
		}
	}
}

func TestRuleSource(t *testing.T) {
	text := strings.ReplaceAll("\ufeff"+`table t { # handle 1
	flags owner
	chain c { # handle 2
		# not this

		# caf`+"\xe9"+`
		#mirage:ignore why
		tcp dport { 1, # one
			2 } \
		# inside
			counter accept comment "a # b" # after # handle 9
		drop; return
		ct state new comment "say "hi"" # handle 11
	}
}`, "\n", "\r\n")
	table := mustParse(t, "f", text).Tables[0]
	if !table.Held || table.Chains[0].Handle != 2 {
		t.Errorf("got %+v and %+v", table, table.Chains[0])
	}
	var got []string
	for _, r := range table.Chains[0].Rules {
		if text[r.Start:r.End] != r.Text || r.Text != strings.TrimSpace(r.Text) {
			t.Errorf("offsets give %q for %q", text[r.Start:r.End], r.Text)
		}
		got = append(got, fmt.Sprintf("%s %d %s|%s|%s", r.Pos, r.Handle, r.Nft, r.Comment, r.Remark))
	}
	want := []string{
		"f:8 9 tcp dport { 1, 2 } counter accept|a # b|caf\xe9\nmirage:ignore why\nafter",
		"f:12 0 drop||", "f:12 0 return||", `f:13 11 ct state new|say "hi"|`,
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestLiveAndSuccessiveFiles(t *testing.T) {
	p := NewParser(Config{})
	if err := errors.Join(p.Parse("nft", oneChain, true), p.Parse("more", "\ndelete rule t c handle 7; t c drop", false)); err != nil {
		t.Fatal(err)
	}
	rs, err := p.Finish()
	if err != nil {
		t.Fatal(err)
	}
	got := describeAll(rs, func(r *ruleset.Rule) string { return r.Pos.String() + " " + r.Text })
	if want := "table ip t\nchain c\nnft mark 1\nmore:2 t c drop"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string][]string{
		"me@box:~$ sudo nft list ruleset\n" + oneChain + "That's \"all\nlist of things\n": {
			"f:1: skipped a line", "f:8: skipped a line", "f:9: skipped a line",
		},
		"table t {\nWarning: XT target not found\n}":                        {"f:2: skipped a line"},
		oneChain + "t c frob 1":                                             {`f:7: "frob 1" is not understood`},
		oneChain + "t c xt match a\nt c xt target B":                        {"f:7: nft lists iptables extensions"},
		oneChain + "t c mark 1 # recent: SET counter packets 0 bytes 0":     {"f:7: nft lists iptables extensions"},
		oneChain + "t c mark 1 accept # had a counter packets 0 bytes 0":    nil,
		oneChain + "# xt_set counter packets 0 bytes 0 drop":                {"f:7: this comment may be an iptables rule"},
		"table t {\nnovelty n {\nsize 1\n}\n}":                              {"f:2: unknown kind of object"},
		"table t {\nflowtable f {\nhook ingress priority 0\n}\n}\n# words.": nil,
	} {
		warnings := mustParse(t, "f", text).Warnings
		if len(warnings) != len(want) {
			t.Errorf("%q: got %v, want %q", text, warnings, want)
			continue
		}
		for i, w := range warnings {
			if got := w.Pos.String() + ": " + w.Message; !strings.HasPrefix(got, want[i]) {
				t.Errorf("%q: got %s, want %s", text, got, want[i])
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"table t {\nchain c {\naccept\n":                                                     "f:2: the text is cut short",
		"table t {\nchain c {\naccept\ntable u {\n}":                                         "f:4: a table begins inside chain c",
		oneChain + "t c mark { 1,\n2":                                                        "f:7: the text is cut short",
		oneChain + "t c log prefix \"a\n":                                                    "f:7: the text is cut short",
		oneChain + "t c mark 1 \\\n":                                                         "f:7: the text is cut short",
		oneChain + "add rule t":                                                              "f:7: the text is cut short",
		oneChain + "}":                                                                       "f:7: this } closes nothing",
		oneChain + "t c mark $m":                                                             "f:7: variable $m is not defined",
		oneChain + "chain t d { define m = 1; }\nt c mark $m":                                "f:8: variable $m is not defined",
		"define m = 1\nundefine m\ndefine n = $m":                                            "f:3: variable $m is not defined",
		"define m = 1\ndefine m = 2":                                                         "f:2: variable $m is already defined",
		oneChain + "t c mark @s":                                                             "f:7: set s is not declared",
		oneChain + "t c mark vmap @s":                                                        "f:7: set s is not declared",
		oneChain + "add rule t d accept":                                                     "f:7: chain d is not declared",
		oneChain + "delete rule t c handle 5":                                                "f:7: no rule of chain c is known to have handle 5",
		oneChain + "add rule t c index 2 drop":                                               "f:7: chain c has no rule at index 2",
		oneChain + "set t s { type mark; }; delete element t s { 1 }":                        `f:7: set s has no element "1"`,
		oneChain + "tcp dport 22 accept":                                                     "f:7: this rule stands in no chain",
		oneChain + "iifname $wan drop":                                                       "f:7: this rule stands in no chain",
		oneChain + "inet u c tcp dport 22 accept":                                            "f:7: this rule stands in no chain",
		oneChain + "sudo nft add rule t c drop":                                              "f:7: this is a shell command",
		"add chain inet u c":                                                                 "f:1: table inet u is not declared",
		"tabel t {\n}":                                                                       "f:1: unknown command",
		"table t {\nchian c {\ndrop\n}\n}":                                                   `f:2: "chian" holds rules`,
		"table t { chain c { policy drop; }; }":                                              "f:1: chain c has a policy but no hook",
		"table t { chain c { type filter hook input priority high; }; }":                     "f:1: unknown priority",
		"table t { chain c { type filter hook inside priority 0; }; }":                       "f:1: unknown hook",
		oneChain + "t c mark " + strings.Repeat("{", 65):                                     "f:7: nested more than 64 deep",
		oneChain + "t c " + strings.Repeat("jump { ", 65):                                    "f:7: nested more than 64 deep",
		"define a = 1234567" + strings.Repeat("; redefine a = $a,$a", 40):                    "f:1: variables expand to more than",
		"define a = " + strings.Repeat("a", 1<<20) + strings.Repeat("\nredefine b = $a", 65): "f:66: variables expand to more than 64 MiB",
		"table t { chain c {" + strings.Repeat("drop;", maxRules+1):                          "f:1: more than 1000000 rules",
	} {
		_, err := parse("f", text)
		var fault *ruleset.Error
		if !errors.As(err, &fault) || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", excerpt(strings.TrimPrefix(text, oneChain)), err, want)
		}
	}
}
