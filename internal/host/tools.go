package host

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/coreos/go-iptables/iptables"

	"example.com/mirage-agent/pkg/ruleset"
)

// runner is the seam through which programs are run.
type runner func(ctx context.Context, stdin, path string, args ...string) (string, error)

// Run runs a program without a shell and returns its output. The error holds what
// the program wrote to standard error.
func Run(ctx context.Context, stdin, path string, args ...string) (string, error) {
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = append(cmd.Environ(), "LC_ALL=C")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	cmd.WaitDelay = time.Second
	err := cmd.Run()
	switch {
	case err == nil:
		return stdout.String(), nil
	case ctx.Err() != nil:
		return "", ctx.Err()
	}
	command := strings.Join(append([]string{filepath.Base(path)}, args...), " ")
	return "", fmt.Errorf("%s: %w: %s", command, err, strings.TrimSpace(stderr.String()))
}

// sbin is searched after the PATH, from which cron and sudo often leave it out.
var sbin = []string{"/usr/local/sbin", "/usr/sbin", "/sbin"}

var errNotInstalled = errors.New("is not installed")

func lookPath(name string) (string, bool) {
	if path, err := exec.LookPath(name); err == nil {
		return path, true
	}
	for _, dir := range sbin {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, true
		}
	}
	return "", false
}

func notInstalled(name, pkg string) error {
	return fmt.Errorf("%s %w, or not on the PATH: install the %s package", name, errNotInstalled, pkg)
}

func findTool(name, pkg string) (string, error) {
	if path, ok := lookPath(name); ok {
		return path, nil
	}
	return "", notInstalled(name, pkg)
}

// FindNft is the path of nft.
func FindNft() (string, error) { return findTool("nft", "nftables") }

// iptablesTools is the paths of the tools of one backend and IP version.
type iptablesTools struct{ command, save string }

func commandName(backend ruleset.Backend, family ruleset.Family) string {
	if family == ruleset.IP6 {
		return strings.Replace(string(backend), "iptables", "ip6tables", 1)
	}
	return string(backend)
}

// iptables finds a backend under its full name, or else as plain iptables, which
// is all that some distributions ship.
func (r *reader) iptables(ctx context.Context, backend ruleset.Backend, family ruleset.Family) (iptablesTools, error) {
	name := commandName(backend, family)
	if tools, ok := r.found[name]; ok {
		return tools, nil
	}
	for _, candidate := range []string{name, commandName(ruleset.Iptables, family)} {
		path, ok := lookPath(candidate)
		if !ok {
			continue
		}
		if candidate != name {
			actual, err := r.backendOf(ctx, path)
			if err != nil {
				return iptablesTools{}, err
			}
			if actual != backend {
				continue
			}
		}
		if r.found == nil {
			r.found = map[string]iptablesTools{}
		}
		r.found[name] = iptablesTools{path, path + "-save"}
		return r.found[name], nil
	}
	return iptablesTools{}, notInstalled(name, "iptables")
}

// backendOf asks a plain iptables which backend it drives. Before 1.8 there was
// only one. go-iptables keeps the answer of later versions to itself.
func (r *reader) backendOf(ctx context.Context, path string) (ruleset.Backend, error) {
	tool, err := iptables.New(iptables.Path(path))
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	if major, minor, _ := tool.GetIptablesVersion(); major == 1 && minor < 8 {
		return ruleset.IptablesLegacy, nil
	}
	version, err := r.run(ctx, "", path, "--version")
	if strings.Contains(version, "(nf_tables)") {
		return ruleset.IptablesNft, err
	}
	return ruleset.IptablesLegacy, err
}

// CheckWithIptables has the iptables-nft command list a table, as Docker and fail2ban will.
// It refuses a table in which it finds anything that it would not have written.
func (s *Session) CheckWithIptables(ctx context.Context, id TableID) error {
	tools, err := s.reader.iptables(ctx, ruleset.IptablesNft, id.Family)
	if err != nil {
		return err
	}
	// go-iptables takes no context.
	done := make(chan error, 1)
	go func() {
		command, err := iptables.New(iptables.Path(tools.command))
		if err == nil {
			_, err = command.ListChains(id.Name)
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
