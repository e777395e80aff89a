package iosched

import "time"

// A Starter is a Task that can sometimes do without a worker.
type Starter interface {
	Task
	// Start is called with the scheduler's lock held, so it only hands its work over. If
	// it reports true, done is called later, and the task is Run unless it has finished.
	Start(done func(finished bool)) bool
}

// A start holds the dispatch slot of a task that has no worker.
type start struct {
	sched   *Scheduler
	request request
	// done is end, bound once.
	done func(finished bool)
}

// next returns the next request that needs a worker, and starts any before it that need none.
func (s *Scheduler) next(now time.Duration) (request, bool) {
	for {
		if r, ok := s.policy.Next(now); !ok || !s.tryStart(r) {
			return r, ok
		}
	}
}

func (s *Scheduler) tryStart(r request) bool {
	starter, ok := r.Item.(Starter)
	if !ok {
		return false
	}
	if len(s.spare) == 0 {
		slot := &start{sched: s}
		slot.done = slot.end
		s.spare = append(s.spare, slot)
	}
	last := len(s.spare) - 1
	slot := s.spare[last]
	if !starter.Start(slot.done) {
		return false
	}
	slot.request, s.spare = r, s.spare[:last]
	s.started++
	return true
}

func (slot *start) end(finished bool) {
	s := slot.sched
	now := s.lock()
	defer s.mu.Unlock()
	r := slot.request
	slot.request, s.spare = request{}, append(s.spare, slot)
	if finished {
		s.done(now, r)
		s.dispatch(now)
	} else {
		s.assign(r)
	}
	if s.started--; s.closed {
		s.drained.Broadcast()
	}
}
