package watch

import (
	"slices"
	"sync"
	"time"

	"example.com/mirage-agent/internal/host"
)

// A trigger is a reason to read a source again.
type trigger string

const (
	byStart    trigger = "start"
	bySignal   trigger = "signal"
	byNftables trigger = "nftables"
	byLink     trigger = "link"
	byFile     trigger = "file"
	byPoll     trigger = "poll"
)

// A loss is the end of a subscription.
type loss struct {
	events trigger
	err    error
	// heard is set if the subscription had been made.
	heard bool
}

// maxNotes bounds the commits and the losses that wait for the loop.
const maxNotes = 16

// An inbox merges what the listeners hear. Its size is bounded however much that is.
type inbox struct {
	wake chan struct{}

	mu      sync.Mutex
	asked   map[*source][]trigger
	commits []host.Commit
	losses  []loss
}

func newInbox() *inbox {
	return &inbox{wake: make(chan struct{}, 1), asked: map[*source][]trigger{}}
}

func (in *inbox) note(write func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	write()
	select {
	case in.wake <- struct{}{}:
	default:
	}
}

func (in *inbox) ask(s *source, why trigger) {
	in.note(func() {
		if !slices.Contains(in.asked[s], why) {
			in.asked[s] = append(in.asked[s], why)
		}
	})
}

func (in *inbox) committed(c host.Commit) { in.note(func() { in.commits = keepLast(in.commits, c) }) }
func (in *inbox) lost(l loss)             { in.note(func() { in.losses = keepLast(in.losses, l) }) }

func keepLast[T any](list []T, item T) []T {
	return append(slices.Delete(list, 0, max(0, len(list)+1-maxNotes)), item)
}

func (in *inbox) take() (map[*source][]trigger, []loss) {
	in.mu.Lock()
	defer in.mu.Unlock()
	asked, losses := in.asked, in.losses
	in.asked, in.losses = map[*source][]trigger{}, nil
	return asked, losses
}

// A process is the author of a commit.
type process struct {
	PID  uint32 `json:"pid"`
	Name string `json:"name"`
}

// takeAuthors removes the commits that a snapshot of this generation holds.
func (in *inbox) takeAuthors(generation uint32) []process {
	in.mu.Lock()
	defer in.mu.Unlock()
	var authors []process
	in.commits = slices.DeleteFunc(in.commits, func(c host.Commit) bool {
		held := int32(generation-c.Generation) >= 0 // generations wrap around
		if p := (process{c.PID, c.Process}); held && p.Name != "" && !slices.Contains(authors, p) {
			authors = append(authors, p)
		}
		return held
	})
	return authors
}

// A burst is the events since the last pass.
type burst struct {
	began time.Time
	timer *time.Timer
}

func (b *burst) extend(now time.Time) {
	if b.timer == nil {
		b.began, b.timer = now, time.NewTimer(quietTime)
	}
	b.timer.Reset(min(quietTime, b.began.Add(longestDelay).Sub(now)))
}

// over is nil, and so blocks, while there is no burst.
func (b *burst) over() <-chan time.Time {
	if b.timer == nil {
		return nil
	}
	return b.timer.C
}

func (b *burst) end() { b.timer = nil }
