package emit

import (
	"strings"
	"testing"
)

func TestCut(t *testing.T) {
	// Angle brackets enclose the commands to cut.
	for marked, want := range map[string]string{
		"a\n\t<x>\nb\n":           "a\nb\n",
		"a\r\n <x> \r\nb\r\n":     "a\r\nb\r\n",
		"a\n<x \\\n y>; # z\nb":   "a\nb",
		"a\n<x>":                  "a\n",
		"\ufeff<x>\nb":            "\ufeffb",
		"<x>\n<y>\nb":             "b",
		"a\n <x>; <y>\nb":         "a\nb",
		"{ a; <x>; b }":           "{ a; b }",
		"{ <x>; }":                "{ }",
		"\t<x>; b\n":              "\tb\n",
		"a; <x>; # z\r\nb":        "a; # z\r\nb",
		"a; <x>\r\nb":             "a;\r\nb",
		"<x>; a; <y>\n":           "a;\n",
		"a\n<jump { <x>; y }>\nb": "a\nb",
	} {
		var text strings.Builder
		var open []int
		var spans []span
		for _, r := range marked {
			switch last := len(open) - 1; r {
			case '<':
				open = append(open, text.Len())
			case '>':
				spans, open = append(spans, span{open[last], text.Len()}), open[:last]
			default:
				text.WriteRune(r)
			}
		}
		if got := cut(text.String(), spans); got != want {
			t.Errorf("%q: got %q, want %q", marked, got, want)
		}
	}
}

func TestRuleOptions(t *testing.T) {
	for text, want := range map[string]string{
		`[1:2] -A INPUT -j DROP`:                          ` -j DROP`,
		`iptables -t nat -I OUTPUT 3 ! -s 10.0.0.1 -j X`:  ` ! -s 10.0.0.1 -j X`,
		"-p tcp --insert INPUT \\\n  -j DROP":             ` -p tcp -j DROP`,
		`-I INPUT -m comment --comment "a \"  -I b" -j X`: ` -m comment --comment "a \"  -I b" -j X`,
		`-A INPUT -m comment --comment -A -j X`:           ` -m comment --comment -A -j X`,
	} {
		if got := ruleOptions(text); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}
