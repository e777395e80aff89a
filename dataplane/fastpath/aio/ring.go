package aio

import (
	"runtime"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
)

type slot struct {
	iocb
	memory []byte
	result chan int64
	// batch is room for what the slot's user submits for others.
	batch []*iocb
}

// A ring makes transfers for goroutines that wait for them.
type ring struct {
	*context
	slots [depth]slot

	mu   sync.Mutex
	free []*slot
	// gathered are not yet submitted. The user of the first will do that.
	gathered []*iocb
}

func newRing() *ring {
	r := new(ring)
	for i := range r.slots {
		r.slots[i].result = make(chan int64, 1)
	}
	if r.context = newContext(func(slot uint64, moved int64) { r.slots[slot].result <- moved }); r.context == nil {
		return nil
	}
	for i := range r.slots {
		r.slots[i].iocb = r.iocb(i)
		r.free = append(r.free, &r.slots[i])
	}
	return r
}

// transfer returns the number of bytes moved, or a negative one. It takes nothing while the ring is full.
func (r *ring) transfer(d Direction, fd int, p []byte, offset int64) (moved int64, taken bool) {
	r.mu.Lock()
	last := len(r.free) - 1
	if last < 0 {
		r.mu.Unlock()
		return 0, false
	}
	s := r.free[last]
	r.free, s.memory = r.free[:last], p
	s.aim(d, fd, p, offset)
	r.gathered = append(r.gathered, &s.iocb)
	first := len(r.gathered) == 1
	r.mu.Unlock()

	if first {
		// Those that are ready to run add theirs meanwhile, and the disk is told once of
		// them all. A large transfer gains nothing by that, and the disk would stand idle.
		if len(p) <= fastpath.MaxRead {
			runtime.Gosched()
		}
		r.mu.Lock()
		s.batch, r.gathered = r.gathered, s.batch[:0]
		r.mu.Unlock()
		r.submit(s.batch)
	}
	moved = <-s.result

	r.mu.Lock()
	defer r.mu.Unlock()
	s.memory, r.free = nil, append(r.free, s)
	return moved, true
}
