package main

import (
	"strings"
	"testing"
	"time"
)

func TestProgressGivesWayToOutput(t *testing.T) {
	var terminal strings.Builder
	m := &meter{to: &terminal}
	out := &output{to: &terminal, first: m.stop}
	m.start(time.Hour)
	m.report(30, 120)
	m.draw()
	if _, err := m.Write([]byte("warning\n")); err != nil {
		t.Fatal(err)
	}
	m.draw()
	if _, err := out.Write([]byte("result\n")); err != nil {
		t.Fatal(err)
	}
	m.draw()
	m.stop()

	// A terminal shows of each line what follows its last erasure.
	var visible []string
	for line := range strings.Lines(terminal.String()) {
		parts := strings.Split(line, eraseLine)
		visible = append(visible, parts[len(parts)-1])
	}
	if got := strings.Join(visible, ""); got != "warning\nresult\n" || !strings.Contains(terminal.String(), "judging rules, 25%") {
		t.Errorf("the terminal got %q", terminal.String())
	}
}
