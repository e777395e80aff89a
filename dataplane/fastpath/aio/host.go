package aio

import (
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
)

// holding counts the goroutines that keep a processor from the others, by polling or
// in a long system call. Nobody polls unless one processor is left.
var holding atomic.Int32

// host is the fastpath.Host of one lane.
type host struct {
	*context
	queue *fastpath.Queue
	born  time.Time
	// wake holds a token while the goroutine may have work.
	wake chan struct{}
	// submits is added to before each submission and read after each result. The kernel's work comes
	// between them, which is more than the race detector can see.
	submits atomic.Uint64

	// The rest is the goroutine's.
	processors int32
	iocbs      [depth]iocb
	ready      []*iocb
	results    [depth]event
}

// newQueue returns nil if the kernel refuses.
func newQueue() *fastpath.Queue {
	h := &host{born: time.Now(), wake: make(chan struct{}, 1)}
	h.queue = fastpath.NewQueue(h)
	if h.context = newContext(h.end); h.context == nil {
		return nil
	}
	for i := range h.iocbs {
		h.iocbs[i] = h.iocb(i)
		h.iocbs[i].manner = unix.RWF_NOWAIT
	}
	go h.run()
	return h.queue
}

func (h *host) run() {
	for range h.wake {
		h.queue.Submit()
		h.processors = 0
		holding.Add(1)
		h.queue.Poll()
		holding.Add(-1)
	}
}

func (h *host) Wake() {
	select {
	case h.wake <- struct{}{}:
	default:
	}
}

func (h *host) SetPolled(polled bool) {
	if polled {
		h.watcher.Mute()
	} else {
		h.watcher.Unmute()
	}
}

func (h *host) Submit(slots []*fastpath.Slot) {
	h.ready = h.ready[:0]
	for _, s := range slots {
		if !readCached(s.Cached) {
			h.queue.End(s.Index, -1)
			continue
		}
		c := &h.iocbs[s.Index]
		c.aim(Read, s.Direct.FD, s.Direct.Bytes, s.Direct.Offset)
		h.ready = append(h.ready, c)
	}
	h.submits.Add(1)
	h.submit(h.ready)
}

func readCached(s fastpath.Span) bool {
	vector := unix.Iovec{Base: unsafe.SliceData(s.Bytes)}
	vector.SetLen(len(s.Bytes))
	n, _, errno := unix.Syscall6(unix.SYS_PREADV2, uintptr(s.FD), uintptr(unsafe.Pointer(&vector)), 1, uintptr(s.Offset), 0, unix.RWF_NOWAIT)
	return errno == 0 && int(n) == len(s.Bytes)
}

func (h *host) end(slot uint64, moved int64) {
	h.submits.Load()
	h.queue.End(int(slot), moved)
}

func (h *host) Collect(most int) int {
	results := h.collect(h.results[:most])
	h.pass(results)
	return len(results)
}

func (h *host) Now() time.Duration { return time.Since(h.born) }

func (*host) Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

func (h *host) Crowded() bool {
	if h.processors == 0 {
		// Asking takes the Go scheduler's lock, so it is done once in each Poll.
		h.processors = int32(runtime.GOMAXPROCS(0))
	}
	return holding.Load() >= h.processors
}
