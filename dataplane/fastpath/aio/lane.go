// Package aio is the fast path's way to the kernel. It makes direct reads and writes that hold a goroutine
// and not a thread, with Linux's native asynchronous I/O, and runs each fastpath.Queue.
// It touches only the descriptors that it is lent, and the process's timer slack.
//
// A transfer in a plain system call keeps its processor from all other goroutines
// until the runtime notices. With many at once, that costs more than the disk does.
package aio

import (
	"runtime"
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

const (
	// processorsPerLane leaves half of them to the kernel and the pods, since a poller keeps one to itself.
	processorsPerLane = 2
	// mostLanes bounds what a filesystem takes of the host's fs.aio-max-nr.
	mostLanes = 8
)

// A Lane is kernel queues, and the goroutines that serve them. No two filesystems share one, so one that hangs holds up no other.
type Lane struct {
	underWay, unrest atomic.Int32
	// These are made when first of use. They are nil if the kernel refuses.
	ring  func() *ring
	queue func() *fastpath.Queue
}

// A filesystem gives out its lanes in rotation. They last as long as the process.
type filesystem struct {
	lanes [mostLanes]Lane
	given atomic.Uint32
}

var filesystems lockedmap.Map[uint64, *filesystem]

// NextLane returns a lane of the filesystem with a device number.
func NextLane(device uint64) *Lane {
	return filesystems.Ensure(device, newFilesystem).next(runtime.GOMAXPROCS(0))
}

func newFilesystem() *filesystem {
	f := new(filesystem)
	for i := range f.lanes {
		f.lanes[i].ring, f.lanes[i].queue = sync.OnceValue(newRing), sync.OnceValue(newQueue)
	}
	return f
}

func (f *filesystem) next(processors int) *Lane {
	return &f.lanes[f.given.Add(1)%uint32(min(max(processors/processorsPerLane, 1), mostLanes))]
}

// Queue returns the queue for small reads, or nil if the kernel refuses.
func (l *Lane) Queue() *fastpath.Queue { return l.queue() }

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
func (l *Lane) WriteAll(fd int, parts []Part) (left []Part) {
	if len(parts) == 1 || l.ring() == nil {
		return parts
	}
	for len(parts) > 0 {
		failed, taken := l.ring().writeSome(fd, parts)
		if left, parts = append(left, failed...), parts[taken:]; taken == 0 {
			break
		}
	}
	return append(left, parts...)
}

// Transfer reports whether it has moved all of p. If not, it may have moved any
// part, and the caller finds the cause by trying again in the ordinary way.
// Either way the kernel is done with p.
func (l *Lane) Transfer(d Direction, fd int, p []byte, offset int64) bool {
	defer l.underWay.Add(-1)
	if l.underWay.Add(1) > 1 {
		l.unrest.Store(calmAfter)
	} else if l.unrest.Load() > 0 {
		l.unrest.Add(-1)
	}
	if l.unrest.Load() > 0 && l.ring() != nil {
		if moved, taken := l.ring().transfer(d, fd, p, offset); taken {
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
