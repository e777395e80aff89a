package gate

import "time"

// A Starter is a Task that can sometimes do without a worker.
type Starter interface {
	Task
	// Start is called with the gate's lock held, so it only hands its work over. If
	// it reports true, done is called later, and the task is Run unless it has finished.
	Start(done func(finished bool)) bool
}

// A start holds the dispatch slot of a task that has no worker.
type start struct {
	gate    *Gate
	request request
	// done is end, bound once.
	done func(finished bool)
}

// next returns the next request that needs a worker, and starts any before it that need none.
func (g *Gate) next(now time.Duration) (request, bool) {
	for {
		if r, ok := g.scheduler.Next(now); !ok || !g.tryStart(r) {
			return r, ok
		}
	}
}

func (g *Gate) tryStart(r request) bool {
	starter, ok := r.Item.(Starter)
	if !ok {
		return false
	}
	if len(g.spare) == 0 {
		s := &start{gate: g}
		s.done = s.end
		g.spare = append(g.spare, s)
	}
	last := len(g.spare) - 1
	s := g.spare[last]
	if !starter.Start(s.done) {
		return false
	}
	s.request, g.spare = r, g.spare[:last]
	g.started++
	return true
}

func (s *start) end(finished bool) {
	g := s.gate
	now := g.lock()
	defer g.mu.Unlock()
	r := s.request
	s.request, g.spare = request{}, append(g.spare, s)
	if finished {
		g.done(now, r)
		g.dispatch(now)
	} else {
		g.assign(r)
	}
	if g.started--; g.closed {
		g.drained.Broadcast()
	}
}
