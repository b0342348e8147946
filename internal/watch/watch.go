// Package watch is the daemon: it audits the live firewall and saved files whenever
// they change, and tells what is new. It never changes a rule.
//
// One goroutine, the loop, does all reading, auditing and logging. The listeners only
// leave notes in its inbox, so that they never wait for it. Comparisons for drift can
// take far longer than audits, and run beside it.
package watch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"example.com/mirage-agent/internal/host"
)

// Config is what to watch and where to tell of it.
type Config struct {
	// Files are watched beside the live firewall. Without any, the usual ones are.
	Files       []string
	IncludeDirs []string
	Budget      int
	// Poll is the time between looks at what sends no events.
	Poll time.Duration
	// Reload asks for an audit of everything.
	Reload <-chan os.Signal

	Log  io.Writer
	JSON bool
	// MetricsListen and MetricsFile are off if empty.
	MetricsListen, MetricsFile string
	Version                    string
}

const (
	// A burst ends after quietTime without events, or longestDelay after it began.
	quietTime    = 50 * time.Millisecond
	longestDelay = time.Second
	// recheckPolls is the number of polls after which everything is read again, for the
	// changes that neither events nor polls show.
	recheckPolls = 60
	// stepLimit bounds one reading, audit or comparison. The unit's WatchdogSec is longer.
	stepLimit = 2 * time.Minute
)

type daemon struct {
	Config
	log     *logger
	inbox   *inbox
	service service
	metrics *exporter
	live    *live
	files   []*file
	// compared has room for a comparison of each file.
	compared chan *comparison
	// losses counts the subscriptions that had to be made again.
	losses map[trigger]int
	// deaf is the last error of each subscription.
	deaf  map[trigger]string
	polls int
	// worked is set if there may be memory to give back.
	worked bool
}

// Run watches until ctx ends. It fails only if it cannot start.
func Run(ctx context.Context, config Config) error {
	d := &daemon{
		Config: config, log: newLogger(config.Log, config.JSON), inbox: newInbox(), service: newService(),
		live: &live{source: source{name: liveName}}, files: filesToWatch(config.Files),
		losses: map[trigger]int{}, deaf: map[trigger]string{},
	}
	d.compared = make(chan *comparison, len(d.files))
	if _, err := host.Generation(ctx); errors.Is(err, host.ErrPrivilege) {
		return errors.New("watching the live firewall needs root (CAP_NET_ADMIN): run it with sudo")
	}
	var err error
	if d.metrics, err = newExporter(config.MetricsListen, config.MetricsFile, d.exposition()); err != nil {
		return err
	}
	defer d.metrics.close()

	ctx, cancel := context.WithCancel(ctx)
	var listeners sync.WaitGroup
	defer listeners.Wait()
	defer cancel()
	d.listen(ctx, &listeners)
	d.loop(ctx)
	d.service.stopping()
	for _, f := range d.files {
		f.places.close()
	}
	return nil
}

func (d *daemon) loop(ctx context.Context) {
	poll := time.NewTicker(d.Poll)
	defer poll.Stop()
	heartbeat := d.service.heartbeat()
	var burst burst

	d.askAll(byStart)
	d.pass(ctx)
	d.service.ready()
	for {
		select {
		case <-ctx.Done():
			return
		case <-heartbeat:
			d.service.alive()
		case <-d.inbox.wake:
			burst.extend(time.Now())
		case <-burst.over():
			burst.end()
			d.pass(ctx)
		case c := <-d.compared:
			d.finishComparison(ctx, c)
			d.publish()
		case <-poll.C:
			d.poll(ctx)
		case <-d.Reload:
			d.service.reloading()
			d.askAll(bySignal)
			d.pass(ctx)
			d.service.ready()
		}
	}
}

func (d *daemon) askAll(why trigger) {
	for _, s := range d.sources() {
		d.inbox.ask(s, why)
	}
}

// poll also tries again whatever failed for a reason that may pass.
func (d *daemon) poll(ctx context.Context) {
	if d.polls++; d.polls%recheckPolls == 0 {
		d.askAll(byPoll)
	}
	if d.live.stale(ctx) {
		d.inbox.ask(&d.live.source, byPoll)
	}
	for _, f := range d.files {
		if f.places.stale() {
			d.inbox.ask(&f.source, byPoll)
		}
	}
	if d.worked {
		d.worked = false
		debug.FreeOSMemory()
	}
}

// pass deals with all that the inbox holds.
func (d *daemon) pass(ctx context.Context) {
	asked, losses := d.inbox.take()
	if len(asked)+len(losses) == 0 {
		return
	}
	for _, l := range losses {
		d.noteLoss(l)
	}
	if why := asked[&d.live.source]; why != nil {
		d.refreshLive(ctx, why)
	}
	for _, f := range d.files {
		if why := asked[&f.source]; why != nil {
			d.refreshFile(ctx, f, why)
		}
	}
	for _, f := range d.files {
		d.checkDrift(ctx, f)
	}
	d.publish()
}

func (d *daemon) publish() {
	d.worked = true
	d.service.status(d.statusLine())
	if err := d.metrics.publish(d.exposition()); err != nil {
		d.log.failure("metrics", err)
	}
}

// guarded runs one piece of work, which may fail but neither hang nor end the daemon.
func guarded(ctx context.Context, work func(context.Context) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, stepLimit)
	defer cancel()
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("internal error, please report it: %v", r)
		}
	}()
	if err = work(ctx); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("gave up after %v", stepLimit)
	}
	return err
}
