package main

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"
)

const (
	progressAfter = time.Second
	progressEvery = 200 * time.Millisecond
	eraseLine     = "\r\x1b[K"
)

// A meter is standard error with a line of progress that gives way to all other output.
type meter struct {
	to io.Writer

	mu             sync.Mutex
	timer          *time.Timer
	began          time.Time
	done, total    int
	shown, stopped bool
}

// showProgress starts the command's meter, if a terminal shows it. It returns the function
// that an audit reports to, or nil.
func showProgress(cmd *cobra.Command) func(done, total int) {
	m, ok := cmd.ErrOrStderr().(*meter)
	if !ok || !isTerminal(m.to) {
		return nil
	}
	m.start(progressAfter)
	return m.report
}

func (m *meter) start(after time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer == nil {
		m.began, m.timer = time.Now(), time.AfterFunc(after, m.draw)
	}
}

func (m *meter) report(done, total int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done, m.total = max(m.done, done), total
}

func (m *meter) draw() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stopped {
		return
	}
	doing := "working"
	if m.total > 0 && m.done*100 < m.total*99 {
		doing = fmt.Sprintf("judging rules, %d%%", m.done*100/m.total)
	}
	fmt.Fprintf(m.to, "%s%s, %.0f s (Ctrl-C stops)", eraseLine, doing, time.Since(m.began).Seconds())
	m.shown = true
	m.timer.Reset(progressEvery)
}

func (m *meter) erase() {
	if m.shown {
		fmt.Fprint(m.to, eraseLine)
		m.shown = false
	}
}

func (m *meter) Write(p []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.erase()
	return m.to.Write(p)
}

// stop ends the meter for good.
func (m *meter) stop() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.erase()
	m.stopped = true
}
