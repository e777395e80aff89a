package sim

import (
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/budget"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/window"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// These are small, so that the log often fills, and a replica's backlog too.
const (
	logRoom = 24
	backlog = 20 * blockSize
)

// device is one attach: what the kernel and the keeper hold. It outlives agents, but not its node.
type device struct {
	world *world
	node  *node
	size  int64
	// epoch is zero for a reader.
	epoch  uint64
	attach string
	// doubted is the number of restores that its agent has seen, and reported is set once that has told the record why it ended.
	doubted  int
	reported bool
	// known is the record as it was at the attach, or as a reader has last been told.
	known recordCopy
	// preferred is the backend that a reader has been granted.
	preferred string
	// misinformed counts the times that it may have been given an old copy of the record.
	misinformed int
	view        []byte
	// held is the pending log and the other unanswered requests, in order. backlog waits for room.
	held, backlog []*request
	// opened is set once it has served, and gone once its node has lost power.
	opened, gone bool

	// point is the one that it is taking, and ofPoint the one that it reads.
	point   *point
	ofPoint string

	engine *engine.Engine
	host   *engineHost
}

// request is one that a client has made.
type request struct {
	block.Request
	answered bool
	done     func(data []byte, err error)
}

func (r *request) logged() bool { return r.Op == block.Write || r.Op == block.Zero }

func (d *device) serving() bool { return d.host != nil && !d.host.process.dead }

func (d *device) reads() bool     { return d.epoch == 0 }
func (d *device) maintains() bool { return d.epoch > d.known.writeEpoch }

func (d *device) startEngine() {
	w := d.world
	config := engine.Config{
		Epoch: d.epoch, Attach: d.attach, Size: d.size, Geometry: w.geometry, Backlog: backlog, Settings: w.settings(d.node), Log: slog.New(slog.DiscardHandler),
		Reader: d.reads(), Sealed: d.maintains() && d.known.sealedEpoch == d.known.writeEpoch,
	}
	if d.reads() {
		config.Settings = d.readerSettings()
	}
	if w.story != nil {
		config.Log = slog.New(slog.NewTextHandler(w.story, nil)).With("epoch", d.epoch)
	}
	if err := json.Unmarshal(d.view, &config.View); err != nil {
		w.failf("bad view: %v", err)
	}
	d.host = &engineHost{device: d, process: d.node.agent, buckets: map[*node]*bucketReplica{}}
	d.host.source = newSource(d.host)
	d.host.memory.Resize(w.memoryLimit)
	config.Memory = d.host.memory.Open(0)
	d.engine = engine.New(d.host, config)
	for _, changes := range []bool{true, false} {
		for _, r := range slices.Clone(d.held) {
			if r.logged() == changes {
				d.hand(r)
			}
		}
	}
	d.engine.Start()
	d.pull()
}

func (d *device) submit(r *request) {
	d.backlog = append(d.backlog, r)
	d.pull()
}

func (d *device) pull() {
	if !d.serving() || d.host.source.polled {
		return
	}
	for d.serving() && len(d.backlog) > 0 && len(d.held) < logRoom {
		d.host.source.poller.Note(d.take().isSmallRead())
	}
	if d.serving() && len(d.backlog) == 0 && d.node.image != nil && d.node.bucket == nil {
		d.host.source.offer()
	}
	if d.serving() && len(d.held) >= logRoom/2 {
		d.engine.Drain(len(d.held) >= logRoom)
	}
}

func (d *device) take() *request {
	r := d.backlog[0]
	d.backlog, d.held = d.backlog[1:], append(d.held, r)
	d.hand(r)
	return r
}

func (d *device) hand(r *request) {
	attempt := r.Request
	attempt.Answered, attempt.Owner = r.answered, owner{d.host, r}
	if r.Op == block.Write {
		attempt.Data = slices.Clone(r.Data)
	}
	d.engine.Submit(&attempt)
}

func (d *device) release(r *request) {
	i := slices.Index(d.held, r)
	if i < 0 {
		d.world.failf("a request was given back twice")
		return
	}
	d.held = slices.Delete(d.held, i, i+1)
	d.host.process.after(0, d.pull)
}

type owner struct {
	host    *engineHost
	request *request
}

func (o owner) Done(_ *block.Request, data *buffer.Buffer, err error) {
	defer data.Release()
	r := o.request
	if o.host.process.dead {
		return
	}
	if !r.answered {
		r.answered = true
		var bytes []byte
		if data != nil {
			bytes = data.Bytes
		}
		r.done(bytes, err)
	}
	if !r.logged() {
		o.host.release(r)
	}
	o.host.mayDie()
}

func (o owner) Retire(attempt *block.Request) {
	if !o.host.process.dead {
		o.host.release(o.request)
		// The log's memory is used again at once.
		for i := range attempt.Data {
			attempt.Data[i] = 0xee
		}
		o.host.mayDie()
	}
}

// engineHost is an engine.Host for one life of the agent.
type engineHost struct {
	*device
	process *process
	source  *source
	wakes   int
	buckets map[*node]*bucketReplica
	memory  budget.Pool
}

// mayDie lets a kill land between two steps of the engine, and not only between events.
func (h *engineHost) mayDie() {
	if w := h.world; w.killWithin > 0 {
		if w.killWithin--; w.killWithin == 0 {
			w.tell("%s: the agent is killed in mid-step", h.node.name)
			h.process.dead = true
			w.after(0, h.process.kill)
			w.after(time.Millisecond+w.upTo(time.Second), h.node.startAgent)
		}
	}
}

func (h *engineHost) Now() time.Duration { return h.world.now }
func (h *engineHost) Random() uint64     { return h.world.rand.Uint64() }

func (h *engineHost) Wake(at time.Duration) {
	h.wakes++
	wake := h.wakes
	h.process.after(at-h.world.now, func() {
		if wake == h.wakes {
			h.engine.Tick()
		}
	})
}

func (h *engineHost) Dial(r engine.Replica, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	return window.Obey(h.memory.Open(blockSize), receiver, func(receiver wire.Receiver) wire.Conn { return h.dial(r, hello, receiver) })
}

func (h *engineHost) dial(r engine.Replica, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	if r.Bucket {
		return h.dialBucket(h.world.node(r.Backend), hello, receiver)
	}
	hello.WriteEpoch, hello.Read, hello.SnapshotPoint = h.known.writeEpoch, r.ID, h.ofPoint
	return dial(h.node, h.world.node(r.Backend), hello, receiver)
}

func (h *engineHost) Save(v engine.View) error {
	if h.mayDie(); h.process.dead {
		return errKilled
	}
	var err error
	h.view, err = json.Marshal(v)
	h.mayDie()
	return err
}

func (h *engineHost) Changed() {
	h.process.after(0, func() {
		if !h.opened && h.engine.Status().Phase == engine.Serving {
			h.opened = true
			h.world.model.open(h.device)
		}
		h.notePoint()
	})
}

// Propose may time out and commit all the same, even after later proposals.
func (h *engineHost) Propose(proposal lineage.Proposal) {
	if h.process.dead {
		return
	}
	w, answered := h.world, false
	answer := func(recorded lineage.Lineage, err error) {
		if !answered {
			answered = true
			h.engine.Proposed(recorded, err)
		}
	}
	h.process.after(3*time.Second, func() { answer(nil, errors.New("timed out")) })
	if !w.reachesRecord(h.node) {
		return
	}
	delay := func() time.Duration {
		if w.record.erratic > 0 && w.oneIn(2) {
			return w.upTo(12 * time.Second)
		}
		return w.jitter(10 * time.Millisecond)
	}
	w.after(delay(), func() {
		recorded, err := w.setMembers(proposal)
		h.process.after(delay(), func() { answer(recorded, err) })
	})
}
