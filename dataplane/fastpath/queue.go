package fastpath

import (
	"sync"
	"time"
)

const (
	// MaxRead is the longest read that is worth queueing. A longer one needs a processor of its own.
	MaxRead = 32 << 10
	// Depth is the most reads that a Queue has at a time.
	Depth = 128
)

// A Span is a part of a file, and the memory for it.
type Span struct {
	FD     int
	Bytes  []byte
	Offset int64
}

// A Read has two parts: one from the page cache, and a direct one.
type Read struct {
	Cached, Direct Span
	Owner          Owner
}

// Owner hears the end of a Read.
type Owner interface {
	// ReadEnded must not block. A read is not whole if the cached part is missing, or if the
	// filesystem says that it would have to wait. The owner then takes the plain path.
	ReadEnded(whole bool)
}

// A Slot holds a read until it ends. Index is below Depth.
type Slot struct {
	Read
	Index int
}

// Host is a Queue's surroundings: the kernel and one goroutine, or a simulation.
type Host interface {
	// Wake has the goroutine call Submit and then Poll. It does not block.
	Wake()
	// SetPolled says whether Poll collects the results. While it does not, the host calls End for each by itself.
	SetPolled(bool)

	// The rest is called only on the goroutine.

	// Submit starts reads, and calls End for any that cannot start. Only this waits for a disk that hangs.
	Submit([]*Slot)
	// Collect calls End for the results that there are, up to a number.
	Collect(most int) (ended int)
	Now() time.Duration
	// Yield lets another thread have the processor.
	Yield()
	// Crowded reports whether polling would leave no processor for other work.
	Crowded() bool
}

// A Queue is a submission queue of small reads from one filesystem, which hold no goroutine.
type Queue struct {
	host Host

	mu           sync.Mutex
	slots        [Depth]Slot
	free, queued []*Slot

	pollersMu sync.Mutex
	pollers   []*Poller

	// These are the goroutine's. round is its copy of pollers.
	submitting []*Slot
	round      []*Poller
}

// NewQueue returns an empty queue.
func NewQueue(host Host) *Queue {
	q := &Queue{host: host}
	for i := range q.slots {
		q.slots[i].Index = i
		q.free = append(q.free, &q.slots[i])
	}
	return q
}

// Start reports whether the queue has taken a read. It does not block, and never calls the owner itself.
func (q *Queue) Start(r Read) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	last := len(q.free) - 1
	if last < 0 {
		return false
	}
	s := q.free[last]
	q.free, q.queued, s.Read = q.free[:last], append(q.queued, s), r
	q.host.Wake()
	return true
}

// Submit hands the host the reads that have been started, and reports whether there were any.
func (q *Queue) Submit() bool {
	q.mu.Lock()
	q.submitting, q.queued = q.queued, q.submitting[:0]
	q.mu.Unlock()
	if len(q.submitting) == 0 {
		return false
	}
	q.host.Submit(q.submitting)
	return true
}

// End takes the number of bytes that a slot's direct part has moved, or a negative one.
func (q *Queue) End(index int, moved int64) {
	q.mu.Lock()
	s := &q.slots[index]
	r := s.Read
	s.Read, q.free = Read{}, append(q.free, s)
	q.mu.Unlock()
	r.Owner.ReadEnded(moved == int64(len(r.Direct.Bytes)))
}

func (q *Queue) underWay() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return Depth - len(q.free)
}
