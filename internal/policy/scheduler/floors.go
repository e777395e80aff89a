package scheduler

import "time"

// catchUp is how far a flow may fall behind its floor and still make it up.
const catchUp = time.Second

// floors holds the flows of one kind of floor that have requests waiting.
// Those that are due are served in proportion to their floors, not oldest
// first: one that is catching up does not stall the others, and a disk that is
// too slow for all of them lets each down by the same factor.
type floors[T any] struct {
	early tagHeap[T] // by the time at which each is due
	due   fairQueue[T]
	// pacer is charged for these floors and those above them, and for nothing below.
	pacer pacer
}

// readyAt returns the time from which a floor can be served.
func (q *floors[T]) readyAt() time.Duration {
	switch {
	case !q.due.empty():
		return q.pacer.at
	case !q.early.empty():
		return max(q.pacer.at, q.early.tags[0])
	}
	return Never
}

func (q *floors[T]) join(now time.Duration, f *Flow[T]) {
	if f.due <= now {
		q.due.join(now, &f.floorTurn, 0)
	} else {
		q.early.set(&f.early, f.due)
	}
}

func (q *floors[T]) leave(now time.Duration, f *Flow[T]) {
	q.early.remove(&f.early)
	q.due.leave(now, &f.floorTurn)
}

// first returns the flow to serve, once readyAt has come.
func (q *floors[T]) first(now time.Duration) *Flow[T] {
	// Two for each one served keeps up, and spreads out the work when many fall due together.
	for range 2 {
		if q.early.empty() || q.early.tags[0] > now {
			break
		}
		f := q.early.nodes[0].flow
		q.early.remove(&f.early)
		q.due.join(now, &f.floorTurn, 0)
	}
	return q.due.first()
}

// charge counts a request against the floor of the flow that first returned. It is not due again before notBefore.
func (q *floors[T]) charge(now time.Duration, f *Flow[T], cost, notBefore time.Duration) {
	step := stretch(cost, f.floor)
	f.due = max(max(f.due, now-catchUp)+step, notBefore)
	q.due.charge(now, &f.floorTurn, step)
	if f.due <= now {
		q.due.stay(&f.floorTurn)
		return
	}
	q.due.leave(now, &f.floorTurn)
	if f.data.Len() > 0 {
		q.early.set(&f.early, f.due)
	}
}
