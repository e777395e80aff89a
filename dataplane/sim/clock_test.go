package sim

import (
	"container/heap"
	"iter"
	"math/rand/v2"
	"slices"
	"time"
)

// clock runs events in order of time, and then of scheduling.
type clock struct {
	rand   *rand.Rand
	now    time.Duration
	events eventHeap
	count  uint64
	// current is the coroutine that is running, if any.
	current *coroutine
	// spare coroutines have ended their bodies. Using them again saves growing a stack for each task.
	spare []*coroutine
}

type event struct {
	at    time.Duration
	order uint64
	run   func()
}

type eventHeap []event

func (h eventHeap) Len() int      { return len(h) }
func (h eventHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h eventHeap) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}
func (h *eventHeap) Push(e any) { *h = append(*h, e.(event)) }
func (h *eventHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func (c *clock) after(d time.Duration, run func()) {
	c.count++
	heap.Push(&c.events, event{at: c.now + max(d, 0), order: c.count, run: run})
}

func (c *clock) step() bool {
	if len(c.events) == 0 {
		return false
	}
	e := heap.Pop(&c.events).(event)
	c.now = e.at
	e.run()
	return true
}

func (c *clock) upTo(d time.Duration) time.Duration {
	return time.Duration(c.rand.Int64N(int64(d) + 1))
}

func (c *clock) oneIn(n int) bool { return c.rand.IntN(n) == 0 }

// jitter is mostly below d, and now and then far above, which reorders things.
func (c *clock) jitter(d time.Duration) time.Duration {
	if c.oneIn(25) {
		return c.upTo(40 * d)
	}
	return c.upTo(d)
}

// process is what dies together. Nothing that a dead one does has any effect.
type process struct {
	clock      *clock
	dead       bool
	coroutines []*coroutine
}

type coroutine struct {
	next  func() (struct{}, bool)
	yield func(struct{}) bool
	stop  func()
	// body is nil once it has returned.
	body func()
}

func (c *clock) newCoroutine() *coroutine {
	if last := len(c.spare) - 1; last >= 0 {
		co := c.spare[last]
		c.spare = c.spare[:last]
		return co
	}
	co := new(coroutine)
	co.next, co.stop = iter.Pull(func(yield func(struct{}) bool) {
		co.yield = yield
		for more := true; more; more = yield(struct{}{}) {
			co.body()
			co.body = nil
		}
	})
	return co
}

func (p *process) after(d time.Duration, run func()) {
	p.clock.after(d, func() {
		if !p.dead {
			run()
		}
	})
}

func (p *process) spawn(delay time.Duration, body func()) {
	p.after(delay, func() {
		co := p.clock.newCoroutine()
		co.body = body
		p.coroutines = append(p.coroutines, co)
		p.resume(co)
	})
}

func (p *process) resume(co *coroutine) {
	p.clock.current = co
	co.next()
	p.clock.current = nil
	if co.body == nil {
		p.clock.spare = append(p.clock.spare, co)
		p.coroutines = slices.DeleteFunc(p.coroutines, func(c *coroutine) bool { return c == co })
	}
}

func (p *process) sleep(d time.Duration) {
	if co := p.clock.current; !p.dead && co != nil {
		p.after(d, func() { p.resume(co) })
		co.yield(struct{}{})
	}
}

// kill lets the coroutines run out, as nothing blocks or works for them any more.
func (p *process) kill() {
	p.dead = true
	for len(p.coroutines) > 0 {
		p.resume(p.coroutines[0])
	}
}

// lock parks coroutines where a mutex would block.
type lock struct {
	process *process
	held    bool
	waiters []*coroutine
}

func (l *lock) Lock() {
	if l.held && !l.process.dead {
		co := l.process.clock.current
		l.waiters = append(l.waiters, co)
		co.yield(struct{}{})
	}
	l.held = true
}

func (l *lock) Unlock() {
	if l.held = len(l.waiters) > 0; l.held {
		i := l.process.clock.rand.IntN(len(l.waiters))
		co := l.waiters[i]
		l.waiters = slices.Delete(l.waiters, i, i+1)
		l.process.after(0, func() { l.process.resume(co) })
	}
}
