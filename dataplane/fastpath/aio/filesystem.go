// Package aio is the fast path's way to the kernel. It makes direct reads and writes that hold a goroutine
// and not a thread, with Linux's native asynchronous I/O, and runs each filesystem's fastpath.Queue.
// It touches only the descriptors that it is lent, and the process's timer slack.
//
// A transfer in a plain system call keeps its processor from all other goroutines
// until the runtime notices. With many at once, that costs more than the disk does.
package aio

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/internal/lockedmap"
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

// A Filesystem has kernel queues of its own, so that one that hangs holds up no other.
type Filesystem struct {
	underWay, unrest atomic.Int32
	// These are made when first of use. They are nil if the kernel refuses.
	ring  func() *ring
	queue func() *fastpath.Queue
}

var filesystems lockedmap.Map[uint64, *Filesystem]

// For returns the filesystem with a device number. It lasts as long as the process.
func For(device uint64) *Filesystem {
	return filesystems.Ensure(device, func() *Filesystem {
		return &Filesystem{ring: sync.OnceValue(newRing), queue: sync.OnceValue(newQueue)}
	})
}

// Queue returns the queue for small reads, or nil if the kernel refuses.
func (f *Filesystem) Queue() *fastpath.Queue { return f.queue() }

// Sync is fdatasync.
func Sync(fd int) error {
	holding.Add(1)
	defer holding.Add(-1)
	return unix.Fdatasync(fd)
}

// A Part is some bytes of a file.
type Part struct {
	Bytes  []byte
	Offset int64
}

// WriteAll writes parts at once, and returns those that it may not have written whole. The
// caller tries those again in the ordinary way. Either way the kernel is done with them.
func (f *Filesystem) WriteAll(fd int, parts []Part) (left []Part) {
	if len(parts) == 1 || f.ring() == nil {
		return parts
	}
	for len(parts) > 0 {
		failed, taken := f.ring().writeSome(fd, parts)
		if left, parts = append(left, failed...), parts[taken:]; taken == 0 {
			break
		}
	}
	return append(left, parts...)
}

// Transfer reports whether it has moved all of p. If not, it may have moved any
// part, and the caller finds the cause by trying again in the ordinary way.
// Either way the kernel is done with p.
func (f *Filesystem) Transfer(d Direction, fd int, p []byte, offset int64) bool {
	defer f.underWay.Add(-1)
	if f.underWay.Add(1) > 1 {
		f.unrest.Store(calmAfter)
	} else if f.unrest.Load() > 0 {
		f.unrest.Add(-1)
	}
	if f.unrest.Load() > 0 && f.ring() != nil {
		if moved, taken := f.ring().transfer(d, fd, p, offset); taken {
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
