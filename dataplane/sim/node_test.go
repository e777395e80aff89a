package sim

import (
	"bytes"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/fastpath"
	"github.com/sluice-storage/sluice/dataplane/replica"
	"github.com/sluice-storage/sluice/dataplane/store"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// node is a machine. Its agent is one process, with the replica and any engines.
type node struct {
	world    *world
	name     string
	disk     disk
	readCost float64
	// squeezed is what its backend says, and pressed what that was last sent.
	squeezed  bool
	pressed   scheduler.Pressure
	pressedAt time.Duration
	// image is nil on a node that has no replica, or has lost it.
	image *image
	// bucket, if set, holds the replica, and the image has only its ID.
	bucket *bucket

	powered bool
	// boots counts its starts, and cutOff its partitions that have not healed.
	boots, cutOff int
	// retiring counts the requests that its replica leave.
	retiring int
	agent    *process
	replica  *replica.Replica
	kernel   *kernel
	// dialled is the last connection to it from another node.
	dialled *connection
}

func (n *node) running() bool { return n.agent != nil && !n.agent.dead }

func (n *node) format() {
	w := n.world
	n.image = newImage(&w.clock)
	if n.bucket != nil {
		n.formatBucket()
		return
	}
	files := n.image.open(&process{clock: &w.clock}, new(disk))
	if err := store.Format(files, n.image.id, w.size, w.geometry.Region); err != nil {
		w.failf("cannot format: %v", err)
	}
	if w.oneIn(4) {
		n.image.forgetLog()
	}
}

func (n *node) startAgent() {
	if !n.powered || n.running() {
		return
	}
	n.world.tell("%s: the agent starts", n.name)
	n.agent = &process{clock: &n.world.clock}
	n.replica, n.kernel = replica.New(replicaHost{n, n.agent}), newKernel(n)
	for _, d := range n.world.allDevices() {
		if d.gone = d.gone || d.node == n && d.maintains(); d.node == n && !d.gone {
			d.startEngine()
		}
	}
}

func (n *node) killAgent() {
	if n.running() {
		n.world.tell("%s: the agent is killed", n.name)
		n.agent.kill()
	}
}

func (n *node) powerOff() {
	n.killAgent()
	n.world.tell("%s: power off", n.name)
	n.powered = false
	if n.image != nil {
		n.image.cutPower(&n.world.clock)
	}
	for _, d := range n.world.allDevices() {
		d.gone = d.gone || d.node == n
	}
}

func (n *node) powerOn() {
	if !n.powered {
		n.powered = true
		n.boots++
	}
	n.startAgent()
}

// replicaHost is a replica.Host and its replica.Flow, which runs tasks in any order.
type replicaHost struct {
	node    *node
	process *process
}

func (h replicaHost) Open() (replica.Store, error) {
	if h.node.image == nil {
		return nil, store.ErrMissing
	}
	if h.process.dead {
		return nil, errKilled
	}
	return store.Open(h.node.kernel.open(h.node.image.open(h.process, &h.node.disk)), h.NewLock)
}

func (h replicaHost) Go(t replica.Task) {
	h.process.spawn(h.process.clock.jitter(100*time.Microsecond), t.Run)
}

func (h replicaHost) NewLock() sync.Locker      { return &lock{process: h.process} }
func (h replicaHost) NewFlow(bool) replica.Flow { return flow{h} }

type flow struct{ host replicaHost }

func (l flow) Go(t replica.Task, r *wire.Request) {
	if r.Op == wire.OpPermit {
		l.host.process.spawn(l.host.process.clock.jitter(10*time.Millisecond), t.Run)
		return
	}
	p := l.host.process
	if r.Op == wire.OpFlush && r.Covered {
		l.host.node.world.shortcuts.coveredFlushes++
	}
	p.spawn(p.clock.jitter(100*time.Microsecond), func() {
		if !start(p, t) {
			t.Run()
		}
	})
}

func (l flow) Progress() time.Duration {
	if l.host.node.disk.crowded {
		return l.host.process.clock.now
	}
	return 0
}

func (l flow) Press(p scheduler.Pressure) {
	l.host.node.pressed, l.host.node.pressedAt = p, l.host.process.clock.now
}

func (l flow) Squeezed() bool    { return l.host.node.squeezed }
func (flow) SetShare(wire.Share) {}
func (flow) Report() wire.Report { return wire.Report{} }
func (flow) Close()              {}

// pipe is one direction of a connection. It keeps order, and holds its messages
// through a partition, so those of a connection long closed may still arrive.
type pipe struct {
	from, to *node
	boot     int
	queue    []func()
}

func (p *pipe) send(deliver func()) {
	if p.queue = append(p.queue, deliver); len(p.queue) == 1 {
		p.from.world.after(p.from.world.jitter(300*time.Microsecond), p.pump)
	}
}

func (p *pipe) pump() {
	w := p.from.world
	switch {
	case !p.from.powered || p.from.boots != p.boot:
		p.queue = nil
	case !w.reaches(p.from, p.to):
		w.after(200*time.Millisecond+w.upTo(2*time.Second), p.pump)
	default:
		p.queue[0]()
		if p.queue = p.queue[1:]; len(p.queue) > 0 {
			w.after(w.jitter(100*time.Microsecond), p.pump)
		}
	}
}

// connection is a wire.Conn over the fake network.
type connection struct {
	out, back *pipe
	client    *process
	receiver  wire.Receiver
	server    *process
	session   wire.Conn
	closed    bool
}

func dial(from, to *node, hello wire.Hello, receiver wire.Receiver) wire.Conn {
	if from == to {
		return to.connect(hello, liveReceiver{from.agent, receiver})
	}
	c := &connection{out: &pipe{from: from, to: to, boot: from.boots}, client: from.agent, receiver: receiver}
	to.dialled = c
	c.out.send(func() {
		c.back, c.server = &pipe{from: to, to: from, boot: to.boots}, to.agent
		if c.serving() {
			c.session = fastpath.CoalesceReplies(to.connect, to.afterFunc())(hello, liveReceiver{c.server, c})
		}
	})
	return fastpath.CoalesceRequests(c, from.afterFunc())
}

// serving resets the connection if its other end is gone.
func (c *connection) serving() bool {
	if c.server != nil && !c.server.dead {
		return true
	}
	c.back = &pipe{from: c.out.to, to: c.out.from, boot: c.out.to.boots}
	c.Receive(wire.Refuse(wire.ConnectionTag, &wire.Error{Code: wire.Failed, Message: "connection reset"}))
	return false
}

func (c *connection) Send(r wire.Request) {
	if c.client.dead || c.closed {
		return
	}
	r.Payload = bytes.Clone(r.Payload)
	c.out.send(func() {
		if c.serving() {
			c.session.Send(r)
		}
	})
}

func (c *connection) Close() {
	if c.client.dead {
		return
	}
	c.closed = true
	c.out.send(func() {
		if c.session != nil && !c.server.dead {
			c.session.Close()
		}
	})
}

func (c *connection) Receive(r wire.Reply) {
	r.Window = c.out.to.world.memoryLimit / 4
	c.back.send(func() { liveReceiver{c.client, c.receiver}.Receive(r) })
}

type liveReceiver struct {
	process  *process
	receiver wire.Receiver
}

func (l liveReceiver) Receive(r wire.Reply) {
	if !l.process.dead {
		l.receiver.Receive(r)
	}
}
