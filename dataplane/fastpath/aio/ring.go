package aio

import (
	"runtime"
	"slices"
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

// writeSome writes the first parts, as many as half the free slots. It returns those that it has not written whole.
func (r *ring) writeSome(fd int, parts []Part) (failed []Part, taken int) {
	var slots [depth / 2]*slot
	r.mu.Lock()
	taken = min(len(parts), len(r.free)/2)
	r.free = r.free[:len(r.free)-copy(slots[:taken], r.free[len(r.free)-taken:])]
	r.mu.Unlock()
	if taken == 0 {
		return nil, 0
	}

	batch := slots[0].batch[:0]
	for i, s := range slots[:taken] {
		s.memory = parts[i].Bytes
		s.aim(Write, fd, s.memory, parts[i].Offset)
		batch = append(batch, &s.iocb)
	}
	r.submit(batch)
	slots[0].batch = batch
	// The last is likely to end last, so the others cost no wake-up.
	for i, s := range slices.Backward(slots[:taken]) {
		if <-s.result != int64(len(s.memory)) {
			failed = append(failed, parts[i])
		}
		s.memory = nil
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.free = append(r.free, slots[:taken]...)
	return failed, taken
}
