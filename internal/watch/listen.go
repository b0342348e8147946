package watch

import (
	"context"
	"sync"
	"time"

	"example.com/mirage-agent/internal/host"
)

// The pause before subscribing again doubles while subscriptions fail or end at once.
const (
	shortestPause = 20 * time.Millisecond
	longestPause  = 10 * time.Second
)

// listen returns once each subscription is made or has failed, so that no change falls
// between the first reading and the first event.
func (d *daemon) listen(ctx context.Context, listeners *sync.WaitGroup) {
	ask := func(why trigger) { d.inbox.ask(&d.live.source, why) }
	for events, follow := range map[trigger]func(subscribed func()) error{
		byNftables: func(subscribed func()) error {
			return host.FollowCommits(ctx, subscribed, func(c host.Commit) {
				d.inbox.committed(c)
				ask(byNftables)
			})
		},
		byLink: func(subscribed func()) error {
			return host.FollowLinks(ctx, subscribed, func() { ask(byLink) })
		},
	} {
		tried := make(chan struct{})
		listeners.Go(func() { d.keepFollowing(ctx, events, follow, sync.OnceFunc(func() { close(tried) })) })
		<-tried
	}
}

func (d *daemon) keepFollowing(ctx context.Context, events trigger, follow func(subscribed func()) error, tried func()) {
	pause := shortestPause
	for again := false; ; again = true {
		began, heard := time.Now(), false
		err := follow(func() {
			if heard = true; again {
				d.inbox.ask(&d.live.source, events) // for what was missed
			}
			tried()
		})
		tried()
		if ctx.Err() != nil {
			return
		}
		d.inbox.lost(loss{events, err, heard})
		if pause = min(2*pause, longestPause); time.Since(began) > longestDelay {
			pause = shortestPause
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// noteLoss logs only the first of a run of equal failures to subscribe.
func (d *daemon) noteLoss(l loss) {
	d.losses[l.events]++
	if l.heard || d.deaf[l.events] != l.err.Error() {
		d.log.lost(l)
	}
	d.deaf[l.events] = l.err.Error()
}
