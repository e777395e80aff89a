package iosched

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// A Task is blocking work on the disk. It holds a dispatch slot until Run
// returns, so it must not wait for the network or for another task.
type Task interface{ Run() }

// A Flow is one volume's tasks. Its methods are safe for concurrent use, and
// tasks may call them.
type Flow struct {
	sched *Scheduler
	flow  *scheduler.Flow[Task]
	// volume is guarded by the scheduler's lock.
	volume string
}

// NewFlow adds a flow, which must be closed when it is done with.
func (s *Scheduler) NewFlow(c scheduler.Contract) *Flow {
	f := &Flow{sched: s}
	s.change(func(now time.Duration) {
		f.flow = s.policy.NewFlow(now, c)
		if s.closed {
			s.policy.Close(now, f.flow)
		} else {
			s.flows[f] = struct{}{}
		}
	})
	return f
}

// Go has a task run once, on another goroutine. It does not block, so the
// caller bounds the number of its tasks.
func (f *Flow) Go(t Task, kind scheduler.Kind, bytes int) {
	s := f.sched
	now := s.lock()
	s.policy.Add(now, f.flow, t, kind, bytes)
	s.dispatch(now)
	s.mu.Unlock()
}

// SetContract changes the contract, for waiting tasks too.
func (f *Flow) SetContract(c scheduler.Contract) {
	f.sched.change(func(now time.Duration) { f.sched.policy.SetContract(now, f.flow, c) })
}

// SetVolume names the flow's volume, by which SetAllotments finds its tenant.
func (f *Flow) SetVolume(name string) {
	s := f.sched
	s.mu.Lock()
	defer s.mu.Unlock()
	f.volume = name
	f.flow.SetTenant(s.tenantOf[name])
}

// Press has other work give way to the flow, for a moment.
func (f *Flow) Press(p scheduler.Pressure) {
	s := f.sched
	now := s.lock()
	defer s.mu.Unlock()
	s.policy.Press(now, f.flow, p)
	s.dispatch(now)
}

// Close gives up the flow's floor. Its tasks, later ones too, run at once. It
// does not wait for them.
func (f *Flow) Close() {
	f.sched.change(func(now time.Duration) {
		f.sched.policy.Close(now, f.flow)
		delete(f.sched.flows, f)
	})
}

// Stats returns the flow's totals.
func (f *Flow) Stats() scheduler.FlowStats {
	now := f.sched.lock()
	defer f.sched.mu.Unlock()
	return f.flow.Stats(now)
}
