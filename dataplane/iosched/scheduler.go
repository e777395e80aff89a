// Package iosched is the one way to a backend's disk. It runs blocking tasks on
// worker goroutines, in the order and at the pace that its policy sets, and
// keeps the class shares up to date. An idle scheduler never wakes up.
// It has the clock and the goroutines that the policy lacks, and opens no file itself.
package iosched

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// Stats is a snapshot of a scheduler.
type Stats struct {
	// RealTimeShare is the share in force. The best-effort class has the rest.
	RealTimeShare float64
	scheduler.Load
	// Estimate is this backend's input to shares.Pool.
	Estimate shares.Estimate
	Delivery scheduler.Delivery
	// Rates are those by which a request's size counts towards a floor.
	Rates scheduler.Rates
	// Unsqueezed is the part of the backend's time that is left to work beyond floors.
	Unsqueezed float64
}

// A Scheduler schedules one backend. Its methods are safe for concurrent use.
type Scheduler struct {
	origin   time.Time
	progress atomic.Int64
	squeezed atomic.Bool

	mu       sync.Mutex
	policy   *scheduler.Scheduler[Task]
	shares   *shares.Allocator
	sampleAt time.Duration
	flows    map[*Flow]struct{}
	closed   bool
	// tenants is by their names, and tenantOf by those of their volumes.
	tenants, tenantOf map[string]*scheduler.Tenant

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

// New returns a scheduler with no flows.
func New(rates scheduler.Rates, bounds shares.Bounds) *Scheduler {
	s := &Scheduler{
		origin:   time.Now(),
		policy:   scheduler.New[Task](rates),
		sampleAt: shares.Interval,
		flows:    map[*Flow]struct{}{},
		wakeAt:   scheduler.Never,
	}
	s.drained.L = &s.mu
	s.shares = shares.New(s.policy, bounds)
	s.applyShare()
	s.timer = time.AfterFunc(scheduler.Never, s.wake)
	s.timer.Stop()
	return s
}

// SetRates changes the backend's stated rates.
func (s *Scheduler) SetRates(rates scheduler.Rates) {
	s.change(func(now time.Duration) { s.policy.SetRates(now, rates) })
}

// SetCosts changes what the backend has been measured to do.
func (s *Scheduler) SetCosts(measured scheduler.Costs) {
	s.change(func(now time.Duration) { s.policy.SetCosts(now, measured) })
}

// SetAllotments says what each tenant is sure of. Those that it had already keep their accounts.
func (s *Scheduler) SetAllotments(byTenant map[string]scheduler.Allotment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	known := s.tenants
	s.tenants, s.tenantOf = map[string]*scheduler.Tenant{}, map[string]*scheduler.Tenant{}
	for name, a := range byTenant {
		t := cmp.Or(known[name], &scheduler.Tenant{})
		t.Part, s.tenants[name] = a.Part, t
		for _, volume := range a.Volumes {
			s.tenantOf[volume] = t
		}
	}
	for f := range s.flows {
		f.flow.SetTenant(s.tenantOf[f.volume])
	}
}

// SetDeviceLoad says what the device has lately done for all who use it, as a part of its measured rates.
func (s *Scheduler) SetDeviceLoad(part float64) {
	s.lock()
	defer s.mu.Unlock()
	s.policy.SetDeviceLoad(part)
}

// Squeezed reports whether work was giving way to a contract when a task last came or went. It takes no lock.
func (s *Scheduler) Squeezed() bool { return s.squeezed.Load() }

// SetBounds changes the bounds of the real-time share.
func (s *Scheduler) SetBounds(bounds shares.Bounds) {
	s.change(func(time.Duration) { s.shares.SetBounds(bounds) })
}

// SetPooled replaces the backend's own real-time share by that of its pool.
// The bounds and the Firm floors still apply.
func (s *Scheduler) SetPooled(share float64) {
	s.change(func(time.Duration) { s.shares.SetPooled(share) })
}

// ClearPooled returns the backend to its own share.
func (s *Scheduler) ClearPooled() {
	s.change(func(time.Duration) { s.shares.ClearPooled() })
}

// Stats returns a snapshot.
func (s *Scheduler) Stats() Stats {
	now := s.lock()
	defer s.mu.Unlock()
	return Stats{
		Rates:         s.policy.Rates(),
		Unsqueezed:    s.policy.Unsqueezed(now),
		RealTimeShare: s.shares.Share(),
		Load:          s.policy.Load(),
		Estimate:      s.shares.Estimate(),
		Delivery:      s.policy.Delivery(),
	}
}

// Close closes every flow, and waits for their tasks. A task must not call it.
// Tasks that are submitted later still run, at once.
func (s *Scheduler) Close() {
	now := s.lock()
	defer s.mu.Unlock()
	s.closed = true
	for f := range s.flows {
		s.policy.Close(now, f.flow)
	}
	clear(s.flows)
	s.dispatch(now)
	for _, w := range s.idle {
		close(w)
	}
	s.idle = nil
	for s.workers > 0 || s.started > 0 {
		s.drained.Wait()
	}
}

// change makes a change that may move the shares, or let tasks start.
func (s *Scheduler) change(apply func(now time.Duration)) {
	now := s.lock()
	defer s.mu.Unlock()
	apply(now)
	s.applyShare()
	s.dispatch(now)
}

func (s *Scheduler) applyShare() { s.policy.SetShare(s.shares.Share(), s.shares.Bounds().Max) }

// lock takes the mutex and returns the time, which is read under it so that
// the policy never sees it run backwards.
func (s *Scheduler) lock() time.Duration {
	s.mu.Lock()
	now := time.Since(s.origin)
	if now >= s.sampleAt {
		s.sample(now)
	}
	return now
}

// sample takes the samples that have fallen due since the last event, which
// saves a ticker. After a few idle windows, more of them change nothing.
func (s *Scheduler) sample(now time.Duration) {
	const longestIdle = 5 * shares.Window * shares.Interval
	for s.sampleAt = max(s.sampleAt, now-longestIdle); s.sampleAt <= now; s.sampleAt += shares.Interval {
		if s.shares.Record(s.policy.Sample(s.sampleAt)) != shares.Undecided {
			s.applyShare()
		}
	}
}
