package watch

import (
	"bufio"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/internal/report"
)

// patience only ends a test that would hang.
const patience = 60 * time.Second

// An event is a line of the JSON log.
type event struct {
	Event, Source, State, Error, Events string
	New, Resolved                       []report.Finding
	Rules                               int
	Reused                              int `json:"reused_tables"`
	Triggers                            []string
	Processes                           []struct {
		PID  int
		Name string
	}
	Differences []struct {
		Example        report.Packet
		Saved, Running string
	}
	line string
}

// A daemon is mirage-agent watch in a lab.
type daemon struct {
	*lab.Lab
	t       testing.TB
	cmd     *exec.Cmd
	lines   chan string
	metrics string
	// seen is the events so far, and findings what they add up to: severities by source and id.
	seen     []event
	findings map[string]map[string]report.Severity
}

// start waits for the first audit of the live firewall. Unless args say otherwise the
// daemon all but never polls, so that only events can wake it.
func start(t testing.TB, l *lab.Lab, args ...string) *daemon {
	t.Helper()
	d := &daemon{
		Lab: l, t: t, lines: make(chan string, 1<<14), metrics: filepath.Join(t.TempDir(), "mirage.prom"),
		findings: map[string]map[string]report.Severity{},
	}
	// A file of its own keeps the daemon from the usual ones of this machine.
	ipsets := write(t, filepath.Join(t.TempDir(), "ipsets"), "create unused hash:ip\n")
	args = append([]string{"watch", "--format", "json", "--poll", "1h", "--metrics-file", d.metrics, "-f", ipsets}, args...)
	d.cmd = exec.Command(lab.Agent(t), args...)
	d.cmd.Stderr = os.Stderr
	out, err := d.cmd.StdoutPipe()
	check(t, err)
	check(t, l.Start(d.cmd))
	go func() {
		defer close(d.lines)
		scanner := bufio.NewScanner(out)
		for scanner.Buffer(nil, 1<<30); scanner.Scan(); {
			d.lines <- scanner.Text()
		}
	}()
	t.Cleanup(d.stop)
	d.await("the first audit", func(e event) bool { return e.Event == "audit" && e.Source == "live" })
	return d
}

func (d *daemon) stop() {
	d.signal(syscall.SIGCONT)
	d.signal(syscall.SIGTERM)
	kill := time.AfterFunc(patience, func() { _ = d.cmd.Process.Kill() })
	defer kill.Stop()
	for open := true; open; {
		_, open = <-d.lines
	}
	if err := d.cmd.Wait(); err != nil {
		d.t.Errorf("on SIGTERM: %v", err)
	}
}

func (d *daemon) signal(s syscall.Signal) { check(d.t, d.cmd.Process.Signal(s)) }

func (d *daemon) await(what string, wanted func(event) bool) event {
	d.t.Helper()
	timeout := time.After(patience)
	for {
		select {
		case line, open := <-d.lines:
			if !open {
				d.t.Fatalf("the daemon ended before %s:\n%s", what, d.lastLines())
			}
			if e := d.record(line); wanted(e) {
				return e
			}
		case <-timeout:
			d.t.Fatalf("waited in vain for %s:\n%s", what, d.lastLines())
		}
	}
}

func (d *daemon) record(line string) event {
	e := event{line: line}
	if err := json.Unmarshal([]byte(line), &e); err != nil || e.Event == "audit" && (e.New == nil || e.Resolved == nil) {
		d.t.Fatalf("bad line (%v): %s", err, line)
	}
	if d.findings[e.Source] == nil {
		d.findings[e.Source] = map[string]report.Severity{}
	}
	for _, f := range e.New {
		d.findings[e.Source][f.ID] = f.Severity
	}
	for _, f := range e.Resolved {
		delete(d.findings[e.Source], f.ID)
	}
	d.seen = append(d.seen, e)
	return e
}

func (d *daemon) lastLines() (text string) {
	for _, e := range d.seen[max(0, len(d.seen)-15):] {
		text += e.line[:min(len(e.line), 600)] + "\n"
	}
	return text
}

func mentions(findings []report.Finding, kind, text string) bool {
	for _, f := range findings {
		if string(f.Kind) == kind && strings.Contains(f.Rule.Text, text) {
			return true
		}
	}
	return false
}

func (d *daemon) awaitNew(source, kind, text string) event {
	d.t.Helper()
	return d.await("a new "+kind+" rule with "+text, func(e event) bool { return e.Source == source && mentions(e.New, kind, text) })
}

func (d *daemon) awaitResolved(source, kind, text string) {
	d.t.Helper()
	d.await("the end of the "+kind+" rule with "+text, func(e event) bool { return e.Source == source && mentions(e.Resolved, kind, text) })
}

func (d *daemon) awaitEvent(name, source string) event {
	d.t.Helper()
	return d.await("event "+name, func(e event) bool { return e.Event == name && e.Source == source })
}

func (d *daemon) count(name, source string) (n int) {
	for _, e := range d.seen {
		if e.Event == name && e.Source == source {
			n++
		}
	}
	return n
}

// checkFresh holds the sum of the log against a one-shot audit.
func (d *daemon) checkFresh(source string) {
	d.t.Helper()
	args := []string{"--format", "json", "--fail-on", "never"}
	if source != "live" {
		args = append(args, "-f", source)
	}
	fresh, err := report.ReadBaseline(strings.NewReader(d.Run(lab.Agent(d.t), args...)))
	check(d.t, err)
	if !maps.Equal(d.findings[source], fresh) {
		d.t.Errorf("the log of %s adds up to %v, and a fresh audit gives %v", source, d.findings[source], fresh)
	}
}

func (d *daemon) metric(series string) (value float64, found bool) {
	for line := range strings.Lines(read(d.t, d.metrics)) {
		if number, ok := strings.CutPrefix(line, series+" "); ok {
			value, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
			check(d.t, err)
			return value, true
		}
	}
	return 0, false
}

func (d *daemon) awaitMetric(series string, want float64) {
	d.t.Helper()
	eventually(d.t, fmt.Sprint(series, " ", want), func() (string, bool) {
		got, found := d.metric(series)
		return read(d.t, d.metrics), found && got == want
	})
}

func eventually(t testing.TB, what string, look func() (state string, done bool)) {
	t.Helper()
	for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		state, done := look()
		if done {
			return
		}
		if time.Since(began) > patience {
			t.Fatalf("waited in vain for %s:\n%s", what, state)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func write(t testing.TB, path, text string) string {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// replace saves as most editors do.
func replace(t testing.TB, path, text string) {
	t.Helper()
	check(t, os.Rename(write(t, path+".new", text), path))
}

func nftTable(rules ...string) string {
	return "table inet t {\n chain c {\n  type filter hook input priority 0; policy drop;\n  " + strings.Join(rules, "\n  ") + "\n }\n}\n"
}

// shadowing is a table in which the rule for the port never applies.
func shadowing(port int) string {
	return nftTable("tcp dport 1-1000 accept", fmt.Sprintf("tcp dport %d reject", port))
}

func filter(lines ...string) string {
	return "*filter\n:INPUT DROP [0:0]\n:FORWARD ACCEPT [0:0]\n:OUTPUT ACCEPT [0:0]\n" + strings.Join(lines, "\n") + "\nCOMMIT\n"
}

// distinct is n rules for the format's address and port, none of which meets another.
func distinct(n int, format string) []string {
	rules := make([]string, n)
	for i := range rules {
		rules[i] = fmt.Sprintf(format, fmt.Sprintf("10.%d.%d.0/24", i/256, i%256), 2000+i)
	}
	return rules
}
