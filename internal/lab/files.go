package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Corpus is a path in the folder of third-party rulesets that MIRAGE_CORPUS
// names. Without that folder it skips the test, in CI too: the corpus is not
// part of the repository.
func Corpus(t testing.TB, elem ...string) string {
	t.Helper()
	dir := os.Getenv("MIRAGE_CORPUS")
	if dir == "" {
		t.Skip("corpus test skipped: MIRAGE_CORPUS is not set")
	}
	if _, err := os.Stat(dir); err != nil {
		t.Fatalf("MIRAGE_CORPUS: %v", err)
	}
	return filepath.Join(append([]string{dir}, elem...)...)
}

// Agent is the path of the mirage-agent binary, built from this checkout.
func Agent(t testing.TB) string {
	t.Helper()
	path, err := buildAgent()
	if err != nil {
		t.Fatalf("building mirage-agent: %v", err)
	}
	return path
}

// buildAgent shares one binary among the test processes of all packages. The go
// command leaves it alone while it is up to date.
var buildAgent = sync.OnceValues(func() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", err
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	dir := filepath.Join(root, "bin", "test")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(dir, "mirage-agent")
	build := exec.Command("go", "build", "-buildvcs=false", "-o", path, "./cmd/mirage-agent")
	build.Dir = root
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, output)
	}
	return path, nil
})
