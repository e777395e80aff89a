package sim

import (
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// shortcuts counts what has taken the fast path.
type shortcuts struct{ asyncReads, polled, held, coveredFlushes int }

func (s *shortcuts) add(t shortcuts) {
	*s = shortcuts{s.asyncReads + t.asyncReads, s.polled + t.polled, s.held + t.held, s.coveredFlushes + t.coveredFlushes}
}

// kernel is the fastpath.Host of one agent.
type kernel struct {
	node    *node
	process *process
	queue   *fastpath.Queue
	// files is indexed by descriptor.
	files   []*handle
	results []result
	// running is set while the queue's goroutine is awake, and woken if it has more to do.
	running, woken, polled bool
}

type result struct {
	index int
	moved int64
}

func newKernel(n *node) *kernel {
	k := &kernel{node: n, process: n.agent}
	k.queue = fastpath.NewQueue(k)
	return k
}

func (k *kernel) open(files store.Files) store.Files {
	files.Async = store.AsyncFiles{Queue: k.queue, Sums: len(k.files), Data: len(k.files) + 1}
	k.files = append(k.files, files.Sums.(*handle), files.Data.(*handle))
	return files
}

func (k *kernel) Wake() {
	if k.woken = true; k.running {
		return
	}
	k.running = true
	k.process.spawn(k.process.clock.jitter(20*time.Microsecond), func() {
		for k.woken && !k.process.dead {
			k.woken = false
			k.queue.Submit()
			k.queue.Poll()
		}
		k.running = false
	})
}

func (k *kernel) SetPolled(polled bool) {
	k.polled = polled
	k.interrupt()
}

// interrupt passes the results on, unless they are polled for.
func (k *kernel) interrupt() {
	if !k.polled && len(k.results) > 0 {
		k.process.after(k.process.clock.jitter(20*time.Microsecond), func() { k.pass(len(k.results)) })
	}
}

func (k *kernel) Submit(slots []*fastpath.Slot) {
	c := k.process.clock
	if c.now < k.node.disk.hungUntil && c.oneIn(2) {
		// A frozen filesystem holds the submission itself.
		_ = k.files[slots[0].Direct.FD].wait()
	}
	for _, s := range slots {
		if c.oneIn(10) {
			// The page cache does not have it.
			k.queue.End(s.Index, -1)
			continue
		}
		copy(s.Cached.Bytes, k.files[s.Cached.FD].current[s.Cached.Offset:])
		k.process.spawn(0, func() { k.read(s.Index, s.Direct) })
	}
}

// read fails where the plain path would meet a bug, which leaves the request to that.
func (k *kernel) read(index int, s fastpath.Span) {
	h, moved := k.files[s.FD], int64(-1)
	if func() bool { defer func() { _ = recover() }(); return h.ReadAt(s.Bytes, s.Offset) == nil }() {
		moved = int64(len(s.Bytes))
		k.node.world.shortcuts.asyncReads++
	}
	k.results = append(k.results, result{index, moved})
	k.interrupt()
}

func (k *kernel) Collect(most int) int {
	k.process.sleep(k.process.clock.upTo(100 * time.Microsecond))
	return k.pass(most)
}

func (k *kernel) pass(most int) int {
	results := k.results[:min(most, len(k.results))]
	k.results = k.results[len(results):]
	for _, r := range results {
		k.queue.End(r.index, r.moved)
	}
	return len(results)
}

func (k *kernel) Now() time.Duration { return k.process.clock.now }
func (k *kernel) Yield()             {}
func (k *kernel) Crowded() bool      { return k.process.dead || k.process.clock.oneIn(200) }

// start tries a task without a goroutine, as the I/O scheduler does.
func start(p *process, t replica.Task) bool {
	starter, ok := t.(interface{ Start(func(bool)) bool })
	return ok && starter.Start(func(finished bool) {
		if !finished {
			p.spawn(0, t.Run)
		}
	})
}

// source is a device as a fastpath.Source, for one life of the agent.
type source struct {
	host   *engineHost
	poller *fastpath.Poller
	// polled is set while the device leaves its requests to the queue, and begun counts the times.
	polled bool
	begun  int
}

func newSource(h *engineHost) *source {
	s := &source{host: h}
	s.poller = fastpath.NewPoller(s)
	return s
}

func (r *request) isSmallRead() bool { return r.Op == block.Read && r.Length <= fastpath.MaxRead }

func (s *source) offer() {
	if s.polled = s.poller.Begin(func() *fastpath.Queue { return s.host.node.kernel.queue }); s.polled {
		s.begun++
		s.checkLater(s.begun)
	}
}

func (s *source) checkLater(begun int) {
	s.host.process.after(fastpath.CheckInterval, func() {
		if s.polled && s.begun == begun {
			s.poller.Check()
			s.checkLater(begun)
		}
	})
}

func (s *source) Take(most int) (took int, more bool) {
	for d := s.host; took < most && len(d.backlog) > 0; took++ {
		if d.process.dead || len(d.held) >= logRoom || !d.take().isSmallRead() {
			return took, false
		}
		d.world.shortcuts.polled++
	}
	return took, true
}

func (s *source) Resume() {
	if !s.polled {
		s.host.world.failf("a device was given back twice")
	}
	s.polled = false
	s.host.process.after(0, s.host.pull)
}

// timer is a fastpath.Timer. It is reset only once it has fired.
type timer struct {
	process *process
	fire    func()
}

func (t timer) Reset(d time.Duration) bool {
	t.process.after(d, t.fire)
	return false
}

func (n *node) afterFunc() fastpath.AfterFunc {
	p := n.agent
	return func(d time.Duration, f func()) fastpath.Timer {
		t := timer{p, func() { n.world.shortcuts.held++; f() }}
		t.Reset(d)
		return t
	}
}

// connect starts a session with the node's replica, as its agent does.
func (n *node) connect(hello wire.Hello, receiver wire.Receiver) wire.Conn {
	return fastpath.FlushAhead(func(hello wire.Hello, receiver wire.Receiver) wire.Conn {
		return n.replica.Connect(hello, receiver)
	})(hello, receiver)
}
