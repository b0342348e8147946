package watch

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

// A machine is systemd as PID 1 of its own namespaces, in a lab.
type machine struct {
	t   *testing.T
	lab *lab.Lab
	pid string
}

func boot(t *testing.T, deb string) *machine {
	l := lab.New(t)
	need(t, "/usr/lib/systemd/systemd", "dpkg", "nsenter", "setpriv")
	script, err := filepath.Abs("testdata/boot.sh")
	check(t, err)
	console, err := os.Create(t.TempDir() + "/console")
	check(t, err)
	defer console.Close()

	cmd := exec.Command("unshare", "--mount", "--propagation", "private", "sh", script, t.TempDir(), deb)
	cmd.Stdout, cmd.Stderr = console, console
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWPID | syscall.CLONE_NEWCGROUP | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC,
		UseCgroupFD: true, CgroupFD: newCgroup(t), Setsid: true,
	}
	check(t, l.Start(cmd))
	// The end of PID 1 ends all else in its namespace.
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })

	m := &machine{t, l, strconv.Itoa(cmd.Process.Pid)}
	// Until then, a command that enters the namespaces would meet the real root.
	eventually(t, "systemd to start", func() (string, bool) {
		name, _ := os.ReadFile("/proc/" + m.pid + "/comm")
		return read(t, console.Name()), string(name) == "systemd\n"
	})
	m.await("systemctl is-active multi-user.target", "active\n")
	return m
}

// newCgroup is an empty group below this process's own, and is removed with the test.
func newCgroup(t *testing.T) int {
	_, own, _ := strings.Cut(read(t, "/proc/self/cgroup"), "0::")
	for _, mount := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		parent := mount + strings.TrimSpace(own)
		if _, err := os.Stat(parent + "/cgroup.controllers"); err != nil {
			continue
		}
		path, err := os.MkdirTemp(parent, "mirage-test-") //nolint:usetesting // a cgroup is no temporary folder
		if err != nil {
			break
		}
		dir, err := os.Open(path)
		check(t, err)
		t.Cleanup(func() {
			dir.Close()
			var groups []string
			check(t, filepath.WalkDir(path, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && entry.IsDir() {
					groups = append(groups, path)
				}
				return err
			}))
			for _, group := range slices.Backward(groups) {
				eventually(t, "the removal of "+group, func() (string, bool) { return "", os.Remove(group) == nil })
			}
		})
		return int(dir.Fd())
	}
	lab.Unavailable(t, "running systemd needs a writable cgroup2 hierarchy")
	return 0
}

func need(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			lab.Unavailable(t, "%s is not installed (make test installs it when run as root)", tool)
		}
	}
}

func (m *machine) try(stdin, script string) lab.Result {
	m.t.Helper()
	return m.lab.Try(stdin, "nsenter", "--target", m.pid, "--all", "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec", script)
}

func (m *machine) feed(stdin, script string) string {
	m.t.Helper()
	r := m.try(stdin, script)
	if r.Status != 0 {
		m.t.Fatalf("%s: %+v\n%s", script, r, m.try("", "journalctl -n 40").Stdout)
	}
	return r.Stdout
}

func (m *machine) run(script string) string {
	m.t.Helper()
	return m.feed("", script)
}

// await runs a script until a line of its output begins with want.
func (m *machine) await(script, want string) {
	m.t.Helper()
	eventually(m.t, want+" from "+script, func() (string, bool) {
		r := m.try("", script)
		return r.Stdout + r.Stderr, strings.Contains("\n"+r.Stdout, "\n"+want)
	})
}
