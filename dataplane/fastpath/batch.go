package fastpath

import (
	"sync"
	"sync/atomic"
)

// A Batch keeps a Source's answers to small reads that end together. Sent back to
// back, they interrupt and wake their client's processor less often.
type Batch[Answer any] struct {
	// open is cleared under mu, so no answer is left behind.
	open    atomic.Bool
	mu      sync.Mutex
	answers []Answer
}

// Open has it keep answers until Send.
func (b *Batch[Answer]) Open() { b.open.Store(true) }

// Keep reports whether the batch has taken the answer.
func (b *Batch[Answer]) Keep(a Answer) bool {
	if !b.open.Load() {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.open.Load() {
		return false
	}
	b.answers = append(b.answers, a)
	return true
}

// Send closes the batch and passes each answer on. None is passed on twice, even if send panics.
func (b *Batch[Answer]) Send(send func(Answer)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open.Store(false)
	answers := b.answers
	b.answers = answers[:0]
	defer clear(answers)
	for _, a := range answers {
		send(a)
	}
}
