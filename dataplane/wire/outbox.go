package wire

import "sync"

// outbox passes frames from any goroutine to the one that writes them.
type outbox[Frame Request | Reply] struct {
	mu     sync.Mutex
	filled sync.Cond
	frames []Frame
	closed bool
}

func newOutbox[Frame Request | Reply]() *outbox[Frame] {
	o := new(outbox[Frame])
	o.filled.L = &o.mu
	return o
}

// put reports whether the outbox took the frame.
func (o *outbox[Frame]) put(f Frame) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return false
	}
	o.frames = append(o.frames, f)
	o.filled.Signal()
	return true
}

// take waits for frames, and swaps them for the last batch, which it reuses. It
// returns none once the outbox is closed.
func (o *outbox[Frame]) take(last []Frame) []Frame {
	clear(last)
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.frames) == 0 && !o.closed {
		o.filled.Wait()
	}
	batch := o.frames
	o.frames = last[:0]
	return batch
}

func (o *outbox[Frame]) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed, o.frames = true, nil
	o.filled.Signal()
}
