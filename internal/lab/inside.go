package lab

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

const (
	envTest      = "MIRAGE_LAB_TEST"
	envNamespace = "MIRAGE_LAB_NAMESPACE"
)

// Inside runs body with the whole process in a new lab, for code under test that
// talks to the kernel itself. It starts the test binary again for this one test,
// so what the test does before Inside happens twice. Call it once in a test, and
// not again in that test's subtests.
func Inside(t *testing.T, body func(l *Lab)) {
	t.Helper()
	if os.Getenv(envTest) == t.Name() {
		body(current(t))
		return
	}
	l := New(t)
	self, err := os.Executable()
	l.check(err)
	levels := strings.Split(t.Name(), "/")
	for i, name := range levels {
		levels[i] = "^" + regexp.QuoteMeta(name) + "$"
	}
	var output strings.Builder
	cmd := exec.CommandContext(t.Context(), self, "-test.v", "-test.timeout=5m", "-test.run="+strings.Join(levels, "/"))
	cmd.Env = append(os.Environ(), envTest+"="+t.Name(), envNamespace+"="+l.id)
	cmd.Stdout, cmd.Stderr = &output, &output
	l.check(l.Start(cmd))
	err = cmd.Wait()
	switch text := output.String(); {
	case err == nil && strings.Contains(text, "--- SKIP: "+t.Name()+" "):
		t.Skip(text)
	case err != nil || !strings.Contains(text, "--- PASS: "+t.Name()+" "):
		t.Fatalf("in the lab: %v\n%s", err, text)
	case testing.Verbose():
		t.Log(text)
	}
}

// current is the lab that Inside started this process in.
func current(t *testing.T) *Lab {
	t.Helper()
	l := &Lab{t: t, id: os.Getenv(envNamespace), lockFile: os.Getenv("XTABLES_LOCKFILE")}
	const process = "/proc/self/ns/net"
	l.check(checkNamespace(process, l.id))
	l.check(checkIsolated())
	var err error
	l.namespace, err = os.Open(process)
	l.check(err)
	t.Cleanup(func() { l.namespace.Close() })
	return l
}
