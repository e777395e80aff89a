package wire

import (
	"sync"
	"time"
)

const (
	// holdFor and mostHeld bound the wait of unhurried frames, in time and in number.
	holdFor  = 5 * time.Millisecond
	mostHeld = 32
)

// outbox passes frames from any goroutine to the one that writes them.
type outbox[Frame Request | Reply] struct {
	mu     sync.Mutex
	filled sync.Cond
	frames []Frame
	// due is set once the frames should leave.
	due, closed bool
	// timer runs while timing is set. It is never stopped, so frames may leave early.
	timer  *time.Timer
	timing bool
}

func newOutbox[Frame Request | Reply]() *outbox[Frame] {
	o := new(outbox[Frame])
	o.filled.L = &o.mu
	return o
}

// put reports whether the outbox took the frame.
func (o *outbox[Frame]) put(f Frame, unhurried bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return false
	}
	switch o.frames = append(o.frames, f); {
	case !unhurried || len(o.frames) >= mostHeld:
		o.due = true
		o.filled.Signal()
	case o.timer == nil:
		o.timer, o.timing = time.AfterFunc(holdFor, o.timeUp), true
	case !o.timing:
		o.timing = true
		o.timer.Reset(holdFor)
	}
	return true
}

func (o *outbox[Frame]) timeUp() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.timing, o.due = false, len(o.frames) > 0; o.due {
		o.filled.Signal()
	}
}

// take waits for frames, and swaps them for the last batch, which it reuses. It
// returns none once the outbox is closed.
func (o *outbox[Frame]) take(last []Frame) []Frame {
	clear(last)
	o.mu.Lock()
	defer o.mu.Unlock()
	for !o.due && !o.closed {
		o.filled.Wait()
	}
	batch := o.frames
	o.frames, o.due = last[:0], false
	return batch
}

func (o *outbox[Frame]) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed, o.frames = true, nil
	o.filled.Signal()
}
