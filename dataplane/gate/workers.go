package gate

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	// maxIdle is enough workers for every dispatch slot. Only hurried and
	// prepaid tasks need more, and those workers end afterwards.
	maxIdle = 160
	// minSleep lets one wake-up start several tasks of a fast backend.
	minSleep = 250 * time.Microsecond
)

type request = scheduler.Request[Task]

// A worker is the way to an idle goroutine. It has room for one request.
type worker chan request

// dispatch starts all that may start, and sets the timer for the rest.
func (g *Gate) dispatch(now time.Duration) {
	for r, ok := g.next(now); ok; r, ok = g.next(now) {
		g.assign(r)
	}
	if squeezed := g.scheduler.Squeezed(); squeezed != g.squeezed.Load() {
		g.squeezed.Store(squeezed)
	}

	// A timer that is set too early is left alone: wake sets it again.
	switch at := max(g.scheduler.Wake(), now+minSleep); {
	case at < g.wakeAt:
		g.wakeAt = at
		g.timer.Reset(at - now)
	case at == scheduler.Never && g.wakeAt != at:
		g.wakeAt = at
		g.timer.Stop()
	}
}

func (g *Gate) assign(r request) {
	if last := len(g.idle) - 1; last >= 0 {
		g.idle[last] <- r
		g.idle = g.idle[:last]
	} else {
		g.hire() <- r
	}
}

func (g *Gate) wake() {
	now := g.lock()
	defer g.mu.Unlock()
	g.wakeAt = scheduler.Never
	g.dispatch(now)
}

func (g *Gate) hire() worker {
	w := make(worker, 1)
	g.workers++
	go g.work(w)
	return w
}

func (g *Gate) work(w worker) {
	for r := range w {
		for more := true; more; {
			r.Item.Run()
			r, more = g.finish(w, r)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.workers--; g.workers == 0 {
		g.drained.Broadcast()
	}
}

// finish ends a request and returns the worker's next, which saves waking another.
func (g *Gate) finish(w worker, done request) (request, bool) {
	now := g.lock()
	defer g.mu.Unlock()
	g.done(now, done)
	next, more := g.next(now)
	g.dispatch(now)
	switch {
	case more:
	case g.closed || len(g.idle) >= maxIdle:
		close(w)
	default:
		g.idle = append(g.idle, w)
	}
	return next, more
}
