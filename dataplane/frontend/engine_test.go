package frontend

import (
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
)

// A lazyEngine answers a write at once, and puts it in its file only when a
// flush or a drain makes it. So a kill loses all that the log does not bring back.
type lazyEngine struct {
	file    *os.File
	queue   chan *block.Request // nil asks for a drain
	pending []*block.Request
}

func startLazyEngine(file *os.File) *lazyEngine {
	e := &lazyEngine{file: file, queue: make(chan *block.Request, 4*defaultGeometry.slots)}
	go func() {
		for r := range e.queue {
			e.run(r)
		}
	}()
	return e
}

func (e *lazyEngine) Submit(r *block.Request) { e.queue <- r }
func (e *lazyEngine) Drain(bool)              { e.queue <- nil }

func (e *lazyEngine) run(r *block.Request) {
	switch {
	case r == nil:
		e.drain()
	case r.Op == block.Flush:
		e.drain()
		r.Owner.Done(r, nil, nil)
	case r.Op == block.Read:
		data := buffer.Get(int(r.Length))
		_, err := e.file.ReadAt(data.Bytes, r.Offset)
		for _, w := range e.pending {
			if from, to := max(r.Offset, w.Offset), min(r.Offset+r.Length, w.Offset+w.Length); from < to && w.Op == block.Zero {
				clear(data.Bytes[from-r.Offset : to-r.Offset])
			} else if from < to {
				copy(data.Bytes[from-r.Offset:to-r.Offset], w.Data[from-w.Offset:])
			}
		}
		r.Owner.Done(r, data, err)
	default:
		e.pending = append(e.pending, r)
		r.Owner.Done(r, nil, nil)
	}
}

func (e *lazyEngine) drain() {
	for _, w := range e.pending {
		var err error
		if w.Op == block.Zero {
			err = unix.Fallocate(int(e.file.Fd()), discardMode, w.Offset, w.Length)
		} else {
			_, err = e.file.WriteAt(w.Data, w.Offset)
		}
		if err != nil {
			panic(err)
		}
	}
	for _, w := range e.pending {
		w.Owner.Retire(w)
	}
	e.pending = e.pending[:0]
}

// A manualEngine leaves it to the test to say what becomes of each request.
type manualEngine struct {
	// inSubmit, if set, sees each request first, and keeps it back by returning false.
	inSubmit func(*block.Request) bool

	mu       sync.Mutex
	requests []*block.Request
	drains   int
}

func (e *manualEngine) Submit(r *block.Request) {
	if e.inSubmit != nil && !e.inSubmit(r) {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.requests = append(e.requests, r)
}

func (e *manualEngine) Drain(bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.drains++
}

func (e *manualEngine) seen() (requests []*block.Request, drains int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.requests), e.drains
}

// finish does all that an engine owes a request that succeeds. A read gets zeros.
func finish(r *block.Request) {
	var data *buffer.Buffer
	if r.Op == block.Read {
		data = buffer.Get(int(r.Length))
		clear(data.Bytes)
	}
	logged := r.Op == block.Write || r.Op == block.Zero
	r.Owner.Done(r, data, nil)
	if logged {
		r.Owner.Retire(r)
	}
}

// A nullEngine finishes everything inside Submit.
type nullEngine struct{}

func (nullEngine) Submit(r *block.Request) { finish(r) }
func (nullEngine) Drain(bool)              {}

// awaitedAt is where these tests read. Whatever probes a new device looks elsewhere.
const awaitedAt = 21*mib + 4096

// leavingAwaited returns an engine that leaves only the requests at awaitedAt to the test.
func leavingAwaited() *manualEngine {
	return &manualEngine{inSubmit: func(r *block.Request) bool {
		if r.Offset != awaitedAt {
			finish(r)
			return false
		}
		return true
	}}
}

func finishWith(r *block.Request, value byte) {
	data := buffer.Get(int(r.Length))
	copy(data.Bytes, filled(value, int(r.Length)))
	r.Owner.Done(r, data, nil)
}
