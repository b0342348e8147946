package lab

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"example.com/mirage-agent/pkg/ruleset"
)

// sink drops whatever passes the firewall, and all answers, so that the stack does the same
// little work for every probe.
const sink = `table inet lab_sink {
	chain delivered { type filter hook input priority 2147483646; policy drop; }
	chain leaving { type filter hook postrouting priority 2147483646; policy drop; }
	chain sent { type filter hook output priority -2147483647; policy drop; }
}`

// Stopwatch returns a function that sends each probe once, and gives the processor time that
// one took on average. The probes must be for input or forward, and all count as Fresh.
// Load the rules first.
func (l *Lab) Stopwatch(probes []Probe) func() time.Duration {
	l.t.Helper()
	l.AddInterfaces(Interfaces(probes)...)
	l.Load(Rules{Backend: ruleset.Nftables, Text: sink})
	type write struct {
		tap   int
		frame []byte
	}
	var ways []string
	writes := map[string][]write{}
	for i, p := range probes {
		via, to := p.Out, tapMAC
		if p.Hook == ruleset.Input {
			via = loopback
		}
		if p.In == loopback {
			to = make([]byte, len(tapMAC))
		}
		if writes[via] == nil {
			ways = append(ways, via)
		}
		writes[via] = append(writes[via], write{l.network.tap[p.In], p.frame(to, uint16(i))})
	}
	return func() (total time.Duration) {
		// The kernel runs the whole receive path inside the write, on this thread's clock.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		for _, via := range ways {
			l.check(l.network.route(via))
			start := l.threadTime()
			for _, w := range writes[via] {
				if _, err := unix.Write(w.tap, w.frame); err != nil {
					l.check(err)
				}
			}
			total += l.threadTime() - start
		}
		return total / time.Duration(len(probes))
	}
}

func (l *Lab) threadTime() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now); err != nil {
		l.check(err)
	}
	return time.Duration(now.Nano())
}
