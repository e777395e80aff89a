package aio

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
)

type outcome chan bool

func (o outcome) ReadEnded(whole bool) { o <- whole }

func span(fd int, p []byte, offset int64) fastpath.Span {
	return fastpath.Span{FD: fd, Bytes: p, Offset: offset}
}

// numbered returns a cached file in which byte i is i, and a direct one in which block i is all i.
func numbered(t *testing.T) (q *fastpath.Queue, cached, direct int) {
	q, direct = newQueue(), openDirect(t, 256)
	numbers, blocks := make([]byte, 256), buffer.Aligned(256*blockSize)
	for i := range blocks {
		blocks[i], numbers[i/blockSize] = byte(i/blockSize), byte(i/blockSize)
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "cached"))
	if err == nil {
		t.Cleanup(func() { _ = file.Close() })
		_, err = file.Write(numbers)
	}
	if err != nil || !NextLane(0).Transfer(Write, direct, blocks, 0) {
		t.Fatal("cannot write the files: ", err)
	}
	return q, int(file.Fd()), direct
}

func TestQueuedReadsEachGetTheirOwnBytes(t *testing.T) {
	q, cached, direct := numbered(t)
	var all sync.WaitGroup
	for i := range int64(2 * depth) {
		all.Go(func() {
			f := fastpath.Read{Cached: span(cached, make([]byte, 1), i), Direct: span(direct, buffer.Aligned(blockSize), i*blockSize), Owner: make(outcome, 1)}
			// The queue may be full, and the disk's too.
			for !q.Start(f) || !<-f.Owner.(outcome) {
				runtime.Gosched()
			}
			if f.Cached.Bytes[0] != byte(i) || bytes.Count(f.Direct.Bytes, []byte{byte(i)}) != blockSize {
				t.Errorf("read %d got %x and %x", i, f.Cached.Bytes, f.Direct.Bytes[:4])
			}
		})
	}
	all.Wait()
}

func TestAQueuedReadThatFallsShortFails(t *testing.T) {
	q, cached, direct := numbered(t)
	small, block := span(cached, make([]byte, 2), 0), span(direct, buffer.Aligned(2*blockSize), 0)
	for what, spans := range map[string][2]fastpath.Span{
		"past the cached file's end": {span(cached, small.Bytes, 255), block},
		"past the direct file's end": {small, span(direct, block.Bytes, 255*blockSize)},
		"of no file":                 {small, span(-1, block.Bytes, 0)},
	} {
		if ended := make(outcome, 1); !q.Start(fastpath.Read{Cached: spans[0], Direct: spans[1], Owner: ended}) || <-ended {
			t.Errorf("a read %s was refused, or was whole", what)
		}
	}
}

// A fakeSource has a few requests, and then none.
type fakeSource struct {
	requests atomic.Int32
	more     bool
	resumed  chan struct{}
}

func (s *fakeSource) Take(int) (int, bool) { return int(s.requests.Swap(0)), s.more }
func (s *fakeSource) Resume()              { s.resumed <- struct{}{} }

func TestPollingEndsWhenRequestsDo(t *testing.T) {
	q, cached, direct := numbered(t)
	for name, more := range map[string]bool{"falls silent": true, "asks to leave": false} {
		s := &fakeSource{more: more, resumed: make(chan struct{}, 1)}
		s.requests.Store(3)
		for p := fastpath.NewPoller(s); !p.Begin(func() *fastpath.Queue { return q }); {
			p.Note(true)
		}
		if <-s.resumed; s.requests.Load() > 0 {
			t.Errorf("a source that %s was not polled", name)
		}
	}
	// Results are collected again with no source there.
	ended := make(outcome, 1)
	if !q.Start(fastpath.Read{Cached: span(cached, make([]byte, 1), 0), Direct: span(direct, buffer.Aligned(blockSize), 0), Owner: ended}) {
		t.Fatal("the read was refused")
	}
	<-ended
}

func TestCollectEndsTheReadsThatAreReady(t *testing.T) {
	_, cached, _ := numbered(t)
	for reads := range 4 {
		// This host has no goroutines, so only the test collects its results.
		h, ended := new(host), make(outcome, reads)
		h.queue, h.context = fastpath.NewQueue(h), &context{ended: h.end}
		if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, depth, uintptr(unsafe.Pointer(&h.id)), 0); errno != 0 {
			t.Fatal(errno)
		}
		for i := range h.iocbs {
			h.iocbs[i].slot = uint64(i)
		}
		for range reads {
			// A read from the page cache has ended by the time that it has been submitted.
			h.queue.Start(fastpath.Read{Cached: span(cached, make([]byte, 1), 0), Direct: span(cached, buffer.Aligned(blockSize), 0), Owner: ended})
		}
		h.queue.Submit()
		if n := h.Collect(depth); n != reads || len(ended) != reads {
			t.Errorf("%d reads: %d collected, %d ended", reads, n, len(ended))
		}
	}
}
