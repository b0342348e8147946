package apply

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/internal/host"
	"example.com/mirage-agent/internal/report"
)

func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel with nftables has this clock
	return time.Duration(now.Nano())
}

func (a *Agent) logPath() string { return filepath.Join(a.StateDir, "timer.log") }

// startGuard returns once a process that outlives this one is watching the backup.
// Under systemd a new session is not enough, since the end of a login may kill its
// whole cgroup. A scope, unlike a service, stays in this network namespace.
func (a *Agent) startGuard(ctx context.Context, b *backup) error {
	dir, err := filepath.Abs(a.StateDir)
	if err != nil {
		return err
	}
	command := append(slices.Clone(a.Timer), dir, strconv.Itoa(b.number))
	if _, err := os.Stat("/run/systemd/system"); err == nil {
		scope := []string{"systemd-run", "--scope", "--quiet", "--collect", "--description=mirage-agent rollback timer", "--"}
		if a.spawn(ctx, b, append(scope, command...)) == nil {
			return nil
		}
	}
	return a.spawn(ctx, b, command)
}

func (a *Agent) spawn(ctx context.Context, b *backup, command []string) error {
	log, err := os.OpenFile(a.logPath(), os.O_CREATE|os.O_WRONLY|os.O_TRUNC|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for !b.guarded() {
		select {
		case err := <-ended:
			return errors.Join(fmt.Errorf("it ended at once; see %s", a.logPath()), err)
		case <-ctx.Done():
			return errors.Join(ctx.Err(), cmd.Process.Kill())
		case <-time.After(pollEvery):
		}
	}
	return nil
}

// guarded reports whether a timer is running: it holds a lock on the file.
func (e *entry) guarded() bool {
	file, err := os.Open(e.path())
	if err != nil {
		return false
	}
	defer file.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// Guard rolls an apply back at its deadline, unless it has been confirmed or undone by
// then. If ctx ends first it does so at once, since nobody will later.
func (a *Agent) Guard(ctx context.Context, number int, log io.Writer) error {
	e := entry{a.StateDir, number, pending}
	file, err := os.Open(e.path())
	if err != nil {
		return err
	}
	defer file.Close()
	b, err := e.load()
	if err != nil {
		return err
	}
	if here, err := host.Here(); err != nil {
		return err
	} else if here != b.Place {
		return fmt.Errorf("%s was made %s", b, b.whence(here))
	}
	mine, err := file.Stat()
	if err != nil {
		return err
	}
	// A plan that went stale gives its number to the next.
	awaited := func() bool {
		named, err := os.Stat(e.path())
		return err == nil && os.SameFile(mine, named)
	}
	if err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}); err != nil {
		return err
	}
	for ctx.Err() == nil && uptime() <= b.Deadline && awaited() {
		time.Sleep(5 * pollEvery)
	}

	const attempts = 30
	for attempt := 1; awaited(); attempt++ {
		if err = a.expire(context.WithoutCancel(ctx), b, awaited, attempt == attempts, log); err == nil || attempt == attempts {
			break
		}
		fmt.Fprintln(log, time.Now().Format(time.DateTime), report.Escape(err.Error()))
		time.Sleep(time.Second)
	}
	return err
}

// expire leaves the backup pending if another try may do better.
func (a *Agent) expire(ctx context.Context, b *backup, awaited func() bool, last bool, log io.Writer) error {
	s, st, err := a.begin(ctx, readBackLimit)
	if err != nil {
		return err
	}
	defer st.close()
	defer s.Close()
	if !awaited() {
		return nil
	}
	restored, err := a.undo(ctx, s, b, merge)
	for _, note := range describeUndo(b, restored, err == nil) {
		fmt.Fprintln(log, time.Now().Format(time.DateTime), "Not confirmed in time.", report.Escape(note))
	}
	switch {
	case err == nil:
		return b.become(expired)
	case last || errors.Is(err, errConflict) || errors.Is(err, host.ErrNoTable):
		return errors.Join(err, b.become(stuck))
	}
	return err
}
