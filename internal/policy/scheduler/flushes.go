package scheduler

import (
	"time"

	"github.com/sluice-storage/sluice/internal/fifo"
)

const (
	// flushSlots bounds the flushes in flight in one queue, and flowFlushes those of one flow.
	flushSlots  = 8
	flowFlushes = 2
)

// A flushQueue serves the flushes of its flows in rotation. Flows with a Firm
// floor or a pressure have one queue, and all others another.
type flushQueue[T any] struct {
	flows    fifo.Queue[*Flow[T]]
	inFlight int
}

// offer puts a flow in line, if it has a flush that may start.
func (q *flushQueue[T]) offer(f *Flow[T]) {
	if !f.inFlushQueue && f.flushes.Len() > 0 && f.flushing < flowFlushes {
		f.inFlushQueue = true
		q.flows.Push(f)
	}
}

// withdraw takes a flow out of line, if it is in this one.
func (q *flushQueue[T]) withdraw(f *Flow[T]) {
	for range q.flows.Len() {
		if next := q.flows.Pop(); next != f {
			q.flows.Push(next)
		} else {
			f.inFlushQueue = false
		}
	}
}

// take returns a flow whose flush may start, or nil.
func (q *flushQueue[T]) take() *Flow[T] {
	if q.inFlight >= flushSlots || q.flows.Len() == 0 {
		return nil
	}
	f := q.flows.Pop()
	f.inFlushQueue = false
	f.flushing++
	q.inFlight++
	return f
}

// offerFlush puts a flow in line for a flush, or has it wait until it may start one.
func (s *Scheduler[T]) offerFlush(now time.Duration, f *Flow[T]) {
	if f.nextFlush <= now {
		s.flushQueue(f).offer(f)
	} else if f.flushes.Len() > 0 {
		s.heldFlushes.set(&f.heldFlush, f.nextFlush)
	}
}

func (s *Scheduler[T]) releaseFlushes(now time.Duration) {
	for held := &s.heldFlushes; !held.empty() && held.tags[0] <= now; {
		f := held.nodes[0].flow
		held.remove(&f.heldFlush)
		s.offerFlush(now, f)
	}
}
