// Package aio makes direct reads and writes that hold a goroutine and not a
// thread, with Linux's native asynchronous I/O.
//
// A transfer in a plain system call keeps its processor from all other goroutines
// until the runtime notices. With many at once, that costs more than the disk does.
package aio

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Direction is that of a transfer. The numbers are the kernel's.
type Direction uint16

// The two directions.
const (
	Read  Direction = 0
	Write Direction = 1
)

// calmAfter is how many transfers in a row must have had no company before the
// next is made in a plain system call, which is the quicker for one alone.
const calmAfter = 16

// A Queue serves one filesystem, so that one that hangs holds up no other.
type Queue struct {
	underWay, unrest atomic.Int32
	// These are made when first of use. They are nil if the kernel refuses.
	ring    func() *ring
	fetcher func() *fetcher
}

var (
	queuesMu sync.Mutex
	queues   = map[uint64]*Queue{}
)

// For returns the queue of the filesystem with a device number. It lasts as long as the process.
func For(device uint64) *Queue {
	queuesMu.Lock()
	defer queuesMu.Unlock()
	if queues[device] == nil {
		queues[device] = &Queue{ring: sync.OnceValue(newRing), fetcher: sync.OnceValue(newFetcher)}
	}
	return queues[device]
}

// Fetch reports whether it has taken f. It does not block, and never calls the owner itself.
func (q *Queue) Fetch(f Fetch) bool { return q.fetcher() != nil && q.fetcher().start(f) }

// Sync is fdatasync.
func Sync(fd int) error {
	holding.Add(1)
	defer holding.Add(-1)
	return unix.Fdatasync(fd)
}

// Transfer reports whether it has moved all of p. If not, it may have moved any
// part, and the caller finds the cause by trying again in the ordinary way.
// Either way the kernel is done with p.
func (q *Queue) Transfer(d Direction, fd int, p []byte, offset int64) bool {
	defer q.underWay.Add(-1)
	if q.underWay.Add(1) > 1 {
		q.unrest.Store(calmAfter)
	} else if q.unrest.Load() > 0 {
		q.unrest.Add(-1)
	}
	if q.unrest.Load() > 0 && q.ring() != nil {
		if moved, taken := q.ring().transfer(d, fd, p, offset); taken {
			return moved == int64(len(p))
		}
	}
	call := unix.Pread
	if d == Write {
		call = unix.Pwrite
	}
	holding.Add(1)
	defer holding.Add(-1)
	moved, err := call(fd, p, offset)
	return err == nil && moved == len(p)
}
