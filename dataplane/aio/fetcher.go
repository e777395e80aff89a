package aio

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// MaxFetch is the longest read that is worth a Fetch. A longer one needs a processor of its own.
const MaxFetch = 32 << 10

// A Span is a part of a file, and the memory for it.
type Span struct {
	FD     int
	Bytes  []byte
	Offset int64
}

// A Fetch is two reads that hold no goroutine: one from the page cache, and a direct one.
type Fetch struct {
	Cached, Direct Span
	Owner          FetchOwner
}

// FetchOwner hears the end of a Fetch.
type FetchOwner interface {
	// Fetched must not block. A fetch fails if the cached part is missing, or if the
	// filesystem says that it would have to wait. The owner then reads in the ordinary way.
	Fetched(whole bool)
}

type fetchSlot struct {
	iocb
	Fetch
}

// A fetcher has one goroutine that submits fetches. Only that one can be held up by the disk.
type fetcher struct {
	*context
	// wake holds a token while there may be fetches to submit, or guests.
	wake chan struct{}
	// batch, ready and results are the goroutine's.
	batch   []*fetchSlot
	ready   []*iocb
	results [mostReaped]event

	mu             sync.Mutex
	slots          [depth]fetchSlot
	free, gathered []*fetchSlot

	lobby lobby
}

func newFetcher() *fetcher {
	f := &fetcher{wake: make(chan struct{}, 1)}
	if f.context = newContext(f.finish); f.context == nil {
		return nil
	}
	for i := range f.slots {
		f.slots[i].iocb = f.iocb(i)
		f.slots[i].manner = unix.RWF_NOWAIT
		f.free = append(f.free, &f.slots[i])
	}
	go func() {
		for range f.wake {
			f.submitGathered()
			f.attend()
		}
	}()
	return f
}

func (f *fetcher) start(fetch Fetch) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	last := len(f.free) - 1
	if last < 0 {
		return false
	}
	s := f.free[last]
	f.free, f.gathered, s.Fetch = f.free[:last], append(f.gathered, s), fetch
	s.aim(Read, fetch.Direct.FD, fetch.Direct.Bytes, fetch.Direct.Offset)
	f.rouse()
	return true
}

func (f *fetcher) underWay() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return depth - len(f.free)
}

func (f *fetcher) rouse() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// submitGathered reports whether there were any.
func (f *fetcher) submitGathered() bool {
	f.mu.Lock()
	f.batch, f.gathered = f.gathered, f.batch[:0]
	f.mu.Unlock()
	f.ready = f.ready[:0]
	for _, s := range f.batch {
		if readCached(s.Cached) {
			f.ready = append(f.ready, &s.iocb)
		} else {
			f.finish(s.slot, -1)
		}
	}
	// The kernel's work comes before its results, which is more than the race detector can see.
	f.mu.Lock()
	ready := f.ready
	f.mu.Unlock()
	f.submit(ready)
	return len(f.batch) > 0
}

func readCached(s Span) bool {
	vector := unix.Iovec{Base: unsafe.SliceData(s.Bytes)}
	vector.SetLen(len(s.Bytes))
	n, _, errno := unix.Syscall6(unix.SYS_PREADV2, uintptr(s.FD), uintptr(unsafe.Pointer(&vector)), 1, uintptr(s.Offset), 0, unix.RWF_NOWAIT)
	return errno == 0 && int(n) == len(s.Bytes)
}

func (f *fetcher) finish(slot uint64, moved int64) {
	f.mu.Lock()
	s := &f.slots[slot]
	fetch := s.Fetch
	s.Fetch, f.free = Fetch{}, append(f.free, s)
	f.mu.Unlock()
	fetch.Owner.Fetched(moved == int64(len(fetch.Direct.Bytes)))
}
