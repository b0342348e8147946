package watch

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

func command(t *testing.T, name string, args ...string) string {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, output)
	}
	return string(output)
}

func TestPackages(t *testing.T) {
	t.Parallel()
	need(t, "make")
	dist := t.TempDir()
	command(t, "make", "-C", "../..", "package", "DIST="+dist)
	built := func(pattern string) string {
		paths, _ := filepath.Glob(filepath.Join(dist, pattern))
		if len(paths) != 1 {
			t.Fatalf("make package made %v for %s", paths, pattern)
		}
		return paths[0]
	}
	deb, rpm := built("*.deb"), built("*.rpm")

	t.Run("deb", func(t *testing.T) {
		need(t, "dpkg")
		root := t.TempDir()
		write(t, root+"/var/lib/dpkg/status", "")
		command(t, "dpkg", "--root", root, "--log", root+"/log", "--force-not-root,script-chrootless,bad-path", "--path-include=*", "--install", deb)
		checkInstalled(t, root, "/usr", "share/zsh/vendor-completions/_mirage-agent", "share/man/man8/mirage-agent.8.gz")
		if got := read(t, root+"/var/lib/dpkg/info/mirage-agent.conffiles"); strings.TrimSpace(got) != "/etc/default/mirage-agent" {
			t.Errorf("conffiles: %q", got)
		}
	})
	t.Run("rpm", func(t *testing.T) {
		need(t, "rpm")
		if os.Geteuid() != 0 {
			lab.Unavailable(t, "rpm --root needs root")
		}
		root := t.TempDir()
		command(t, "rpm", "--root", root, "--install", "--nodeps", "--noscripts", rpm)
		checkInstalled(t, root, "/usr", "share/zsh/site-functions/_mirage-agent", "share/man/man8/mirage-agent.8.gz")
	})
	t.Run("make install", func(t *testing.T) {
		root := t.TempDir()
		options := write(t, root+"/etc/default/mirage-agent", "# mine\n")
		command(t, "make", "-C", "../..", "install", "DESTDIR="+root, "PREFIX=/opt/m")
		checkInstalled(t, root, "/opt/m", "share/zsh/site-functions/_mirage-agent")
		manual := read(t, root+"/opt/m/share/man/man8/mirage-agent.8")
		for _, want := range []string{".SS watch", ".SS emit", `\-\-metrics\-listen`, "(default 5s)"} {
			if !strings.Contains(manual, want) {
				t.Errorf("the man page lacks %s", want)
			}
		}
		command(t, "make", "-C", "../..", "uninstall", "DESTDIR="+root, "PREFIX=/opt/m")
		if left := command(t, "find", root, "-type", "f"); left != options+"\n" || read(t, options) != "# mine\n" {
			t.Errorf("want only the admin's options left, as they were, and got %s", left)
		}
	})
	t.Run("systemd", func(t *testing.T) { checkService(t, boot(t, deb)) })
	t.Run("rollback timer", func(t *testing.T) { checkTimer(t, boot(t, deb)) })
}

func checkInstalled(t *testing.T, root, prefix string, more ...string) {
	for _, path := range append(more, "share/bash-completion/completions/mirage-agent",
		"share/fish/vendor_completions.d/mirage-agent.fish", "share/doc/mirage-agent/alerts.yml", "share/doc/mirage-agent/LICENSE") {
		if read(t, filepath.Join(root, prefix, path)) == "" {
			t.Errorf("%s is empty", path)
		}
	}
	if unit := read(t, root+prefix+"/lib/systemd/system/mirage-agent.service"); !strings.Contains(unit, "\nExecStart="+prefix+"/bin/mirage-agent watch") {
		t.Errorf("the unit starts another binary:\n%s", unit)
	}
	agent := root + prefix + "/bin/mirage-agent"
	binary, err := elf.Open(agent)
	check(t, err)
	defer binary.Close()
	if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Error("the binary is not static")
	}
	audit := exec.Command(agent, "-f", "rules.nft")
	audit.Dir = filepath.Dir(write(t, t.TempDir()+"/rules.nft", shadowing(22)))
	if output, _ := audit.CombinedOutput(); audit.ProcessState.ExitCode() != 1 || !strings.Contains(string(output), "rules.nft:5: error: shadowed") {
		t.Errorf("%v:\n%s", audit.ProcessState, output)
	}
}
