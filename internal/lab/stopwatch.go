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

// batchSize is small, so that most batches run without interruption.
const batchSize = 32

// batch is probes that take the same route, and the least time that they have taken.
type batch struct {
	via    string
	taps   []int
	frames [][]byte
	best   time.Duration
}

// Stopwatch returns a function that sends each probe once, and gives the processor time that
// one takes on average. It counts the best time of each batch over all calls so far, which
// leaves out what other processes cost. The probes must be for input or forward, and all count
// as Fresh. Load the rules first.
func (l *Lab) Stopwatch(probes []Probe) func() time.Duration {
	l.t.Helper()
	l.AddInterfaces(Interfaces(probes)...)
	l.Load(Rules{Backend: ruleset.Nftables, Text: sink})
	var batches []*batch
	for i, p := range probes {
		via, to := p.Out, tapMAC
		if p.Hook == ruleset.Input {
			via = loopback
		}
		if p.In == loopback {
			to = make([]byte, len(tapMAC))
		}
		if i%batchSize == 0 || batches[len(batches)-1].via != via {
			batches = append(batches, &batch{via: via, best: time.Hour})
		}
		b := batches[len(batches)-1]
		b.taps, b.frames = append(b.taps, l.network.tap[p.In]), append(b.frames, p.frame(to, uint16(i)))
	}
	return func() (total time.Duration) {
		// The kernel runs the whole receive path inside the write, on this thread's clock.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		for _, b := range batches {
			l.check(l.network.route(b.via))
			start := l.threadTime()
			for i, frame := range b.frames {
				if _, err := unix.Write(b.taps[i], frame); err != nil {
					l.check(err)
				}
			}
			b.best = min(b.best, l.threadTime()-start)
			total += b.best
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
