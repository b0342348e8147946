package host

import (
	"net"
	"strings"
	"testing"

	"example.com/mirage-agent/internal/lab"
)

func TestFingerprintFollowsRulesAndNotTraffic(t *testing.T) {
	lab.Inside(t, func(l *lab.Lab) {
		look := func() [2]uint64 {
			fingerprint, err := Fingerprint(t.Context(), true)
			if err != nil {
				t.Fatal(err)
			}
			snapshot, err := Read(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			return [2]uint64{fingerprint, snapshot.Digest()}
		}
		l.Run("ipset", "create", "s", "hash:net", "counters", "timeout", "600")
		last := look()
		for _, command := range []string{
			"iptables-legacy -A OUTPUT -m set --match-set s dst -m limit --limit 5/s",
			"ip6tables-legacy -A OUTPUT -p udp --dport 8",
			"ip6tables-legacy -R OUTPUT 1 -p udp --dport 9",
			"iptables-legacy -P FORWARD DROP",
			"ipset add s 127.0.0.0/8 nomatch",
			"ipset add s 127.0.0.0/8 -exist",
			"iptables-nft -A OUTPUT -p udp",
		} {
			words := strings.Fields(command)
			l.Run(words[0], words[1:]...)
			now := look()
			if now[0] == last[0] || now[1] == last[1] {
				t.Errorf("%s went unnoticed", command)
			}
			last = now
		}
		l.Run("ipset", "add", "s", "127.0.0.0/8", "timeout", "300", "-exist")
		for _, address := range []string{"127.0.0.1:9", "[::1]:9"} {
			conn, err := net.Dial("udp", address)
			if err == nil {
				_, err = conn.Write([]byte("x"))
				conn.Close()
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		if strings.Contains(l.Run("ipset", "save"), "packets 0 ") || look() != last {
			t.Error("want counters and timeouts to move, and nothing else")
		}
	})
}
