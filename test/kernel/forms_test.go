package kernel

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/internal/lab"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestFlatFormsOfTheCases(t *testing.T) {
	t.Parallel()
	forEach(t, []string{cases + "/*"}, func(t *testing.T, path string) { judgeForms(t, open(t, path), "allow", "deny") })
}

func TestFlatFormsOfTable1HoldOneVerdict(t *testing.T) {
	t.Parallel()
	for form, want := range map[string][2]ruleset.VerdictKind{"allow": {ruleset.Accept, ruleset.Drop}, "deny": {ruleset.Drop, ruleset.Accept}} {
		l := lab.New(t)
		l.Load(lab.Rules{Backend: ruleset.Nftables, Text: l.Run(lab.Agent(t), "emit", "--strict", "--form", form, "-f", cases+"/paper-table1.rules")})
		listing := l.Run("nft", "list", "ruleset")
		table := open(t, writeRules(t, "listing.nft", listing)).model.Tables[0]
		for _, c := range table.Chains {
			if c.Base.Policy != want[1] || slices.ContainsFunc(c.Rules, func(r *ruleset.Rule) bool { return r.Verdict.Kind != want[0] }) {
				t.Errorf("chain %s of the %s form is mixed:\n%s", c.Name, form, listing)
			}
		}
		if len(table.Chain("FORWARD").Rules) == 0 {
			t.Errorf("the %s form has no rules", form)
		}
	}
}

// unreadable is packets for loopback: TCP that ends before its ports, and IPv6 whose options
// header is missing.
func unreadable() map[string][]byte {
	v4, v6 := []byte{127, 0, 0, 1}, netip.IPv6Loopback().AsSlice()
	return map[string][]byte{
		"short TCP":   slices.Concat([]byte{0x45, 0, 0, 22, 0, 0, 0, 0, 64, unix.IPPROTO_TCP, 0, 0}, v4, v4, []byte{0, 1}),
		"broken IPv6": slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, unix.IPPROTO_DSTOPTS, 64}, v6, v6),
	}
}

// refused sends a packet through the lab's output hook.
func refused(t *testing.T, l *lab.Lab, packet []byte) bool {
	t.Helper()
	err := l.Do(func() error {
		family, to := unix.AF_INET, unix.Sockaddr(&unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}})
		if packet[0]>>4 == 6 {
			family, to = unix.AF_INET6, &unix.SockaddrInet6{Addr: netip.IPv6Loopback().As16()}
		}
		fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
		if err != nil {
			t.Error(err)
			return nil
		}
		return errors.Join(unix.Sendto(fd, packet, 0, to), unix.Close(fd))
	})
	if err != nil && !errors.Is(err, unix.EPERM) {
		t.Fatal(err)
	}
	return err != nil
}

// The proof does not cover these packets. Each script either still refuses them, or says so.
func TestPacketsWithoutAReadableHeader(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, form, policy, rules string
		passes                    bool
	}{
		{"catch-all", "disjoint", "accept", "tcp dport 22 accept\ndrop", false},
		{"catch-all for an interface", "disjoint", "accept", "tcp dport 22 accept\noifname lo drop", false},
		{"drop policy", "disjoint", "drop", "tcp dport 22 accept\ndrop", false},
		{"allow", "allow", "accept", "tcp dport 22 accept\ndrop", false},
		{"addresses", "disjoint", "accept", "tcp dport 22 accept\nip saddr 127.0.0.1 drop\nip6 saddr ::1 drop", true},
		{"deny", "deny", "drop", "tcp dport 22 accept", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			original := "table inet t {\nchain out {\ntype filter hook output priority 0; policy " + c.policy + "\n" + c.rules + "\n}\n}\n"
			l := lab.New(t)
			script := l.Run(lab.Agent(t), "emit", "--strict", "--form", c.form, "-f", writeRules(t, "rules.nft", original))
			if strings.Contains(script, "header cannot be read") != c.passes {
				t.Errorf("want a caution: %v\n%s", c.passes, script)
			}
			for _, text := range []string{original, script} {
				l.Load(lab.Rules{Backend: ruleset.Nftables, Text: text})
				for name, packet := range unreadable() {
					if want := text == original || !c.passes; refused(t, l, packet) != want {
						t.Errorf("%s: want it refused: %v\n%s", name, want, text)
					}
				}
			}
		})
	}
}
