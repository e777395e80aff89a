// Package gate is the one way to a backend's disk. It runs blocking tasks on
// worker goroutines, in the order and at the pace that the scheduler sets, and
// keeps the class shares up to date. An idle gate never wakes up.
package gate

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// Rates are a backend's rates, or a floor. A dimension that is zero is not paced.
type Rates = scheduler.Rates

// Bounds limit the real-time share.
type Bounds = shares.Bounds

// Stats is a snapshot of a gate.
type Stats struct {
	// RealTimeShare is the share in force. The best-effort class has the rest.
	RealTimeShare float64
	Load          scheduler.Load
	// Estimate is this backend's input to shares.Pool.
	Estimate shares.Estimate
	Delivery scheduler.Delivery
	// Rates are those by which a request's size counts towards a floor.
	Rates Rates
	// Unsqueezed is the part of the backend's time that is left to work beyond floors.
	Unsqueezed float64
}

// A Gate schedules one backend. Its methods are safe for concurrent use.
type Gate struct {
	origin   time.Time
	headway  atomic.Int64
	squeezed atomic.Bool

	mu        sync.Mutex
	scheduler *scheduler.Scheduler[Task]
	shares    *shares.Allocator
	sampleAt  time.Duration
	flows     map[*Flow]struct{}
	closed    bool

	// timer fires at wakeAt, which is Never while it is stopped.
	timer  *time.Timer
	wakeAt time.Duration

	// idle is a stack, so that the worker that ran last, and is warm, runs next.
	idle    []worker
	workers int
	// started counts the tasks that are under way without a worker.
	started int
	spare   []*start
	drained sync.Cond // signalled when workers or started falls to zero
}

// New returns a gate with no flows.
func New(rates Rates, bounds Bounds) *Gate {
	g := &Gate{
		origin:    time.Now(),
		scheduler: scheduler.New[Task](rates),
		sampleAt:  shares.Interval,
		flows:     map[*Flow]struct{}{},
		wakeAt:    scheduler.Never,
	}
	g.drained.L = &g.mu
	g.shares = shares.New(g.scheduler, bounds)
	g.applyShare()
	g.timer = time.AfterFunc(scheduler.Never, g.wake)
	g.timer.Stop()
	return g
}

// SetRates changes the backend's stated rates.
func (g *Gate) SetRates(rates Rates) {
	g.change(func(now time.Duration) { g.scheduler.SetRates(now, rates) })
}

// SetCosts changes what the backend has been measured to do.
func (g *Gate) SetCosts(measured scheduler.Costs) {
	g.change(func(now time.Duration) { g.scheduler.SetCosts(now, measured) })
}

// Squeezed reports whether work was giving way to a contract when a task last came or went. It takes no lock.
func (g *Gate) Squeezed() bool { return g.squeezed.Load() }

// SetBounds changes the bounds of the real-time share.
func (g *Gate) SetBounds(bounds Bounds) {
	g.change(func(time.Duration) { g.shares.SetBounds(bounds) })
}

// SetPooled replaces the backend's own real-time share by that of its pool.
// The bounds and the Firm floors still apply.
func (g *Gate) SetPooled(share float64) {
	g.change(func(time.Duration) { g.shares.SetPooled(share) })
}

// ClearPooled returns the backend to its own share.
func (g *Gate) ClearPooled() {
	g.change(func(time.Duration) { g.shares.ClearPooled() })
}

// Stats returns a snapshot.
func (g *Gate) Stats() Stats {
	now := g.lock()
	defer g.mu.Unlock()
	return Stats{
		Rates:         g.scheduler.Rates(),
		Unsqueezed:    g.scheduler.Unsqueezed(now),
		RealTimeShare: g.shares.Share(),
		Load:          g.scheduler.Load(),
		Estimate:      g.shares.Estimate(),
		Delivery:      g.scheduler.Delivery(),
	}
}

// Close closes every flow, and waits for their tasks. A task must not call it.
// Tasks that are submitted later still run, at once.
func (g *Gate) Close() {
	now := g.lock()
	defer g.mu.Unlock()
	g.closed = true
	for f := range g.flows {
		g.scheduler.Close(now, f.flow)
	}
	clear(g.flows)
	g.dispatch(now)
	for _, w := range g.idle {
		close(w)
	}
	g.idle = nil
	for g.workers > 0 || g.started > 0 {
		g.drained.Wait()
	}
}

// change makes a change that may move the shares, or let tasks start.
func (g *Gate) change(apply func(now time.Duration)) {
	now := g.lock()
	defer g.mu.Unlock()
	apply(now)
	g.applyShare()
	g.dispatch(now)
}

func (g *Gate) applyShare() { g.scheduler.SetShare(g.shares.Share(), g.shares.Bounds().Max) }

// lock takes the mutex and returns the time, which is read under it so that
// the scheduler never sees it run backwards.
func (g *Gate) lock() time.Duration {
	g.mu.Lock()
	now := time.Since(g.origin)
	if now >= g.sampleAt {
		g.sample(now)
	}
	return now
}

// sample takes the samples that have fallen due since the last event, which
// saves a ticker. After a few windows of silence more of it changes nothing.
func (g *Gate) sample(now time.Duration) {
	const longestSilence = 5 * shares.Window * shares.Interval
	for g.sampleAt = max(g.sampleAt, now-longestSilence); g.sampleAt <= now; g.sampleAt += shares.Interval {
		if g.shares.Record(g.scheduler.Sample(g.sampleAt)) != shares.Undecided {
			g.applyShare()
		}
	}
}
