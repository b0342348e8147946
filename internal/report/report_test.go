package report

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/mirage-agent/pkg/engine"
	"example.com/mirage-agent/pkg/ruleset"
)

var update = flag.Bool("update", false, "rewrite the golden files")

func golden(t *testing.T, path, got string) {
	t.Helper()
	if *update {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(string(want), got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", path, diff)
	}
}

// newChain makes a base chain, and gives its policy. A source that names a backend
// makes it live.
func newChain(source string, backend ruleset.Backend, name string) engine.Ref {
	return engine.Ref{
		Table: &ruleset.Table{Family: ruleset.IP, Name: "filter", Backend: backend},
		Chain: &ruleset.Chain{Name: name, Pos: ruleset.Pos{Source: source}, Base: &ruleset.Base{Policy: ruleset.Drop}},
	}
}

func addRule(ref engine.Ref, kind ruleset.VerdictKind, text string) engine.Ref {
	position := len(ref.Chain.Rules) + 1
	ref.Rule = &ruleset.Rule{Pos: ref.Chain.Pos, Position: position, Text: text, Verdict: ruleset.Verdict{Kind: kind}}
	if ref.Chain.Pos.Source == string(ref.Table.Backend) {
		ref.Rule.Handle = uint64(100 + position)
	} else {
		ref.Rule.Pos.Line = 10 + position
	}
	ref.Chain.Rules = append(ref.Chain.Rules, ref.Rule)
	return ref
}

func webPacket() *engine.Packet {
	return &engine.Packet{
		Hook: ruleset.Input, Src: netip.MustParseAddr("203.0.113.7"), Dst: netip.MustParseAddr("192.0.2.1"),
		Proto: ruleset.ProtoTCP, SrcPort: 40000, DstPort: 80, TCPFlags: 2, State: ruleset.StateNew,
	}
}

func sample() *Audit {
	policy := newChain("rules.v4", ruleset.Iptables, "INPUT")
	web := addRule(policy, ruleset.Accept, "-A INPUT -p tcp -m multiport --dports 80,443 -j ACCEPT")
	ban := addRule(policy, ruleset.Drop, "-A INPUT -s 203.0.113.7 -p tcp --dport 80 -j DROP")
	odd := addRule(policy, ruleset.Drop, "-A INPUT -m comment --comment \"caf\xe9  \x1b[2J\u202e\n<b>\" -j DROP")
	live := newChain("nft", ruleset.Nftables, "input")
	listed := addRule(live, ruleset.Drop, "ip saddr @banned drop")
	huge := addRule(live, ruleset.Drop, "ip saddr { "+strings.Repeat("203.0.113.7, ", 100)+"} drop")
	legacy := newChain("iptables-legacy", ruleset.IptablesLegacy, "ufw-user-input")
	owned := addRule(legacy, ruleset.Accept, "-A ufw-user-input -p tcp --dport 80 -j ACCEPT")
	return New(&ruleset.Ruleset{Warnings: []ruleset.Warning{{Pos: ruleset.Pos{Source: "rules.v4", Line: 1}, Message: "skipped"}}}, &engine.Report{
		Rules: 6, Deciding: 6, DecidingExact: 5,
		Findings: []engine.Finding{
			{
				Kind: engine.Shadowed, Reason: engine.OtherDecision, Severity: engine.Error, Ref: ban, Removable: true,
				Causes: []engine.Ref{web}, Conflict: &web, MoveAbove: &web, Example: webPacket(), Decider: &web,
			},
			{Kind: engine.Redundant, Reason: engine.SamePolicy, Ref: odd, Causes: []engine.Ref{policy}},
			{
				Kind: engine.Redundant, Reason: engine.LaterRules, Severity: engine.Warning, Ref: listed, Hold: engine.HeldBySet,
				Causes: []engine.Ref{huge}, Sets: []string{"banned"},
			},
			{
				Kind: engine.Overridden, Severity: engine.Error, Ref: owned, Causes: []engine.Ref{listed, live},
				Example: webPacket(), Decider: &live, Owner: &engine.Owner{Name: "ufw", Fix: "with the ufw command"},
			},
			{Kind: engine.UnknownInterface, Ref: web, Interfaces: []string{"eht0", "wg\a"}},
		},
		Ignored: []engine.Finding{{Kind: engine.Unmatchable, Reason: engine.ContradictsHook, Severity: engine.Warning, Ref: web}},
		Opaque:  []engine.Ref{odd}, Undecided: []engine.Ref{huge},
	})
}

func asText(t *testing.T, a *Audit, opt TextOptions) string {
	t.Helper()
	var b strings.Builder
	if err := a.WriteText(&b, opt); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func asJSON(t *testing.T, a *Audit) string {
	t.Helper()
	var b strings.Builder
	if err := a.WriteJSON(&b); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestText(t *testing.T) {
	golden(t, "testdata/sample.txt", asText(t, sample(), TextOptions{Notes: true}))
	quiet := asText(t, sample(), TextOptions{})
	if strings.Contains(quiet, "note:") || !strings.Contains(quiet, "2 notes (--notes shows them)") {
		t.Errorf("notes are not hidden:\n%s", quiet)
	}
	colored := asText(t, sample(), TextOptions{Notes: true, Color: true})
	if !strings.Contains(colored, "\x1b[1;31merror:\x1b[0m") || strings.Contains(colored, "\x1b[2J") {
		t.Errorf("want our escape sequences and no other:\n%q", colored)
	}
}

func TestJSON(t *testing.T) {
	golden(t, "testdata/sample.json", asJSON(t, sample()))
	for _, a := range []*Audit{sample(), New(&ruleset.Ruleset{}, &engine.Report{})} {
		text := asJSON(t, a)
		var read Audit
		if err := json.Unmarshal([]byte(text), &read); err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(a, &read, cmp.Comparer(func(a, b netip.Addr) bool { return a == b })); diff != "" {
			t.Errorf("the JSON does not hold the audit:\n%s", diff)
		}
		if strings.Contains(text, "null") {
			t.Errorf("null in\n%s", text)
		}
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, io.ErrShortWrite }

func TestFailedWrite(t *testing.T) {
	for _, err := range []error{sample().WriteJSON(fullDisk{}), sample().WriteText(fullDisk{}, TextOptions{})} {
		if !errors.Is(err, io.ErrShortWrite) {
			t.Errorf("got %v", err)
		}
	}
}

func TestPacketString(t *testing.T) {
	for want, change := range map[string]func(*engine.Packet){
		"tcp 203.0.113.7:40000 -> 192.0.2.1:80 (no flags, in eth0, invalid)": func(p *engine.Packet) {
			p.TCPFlags, p.InIface, p.State = 0, "eth0", ruleset.StateInvalid
		},
		"tcp 203.0.113.7:40000 -> 192.0.2.1:80 (flags fin,syn, mark 0x4)": func(p *engine.Packet) { p.TCPFlags, p.Mark = 3, 4 },
		"tcp 203.0.113.7 -> 192.0.2.1 (a later fragment)":                 func(p *engine.Packet) { p.Fragment = true },
		"icmp 203.0.113.7 -> 192.0.2.1 (type echo-request)":               func(p *engine.Packet) { p.Proto, p.ICMPType = 1, 8 },
		"protocol 200 203.0.113.7 -> 192.0.2.1":                           func(p *engine.Packet) { p.Proto, p.SrcPort, p.DstPort = 200, 0, 0 },
		"udp [::1]:40000 -> [::1]:80": func(p *engine.Packet) {
			p.Proto, p.Src, p.Dst = 17, netip.IPv6Loopback(), netip.IPv6Loopback()
		},
		"a frame that is not IP (from 02:00:00:00:00:01)": func(p *engine.Packet) {
			p.Src, p.Dst, p.SrcMAC = netip.Addr{}, netip.Addr{}, []byte{2, 0, 0, 0, 0, 1}
		},
	} {
		p := webPacket()
		change(p)
		if got := NewPacket(p).String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// flood is n bans, each shadowed by the first rule or else by a twin of its own.
func flood(n int, oneCause bool) *engine.Report {
	chain := newChain("rules.v4", ruleset.Iptables, "INPUT")
	cause := addRule(chain, ruleset.Drop, "-A INPUT -j DROP")
	result := &engine.Report{}
	for i := range n {
		text := fmt.Sprintf("-A INPUT -s 10.0.%d.%d -j DROP", i/256, i%256)
		if !oneCause {
			cause = addRule(chain, ruleset.Drop, text)
		}
		result.Findings = append(result.Findings, engine.Finding{
			Kind: engine.Shadowed, Reason: engine.SameDecision, Severity: engine.Warning, Removable: true,
			Ref: addRule(chain, ruleset.Drop, text), Causes: []engine.Ref{cause}, Example: webPacket(), Decider: new(cause),
		})
	}
	return result
}

func TestFloodsAreGrouped(t *testing.T) {
	for _, test := range []struct {
		findings, shown int
		oneCause        bool
		want            string
	}{
		{4, 4, true, "4 warnings"},
		{3000, 1, true, "the same goes for 2999 more rules: line 13, line 14, line 15, line 16, line 17 and 2994 more"},
		{3000, maxAlike, false, "and 2975 more findings of this kind"},
	} {
		text := asText(t, New(&ruleset.Ruleset{}, flood(test.findings, test.oneCause)), TextOptions{})
		if strings.Count(text, "warning: ") != test.shown || !strings.Contains(text, test.want) {
			t.Errorf("%+v:\n%s", test, text)
		}
	}
}

func TestFindingsWithOtherNeedsStayApart(t *testing.T) {
	result := flood(10, true)
	result.Findings[7].Needs = []engine.Ref{result.Findings[9].Ref}
	if text := asText(t, New(&ruleset.Ruleset{}, result), TextOptions{}); !strings.Contains(text, "delete it together with line 21") {
		t.Errorf("a finding's needs are folded away:\n%s", text)
	}
}

func TestWarningsAreSummedUp(t *testing.T) {
	var warnings []ruleset.Warning
	for i := range 3000 {
		message := "skipped \x1b"
		if i >= 2000 {
			message = fmt.Sprint("unknown match ", i)
		}
		warnings = append(warnings, ruleset.Warning{Pos: ruleset.Pos{Source: "f", Line: i + 1}, Message: message})
	}
	var b bytes.Buffer
	WriteWarnings(&b, warnings)
	lines := strings.Split(strings.TrimSpace(b.String()), "\n")
	want := []string{`f:1: warning: skipped \x1b (and 1999 more times)`, "f:2001: warning: unknown match 2000", "and 981 more warnings"}
	if diff := cmp.Diff(want, []string{lines[0], lines[1], lines[len(lines)-1]}); diff != "" || len(lines) != maxEntries+1 {
		t.Errorf("%d lines:\n%s", len(lines), diff)
	}
}

func BenchmarkJSON(b *testing.B) {
	result := flood(50_000, false)
	b.ReportAllocs()
	for b.Loop() {
		if err := New(&ruleset.Ruleset{}, result).WriteJSON(io.Discard); err != nil {
			b.Fatal(err)
		}
	}
}
