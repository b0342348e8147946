package report

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

func audited(t testing.TB, in parse.Input) (*Audit, *ruleset.Ruleset) {
	rs := must(parse.Inputs([]parse.Input{in}, parse.Options{}))
	return New(rs, must(engine.Audit(t.Context(), rs, engine.Options{}))), rs
}

func pageOf(t testing.TB, in parse.Input) string {
	t.Helper()
	a, rs := audited(t, in)
	var out strings.Builder
	if err := a.WriteHTML(&out, rs, "v1"); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func pageOfFile(t *testing.T, path string) string {
	t.Helper()
	return pageOf(t, parse.Input{Name: filepath.Base(path), Data: must(os.ReadFile(path))})
}

const (
	server = "../../testdata/examples/server.rules"
	// shown is the lines of the findings that are on the screen.
	shown   = `[...document.querySelectorAll("#cards > *")].filter(e => e.checkVisibility()).map(e => e.querySelector(".place").textContent.split(":")[1]).join(" ")`
	all     = `"15 21 25 26 19 8"`
	focused = `document.activeElement.firstChild.textContent`
)

func TestBrowserClicksFilters(t *testing.T) {
	b := newBrowser(t)
	b.open(pageOfFile(t, server))
	b.want(shown, all)
	b.click("label.warning")
	b.want(shown, `"15 19 8"`)
	b.want(`document.querySelector("output").value`, `"3 of 6 shown"`)

	// The link from a rule to its finding undoes the filter that hides it.
	b.click(".mark.warning .badge")
	b.want(shown, all)
	b.want(`document.querySelector(":target .place").textContent`, `"server.rules:21"`)

	b.click("#involved")
	b.want(`[...document.querySelectorAll(".chain li i")].filter(e => e.checkVisibility()).map(e => e.textContent).join(" ")`, `"13 15 17 19 21 22 23 24 25 26"`)
	b.want(`[...document.querySelectorAll("li:has(s) i")].map(e => e.textContent).join(" ")`, `"15 21 25 26"`)
	if len(b.requests) != 1 || b.complaints != nil {
		t.Errorf("want the page's own request and no error, got %v and %v", b.requests, b.complaints)
	}
}

func TestBrowserByKeyboard(t *testing.T) {
	b := newBrowser(t)
	b.open(pageOfFile(t, server))
	b.press("Tab", "Tab", "Tab", "Tab", " ") // past the three sections, to the first severity
	b.want(shown, `"21 25 26 19 8"`)
	b.press("Tab", "Tab", "Tab", "ArrowDown")
	b.want(shown, `"25"`)

	b.open(pageOfFile(t, server))
	b.press(strings.Split("/10.20.0.0/16", "")...)
	b.want(shown, `"21"`)
	b.press("Tab", "Enter")
	b.want(`document.activeElement.parentNode.open`, "false")
	b.press("Enter", "Tab")
	b.want(focused, `"line 22"`)
	b.press("Enter")
	b.want(focused, `"22"`)
}

func TestBrowserKeepsTextAsText(t *testing.T) {
	const (
		chain   = `<script>c=1</script>`
		comment = `</code></s><script>c=2</script><img src=x onerror=c=3>`
		file    = `</title>"'><script>c=4</script>.rules`
		iface   = `a&lt;b`
	)
	rule := "-A " + chain + " -i " + iface + ` -m comment --comment "` + comment + `" -j ACCEPT`
	text := inputChain(":"+chain+" - [0:0]", "-A INPUT -j "+chain, rule, rule, "# mirage:ignore "+comment, rule)
	a, rs := audited(t, parse.Input{Name: file, Data: []byte(text)})
	a.Warnings = []Warning{{file, 1, comment}}
	found := &a.Findings[0]
	dry := &DryRun{Audit: a, Notes: []string{comment}, Diff: "-" + rule + "\n", Changes: []Change{{Action: DeleteRule, Rule: found.Rule, Reason: comment, Finding: found}}}
	var page strings.Builder
	if err := dry.WriteHTML(&page, rs, comment); err != nil {
		t.Fatal(err)
	}
	b := newBrowser(t)
	// The policy is a second defence: the page must hold without it.
	b.call("Page.setBypassCSP", params{"enabled": true})
	b.open(page.String())
	b.want(`[typeof c, document.scripts.length, document.images.length].join()`, `"undefined,1,0"`)
	for selector, text := range map[string]string{
		"title": file, "#summary .card": comment, "h1": file, "#cards .place": file, "#cards summary code": comment, "#cards .meta": chain, ".ignored .why": comment,
		"figure svg": iface, ".chain:last-child b": chain, ".chain s": comment, ".proof": comment, "#change li": comment, ".del": rule,
	} {
		b.want(fmt.Sprintf("document.querySelector(%q).textContent.includes(%q)", selector, text), "true")
	}
}

func TestBrowserPolicyForbidsOtherCode(t *testing.T) {
	b := newBrowser(t)
	b.open(strings.Replace(pageOfFile(t, server), "<main>", `<main><script>c=1</script><img src="other.png">`, 1))
	b.want("typeof c", `"undefined"`)
	if n := strings.Count(strings.Join(b.complaints, ""), `"source":"security"`); n != 2 {
		t.Errorf("want the script and the image refused, got %v", b.complaints)
	}
}

func TestBrowserWithoutScriptInBothThemes(t *testing.T) {
	b := newBrowser(t)
	b.call("Emulation.setScriptExecutionDisabled", params{"value": true})
	b.open(pageOfFile(t, server))
	b.want(shown, all)
	b.want(`document.forms[0].checkVisibility()`, "false")
	for theme, darkInk := range map[string]bool{"light": true, "dark": false} {
		b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": theme}}})
		b.want(`getComputedStyle(document.body).color.match(/\d+/)[0] < 128`, strconv.FormatBool(darkInk))
	}
}

// blocklist has as many findings as rules, but for the first.
func blocklist(rules int) parse.Input {
	list := []string{acceptWeb}
	for i := 1; i < rules; i++ {
		list = append(list, fmt.Sprintf("-A INPUT -s 10.0.%d.%d -p tcp --dport 80 -j DROP", i/256, i%256))
	}
	return parse.Input{Name: "blocklist", Data: []byte(inputChain(list...))}
}

func TestBrowserFollowsLinksIntoFoldedChains(t *testing.T) {
	b := newBrowser(t)
	b.open(pageOf(t, blocklist(1000)))
	b.want(`document.querySelector(".chain").open`, "false")
	b.press(strings.Split("/10.0.3.99", "")...)
	b.want(shown, `"870"`)
	b.press("Tab", "Enter", "Tab", "Tab", "Enter")
	b.want(focused, `"870"`)
	b.want(`(top => top > 0 && top < innerHeight)(document.activeElement.getBoundingClientRect().top)`, "true")
}

func TestHTMLLinksLeadSomewhere(t *testing.T) {
	for _, file := range must(filepath.Glob("../../testdata/*/*.[rn][uf][lt]*")) {
		page := pageOfFile(t, file)
		for _, link := range regexp.MustCompile(`href="#?([^"]*)"`).FindAllStringSubmatch(page, -1) {
			if n := strings.Count(page, ` id="`+link[1]+`"`); n != 1 && link[1] != "data:," {
				t.Errorf("%s: %s has %d targets", file, link[0], n)
			}
		}
	}
}

func TestHTMLContent(t *testing.T) {
	for name, test := range map[string]struct {
		in        parse.Input
		want, not string
	}{
		"what takes the rest of a redundant rule": {
			parse.Input{Data: must(os.ReadFile("../../testdata/cases/paper-table1.rules"))},
			`aria-label="line 9: accept. line 12: accept. line 6: drop, first. this ACCEPT. "`, "not drawn",
		},
		"a cause behind a jump": {
			parse.Input{Data: []byte(inputChain(":ban - [0:0]", "-A ban -j DROP", "-A INPUT -s 10.0.0.0/8 -j ban", "-A INPUT -s 10.1.2.3 -j ACCEPT"))},
			">line 4: drop via line 5<", "not drawn",
		},
		"a rule whose log still runs": {
			parse.Input{Data: []byte("table ip t { chain c { type filter hook input priority 0; tcp dport 22 drop; log tcp dport 22 accept; }; }")},
			"not removable", "<s>",
		},
		"live rules":  {parse.Input{Live: true, Data: []byte(inputChain(acceptWeb, dropHost))}, "<title>Audit of the live firewall", ">line "},
		"no findings": {parse.Input{Data: []byte(inputChain(acceptWeb))}, "No findings.", "<form"},
	} {
		if page := pageOf(t, test.in); !strings.Contains(page, test.want) || strings.Contains(page, test.not) {
			t.Errorf("%s: want %q and not %q in\n%s", name, test.want, test.not, page)
		}
	}
}

func BenchmarkHTML(b *testing.B) {
	in := blocklist(5000)
	for b.Loop() {
		b.ReportMetric(float64(len(pageOf(b, in))), "bytes/page")
	}
}
