package scheduler

const (
	// laneSlots bounds the flushes in flight in one lane, and flowFlushes those of one flow.
	laneSlots   = 8
	flowFlushes = 2
)

// A flushLane serves the flushes of its flows in rotation. Flows with a Firm
// floor or a pressure have one lane, and all others another.
type flushLane[T any] struct {
	flows    ring[*Flow[T]]
	inFlight int
}

// offer puts a flow in line, if it has a flush that may start.
func (l *flushLane[T]) offer(f *Flow[T]) {
	if !f.inLane && f.flushes.len > 0 && f.flushing < flowFlushes {
		f.inLane = true
		l.flows.push(f)
	}
}

// withdraw takes a flow out of line, if it is in this one.
func (l *flushLane[T]) withdraw(f *Flow[T]) {
	for range l.flows.len {
		if next := l.flows.pop(); next != f {
			l.flows.push(next)
		} else {
			f.inLane = false
		}
	}
}

// take returns a flow whose flush may start, or nil.
func (l *flushLane[T]) take() *Flow[T] {
	if l.inFlight >= laneSlots || l.flows.len == 0 {
		return nil
	}
	f := l.flows.pop()
	f.inLane = false
	f.flushing++
	l.inFlight++
	return f
}
