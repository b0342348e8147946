package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

// afterEachTool calls change whenever a tool has run, as another program might.
func afterEachTool(change func()) runner {
	return func(ctx context.Context, stdin, path string, args ...string) (string, error) {
		defer change()
		return Run(ctx, stdin, path, args...)
	}
}

func TestSnapshotIsOneMoment(t *testing.T) {
	for _, tool := range []string{"iptables-nft", "iptables-legacy"} {
		t.Run(tool, func(t *testing.T) {
			lab.Inside(t, func(l *lab.Lab) {
				added := 0
				add := func() {
					added++
					l.Run(tool, "-I", "INPUT", "-s", fmt.Sprint("10.0.0.", added), "-j", "REJECT")
				}
				add()
				s, err := read(t.Context(), afterEachTool(func() {
					if added < 4 {
						add()
					}
				}))
				if err != nil {
					t.Fatal(err)
				}
				if now, _ := Generation(t.Context()); len(rulesOf(s)) != 4 || s.Generation != now {
					t.Errorf("read %d of 4 rules at generation %d of %d", len(rulesOf(s)), s.Generation, now)
				}
				if _, err := read(t.Context(), afterEachTool(add)); !errors.Is(err, ErrBusy) {
					t.Errorf("under endless changes: %v", err)
				}
			})
		})
	}
}

func TestAnonymousChainInAMovingTable(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "table ip6 t { chain c { jump { ip6 nexthdr tcp tcp dport 22 accept; drop; }; }; }")
		r := &reader{run: afterEachTool(func() { nft(l, "add rule ip6 t c counter") })}
		s, err := r.readMoving(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		if rules := rulesOf(s); len(rules) != 3 || !strings.Contains(rules[0].Text, "ip6 nexthdr tcp") {
			t.Errorf("read %d rules, the first as %q", len(rules), rules[0].Text)
		}
	})
}

func TestReadStopsWithItsContext(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		nft(l, "table inet a {}\ntable inet b {}")
		ctx, cancel := context.WithCancel(t.Context())
		if _, err := read(ctx, afterEachTool(cancel)); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	})
}

// onlyTools hides all but the given tools. "a=b" is b under the name a.
func onlyTools(t *testing.T, tools string) {
	t.Helper()
	dir := t.TempDir()
	for tool := range strings.FieldsSeq(tools) {
		name, actual, renamed := strings.Cut(tool, "=")
		if !renamed {
			actual = name
		}
		path, err := lab.Tool(actual)
		if err == nil {
			err = os.Symlink(path, filepath.Join(dir, name))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("PATH", "")
	usual := sbin
	t.Cleanup(func() { sbin = usual })
	sbin = []string{dir}
}

func TestOnlyTheNeededToolsAreNeeded(t *testing.T) {
	const (
		nftRule    = "iptables-nft -A INPUT -j REJECT"
		legacyRule = "iptables-legacy -A INPUT -j REJECT"
		plainNft   = "iptables=iptables-nft iptables-save=iptables-nft-save"
		plainOld   = "iptables=iptables-legacy iptables-save=iptables-legacy-save"
	)
	for _, c := range []struct {
		name, setup, tools, wantErr string
		rules                       int
	}{
		{name: "no rules"},
		{name: "native", setup: "nft add table t", wantErr: "install the nftables package"},
		{name: "iptables-nft", setup: nftRule, tools: "nft " + plainOld, wantErr: "install the iptables package"},
		{name: "legacy", setup: legacyRule, tools: "nft " + plainNft, wantErr: "install the iptables package"},
		{name: "plain name for nft", setup: nftRule, tools: plainNft, rules: 1},
		{name: "plain name for legacy", setup: legacyRule, tools: plainOld, rules: 1},
		{name: "nft stands in", setup: "iptables-nft -A INPUT -j DROP", tools: "nft", rules: 1},
		{
			name: "ipset", setup: "ipset create s hash:ip; iptables-nft -A INPUT -m set --match-set s src",
			tools: plainNft, wantErr: "install the ipset package",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			lab.Inside(t, func(l *lab.Lab) {
				for command := range strings.SplitSeq(c.setup, ";") {
					if words := strings.Fields(command); len(words) > 0 {
						l.Run(words[0], words[1:]...)
					}
				}
				onlyTools(t, c.tools)
				if c.wantErr == "" {
					if got := len(rulesOf(mustRead(t))); got != c.rules {
						t.Errorf("read %d rules, want %d", got, c.rules)
					}
				} else if _, err := Read(t.Context()); err == nil || !strings.Contains(err.Error(), c.wantErr) {
					t.Errorf("got %v, want %q", err, c.wantErr)
				}
			})
		})
	}
}

func TestReadWithoutPrivilege(t *testing.T) {
	lab.Inside(t, func(*lab.Lab) {
		const nobody = 65534
		if err := syscall.Seteuid(nobody); err != nil {
			lab.Unavailable(t, "cannot become another user: %v", err)
		}
		_, err := Read(t.Context())
		if err := syscall.Seteuid(0); err != nil {
			t.Fatal(err)
		}
		if !errors.Is(err, ErrPrivilege) {
			t.Errorf("got %v", err)
		}
	})
}
