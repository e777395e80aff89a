package fastpath

import (
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

const (
	// holdFor and mostHeld bound the wait of frames, in time and in number.
	holdFor  = 5 * time.Millisecond
	mostHeld = 32
	// Writes are held once flushGap have gone with no flush. Before that, one is likely to follow.
	flushGap = 4
)

// Timer is a time.Timer, or a simulation's.
type Timer interface{ Reset(time.Duration) bool }

// AfterFunc is time.AfterFunc, or a simulation's.
type AfterFunc func(time.Duration, func()) Timer

// A coalescer holds back frames that nobody waits for, so that they travel together. It keeps their order.
type coalescer[Frame wire.Request | wire.Reply] struct {
	send      func(Frame)
	afterFunc AfterFunc

	mu   sync.Mutex
	held []Frame
	// timer runs while timing is set. It is never stopped, so frames may leave early.
	timer  Timer
	timing bool
}

// put needs mu.
func (c *coalescer[Frame]) put(f Frame, mayWait bool) {
	switch c.held = append(c.held, f); {
	case !mayWait || len(c.held) >= mostHeld:
		c.release()
	case c.timer == nil:
		c.timer, c.timing = c.afterFunc(holdFor, c.timeUp), true
	case !c.timing:
		c.timing = true
		c.timer.Reset(holdFor)
	}
}

func (c *coalescer[Frame]) timeUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timing = false
	c.release()
}

func (c *coalescer[Frame]) release() {
	for _, f := range c.held {
		c.send(f)
	}
	clear(c.held)
	c.held = c.held[:0]
}

// CoalesceRequests holds back Unawaited writes on their way to a connection, which must drop what it is sent once it is closed.
func CoalesceRequests(conn wire.Conn, afterFunc AfterFunc) wire.Conn {
	return &requestCoalescer{Conn: conn, coalescer: coalescer[wire.Request]{send: conn.Send, afterFunc: afterFunc}}
}

type requestCoalescer struct {
	wire.Conn
	coalescer[wire.Request]
	// unflushed counts the changes since the last flush.
	unflushed int
}

func (c *requestCoalescer) Send(r wire.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.Op == wire.OpFlush {
		c.unflushed = 0
	} else if r.Op.Changes() {
		c.unflushed++
	}
	c.put(r, r.Flags&wire.Unawaited != 0 && c.unflushed > flushGap)
}

// CoalesceReplies holds back Unawaited replies on their way from the sessions that connect starts.
func CoalesceReplies(connect wire.Connect, afterFunc AfterFunc) wire.Connect {
	return func(hello wire.Hello, receiver wire.Receiver) wire.Conn {
		return connect(hello, &replyCoalescer{coalescer[wire.Reply]{send: receiver.Receive, afterFunc: afterFunc}})
	}
}

type replyCoalescer struct{ coalescer[wire.Reply] }

func (c *replyCoalescer) Receive(r wire.Reply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.put(r, r.Unawaited)
}
