// Package lab gives tests a real kernel to work on without touching the
// machine's own firewall: each Lab is a new network namespace with no link out.
package lab

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// /proc/self/net follows the main thread, so no lab may ever borrow that thread.
func init() { runtime.LockOSThread() }

const threadNamespace = "/proc/thread-self/ns/net"

// Lab is a network namespace that lasts as long as its test.
type Lab struct {
	t         testing.TB
	namespace *os.File
	id        string
	lockFile  string
	network   *network
}

// New makes a namespace that holds only a loopback device. Without the privilege
// or the firewall tools it skips the test, or fails it if CI is true.
func New(t testing.TB) *Lab {
	t.Helper()
	for _, tool := range []string{"nft", "iptables-nft", "iptables-legacy", "ipset", "ip"} {
		if _, err := Tool(tool); err != nil {
			Unavailable(t, "%s is not installed (make test installs it when run as root)", tool)
		}
	}
	l := &Lab{t: t, lockFile: filepath.Join(t.TempDir(), "xtables.lock")}
	err := onOwnThread(l.create)
	if errors.Is(err, unix.EPERM) {
		Unavailable(t, "making a network namespace needs root")
	}
	l.check(err)
	t.Cleanup(func() { l.namespace.Close() })
	l.Run("ip", "link", "set", "lo", "up")
	return l
}

// Unavailable skips a test that this machine cannot run. If CI is true it fails
// the test instead, so that a green run has tested everything.
func Unavailable(t testing.TB, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	if os.Getenv("CI") == "true" {
		t.Fatalf("kernel test cannot run, and CI=true forbids skipping it: %s", reason)
	}
	t.Skipf("kernel test skipped: %s", reason)
}

func (l *Lab) create() error {
	outside, err := os.Readlink(threadNamespace)
	if err != nil {
		return err
	}
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return fmt.Errorf("unshare: %w", err)
	}
	if l.id, err = os.Readlink(threadNamespace); err != nil {
		return err
	}
	if l.id == outside {
		return errors.New("unshare left the thread in the old namespace")
	}
	if err := checkIsolated(); err != nil {
		return err
	}
	l.namespace, err = os.Open(threadNamespace)
	return err
}

// checkIsolated allows links that are down: some kernels put idle tunnel devices
// in every namespace.
func checkIsolated() error {
	links, err := net.Interfaces()
	for _, link := range links {
		if link.Flags&net.FlagUp != 0 && link.Flags&net.FlagLoopback == 0 {
			return fmt.Errorf("the namespace is not isolated: link %s is up", link.Name)
		}
	}
	return err
}

func checkNamespace(link, want string) error {
	got, err := os.Readlink(link)
	if err == nil && got != want {
		return fmt.Errorf("running in %s and not in the lab's %s", got, want)
	}
	return err
}

// onOwnThread never unlocks the thread, so the runtime ends it with f and no
// other goroutine inherits its namespace.
func onOwnThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- f()
	}()
	return <-done
}

// Do calls f on a thread in the lab. Sockets that f opens and processes that it
// starts stay there. Goroutines that it starts and /proc/net are outside; code
// that uses those needs Inside.
func (l *Lab) Do(f func() error) error {
	return onOwnThread(func() error {
		if err := unix.Setns(int(l.namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("setns: %w", err)
		}
		if err := checkNamespace(threadNamespace, l.id); err != nil {
			return err
		}
		return f()
	})
}

// Start starts cmd in the lab, with the lab's own xtables lock. The caller waits
// for it.
func (l *Lab) Start(cmd *exec.Cmd) error {
	cmd.Env = append(cmd.Environ(), "XTABLES_LOCKFILE="+l.lockFile)
	return l.Do(cmd.Start)
}

// Result is what a program left behind.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Try runs a program in the lab. Only a failure to start it fails the test.
func (l *Lab) Try(stdin, name string, args ...string) Result {
	l.t.Helper()
	path, err := Tool(name)
	l.check(err)
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(l.t.Context(), path, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	l.check(l.Start(cmd))
	if err := cmd.Wait(); cmd.ProcessState == nil {
		l.check(err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Feed runs a program that must succeed on stdin, and returns its output.
func (l *Lab) Feed(stdin, name string, args ...string) string {
	l.t.Helper()
	r := l.Try(stdin, name, args...)
	if r.Status != 0 {
		l.t.Fatalf("%s %s: exit status %d\n%s", name, strings.Join(args, " "), r.Status, r.Stderr)
	}
	return r.Stdout
}

// Run runs a program that must succeed, and returns its output.
func (l *Lab) Run(name string, args ...string) string {
	l.t.Helper()
	return l.Feed("", name, args...)
}

func (l *Lab) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatalf("lab: %v", err)
	}
}

// Tool finds a program on the PATH or in the sbin folders.
func Tool(name string) (string, error) {
	for _, dir := range []string{"/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(dir + name); err == nil {
			return path, nil
		}
	}
	return exec.LookPath(name)
}
