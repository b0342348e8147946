package watch

import (
	"fmt"
	"io"
	"os"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/coreos/go-systemd/v22/journal"

	"example.com/mirage-agent/internal/report"
)

// service talks to systemd, and does nothing without it. Only the loop uses it, so
// a loop that hangs starves the watchdog.
type service struct{ watchdog time.Duration }

func newService() service {
	watchdog, _ := systemd.SdWatchdogEnabled(false) // 0 if the environment is malformed
	return service{watchdog}
}

// notify leaves a failure to systemd, which acts on the silence.
func (service) notify(state string) { _, _ = systemd.SdNotify(false, state) }

func (s service) ready()    { s.notify(systemd.SdNotifyReady) }
func (s service) stopping() { s.notify(systemd.SdNotifyStopping) }
func (s service) reloading() {
	s.notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
}
func (s service) status(line string) { s.notify("STATUS=" + line) }

func (s service) alive() {
	if s.watchdog > 0 {
		s.notify(systemd.SdNotifyWatchdog)
	}
}

// heartbeat is nil without a watchdog.
func (s service) heartbeat() <-chan time.Time { return time.Tick(s.watchdog / 3) }

func isJournal(out io.Writer) bool {
	if out != os.Stdout {
		return false
	}
	is, _ := journal.StdoutIsJournalStream()
	return is
}

// statusLine holds no text of the user's, which could end the line.
func (d *daemon) statusLine() string {
	line := "live: not read yet"
	if a := d.live.report; a != nil {
		counts := countBySeverity(a)
		line = fmt.Sprintf("live: rules %d, errors %d, warnings %d, undecided %d",
			a.Rules, counts[report.SeverityError], counts[report.SeverityWarning], len(a.Undecided))
	}
	if d.live.failure != "" {
		line += " (cannot be read now)"
	}
	var files, faulty, drifted, broken int
	for _, f := range d.files {
		if f.failure != "" {
			broken++
		}
		if f.known() {
			files++
		}
		if f.report != nil && f.report.Fails(report.SeverityWarning) {
			faulty++
		}
		if f.drift.state == driftFound {
			drifted++
		}
	}
	return line + fmt.Sprintf("; files: watched %d, with findings %d, drifted %d, unreadable %d", files, faulty, drifted, broken)
}
