package lab

import (
	"fmt"
	"net/netip"
	"regexp"
	"syscall"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// Judge sends probes through a lab's firewall and sees what becomes of them. From
// then on the lab carries no other traffic. A lab has at most one Judge.
type Judge struct {
	probes    []Probe
	network   *network
	log       syscall.RawConn
	conntrack *netlink.Conn
	sent      uint16
}

// Judge makes the interfaces that the probes use and adds ObserverTable, which a
// later "flush ruleset" would remove. Load the rules first.
func (l *Lab) Judge(probes []Probe) *Judge {
	l.t.Helper()
	l.AddInterfaces(Interfaces(probes)...)
	l.Load(Rules{Backend: ruleset.Nftables, Text: observer})
	log := l.dialNetfilter()
	l.check(subscribe(log))
	raw, err := log.SyscallConn()
	l.check(err)
	return &Judge{probes: probes, network: l.network, log: raw, conntrack: l.dialNetfilter()}
}

func (l *Lab) dialNetfilter() (conn *netlink.Conn) {
	l.t.Helper()
	l.check(l.Do(func() (err error) {
		conn, err = netlink.Dial(unix.NETLINK_NETFILTER, nil)
		return err
	}))
	l.t.Cleanup(func() { conn.Close() })
	return conn
}

// Send sends each probe once and returns the outcomes in the same order. One
// goroutine may call it again and again while another changes the rules.
func (j *Judge) Send() ([]Outcome, error) {
	outcomes, buffer := make([]Outcome, len(j.probes)), make([]byte, 1<<14)
	for i, p := range j.probes {
		j.sent++
		err := withConnection(j.conntrack, p, func() error { return j.network.send(p, j.sent) })
		if err == nil {
			outcomes[i], err = collect(j.log, buffer)
		}
		if err != nil {
			return nil, fmt.Errorf("probe %s: %w", p, err)
		}
		if src := &outcomes[i].Src; src.IsValid() && src.Port() != p.SrcPort {
			*src = netip.AddrPortFrom(src.Addr(), 0)
		}
	}
	return outcomes, nil
}

// Outcomes loads the rules with Steady limits and sends the probes through them.
func (l *Lab) Outcomes(probes []Probe, rules ...Rules) []Outcome {
	l.t.Helper()
	l.AddInterfaces(Interfaces(probes)...)
	for _, r := range rules {
		r.Text = Steady(r.Text)
		l.Load(r)
	}
	outcomes, err := l.Judge(probes).Send()
	l.check(err)
	return outcomes
}

// Difference is a probe that two rulesets treat differently.
type Difference struct {
	Probe    Probe
	Old, New Outcome
}

func (d Difference) String() string {
	return fmt.Sprintf("%s: was %s, is %s", d.Probe, d.Old, d.New)
}

// Differences lists the probes whose two outcomes are not the same.
func Differences(probes []Probe, before, after []Outcome) []Difference {
	var differences []Difference
	for i, p := range probes {
		if before[i] != after[i] {
			differences = append(differences, Difference{p, before[i], after[i]})
		}
	}
	return differences
}

// Compare sends the probes through two rulesets, each in a new lab.
func Compare(t testing.TB, probes []Probe, before, after Rules) []Difference {
	t.Helper()
	return Differences(probes, New(t).Outcomes(probes, before), New(t).Outcomes(probes, after))
}

var steadyLimits = []struct {
	pattern *regexp.Regexp
	with    string
}{
	{regexp.MustCompile(` --(limit-burst|hashlimit-burst|hashlimit-htable-expire) \d+`), ""},
	{regexp.MustCompile(`(--limit|--hashlimit)(-upto|-above)? \d+/\w+`), "${1}${2} 1/min ${1}-burst 1000"},
	{regexp.MustCompile(`--seconds \d+`), "--seconds 3600"},
	{regexp.MustCompile(`\brate( over)? \d+ ?/ ?(second|minute|hour|day|week)( burst \d+ packets)?`), "rate${1} 1/minute burst 1000 packets"},
}

// Steady takes time out of a ruleset in either syntax. Each packet rate limit
// passes its first 1,000 packets and then none for a minute, so two rulesets agree
// if they show their limits the same packets.
func Steady(text string) string {
	for _, limit := range steadyLimits {
		text = limit.pattern.ReplaceAllString(text, limit.with)
	}
	return text
}
