package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// A connection is not read while it has this much unanswered. An engine's
	// own limits are lower, so its pings always get through.
	maxUnanswered      = 1 << 15
	maxUnansweredBytes = 512 << 20

	// maxHandshakes bounds what peers that have shown no certificate can hold.
	maxHandshakes = 256

	acceptRetry = 50 * time.Millisecond
	lingerTime  = time.Second
)

// Connect starts a session with the replica that a Hello names. The receiver
// gets the Welcome, or the error.
type Connect func(Hello, Receiver) Conn

// A Protocol shares the replicas' port, and is chosen by its name in ALPN.
type Protocol struct {
	Name string
	// Serve is given a connection once it is secure. That is closed when Serve returns, or when the server ends.
	Serve func(net.Conn)
}

// Serve answers engines, and the other protocols, until ctx ends. It closes the listener.
func Serve(ctx context.Context, listener net.Listener, credentials Credentials, connect Connect, log *slog.Logger, others ...Protocol) {
	var connections sync.WaitGroup
	defer connections.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	handshakes := make(chan struct{}, maxHandshakes)
	complain := &rate.Sometimes{First: 5, Interval: 10 * time.Second}
	for {
		tcp, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			complain.Do(func() { log.Warn("cannot accept a connection", "error", err) })
			time.Sleep(acceptRetry)
			continue
		}
		handshakes <- struct{}{}
		connections.Go(func() {
			defer context.AfterFunc(ctx, func() { _ = tcp.Close() })()
			defer func() { _ = tcp.Close() }()
			c, hello, err := greet(tcp, credentials, others)
			<-handshakes
			open, closed := context.WithCancel(ctx)
			defer closed()
			var refusal *Error
			if err == nil {
				refusal = c.authorize(open, credentials, hello)
			}
			switch {
			case err != nil:
			case refusal != nil:
				c.Receive(Refuse(ConnectionTag, refusal))
				_ = c.serve(deaf{}) // It ends once the refusal has been sent.
				err = refusal
			case c.other != nil:
				c.other(c.writer.conn)
			default:
				err = c.serve(connect(hello, c))
			}
			if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
				complain.Do(func() { log.Info("dropped a connection", "peer", tcp.RemoteAddr(), "error", err) })
			}
		})
	}
}

// serverConn is the replica's end of a connection.
type serverConn struct {
	frames frameReader
	writer frameWriter
	out    *outbox[Reply]
	// other serves the connection if it is for another Protocol.
	other func(net.Conn)

	mu       sync.Mutex
	answered sync.Cond
	// open has the memory that each unanswered request may come to hold, and held is the sum.
	open  map[Tag]int64
	held  int64
	ended bool
}

func greet(tcp net.Conn, credentials Credentials, others []Protocol) (*serverConn, Hello, error) {
	names := []string{protocol}
	for _, p := range others {
		names = append(names, p.Name)
	}
	config, err := credentials.speaking(names...)
	if err != nil {
		return nil, Hello{}, err
	}
	socket := &socket{Conn: tcp}
	conn := tls.Server(socket, config)
	c := &serverConn{
		frames: frameReader{in: conn}, writer: frameWriter{conn: conn, socket: socket},
		out: newOutbox[Reply](), open: map[Tag]int64{},
	}
	c.answered.L = &c.mu
	if err := tcp.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return nil, Hello{}, err
	}
	if err := conn.Handshake(); err != nil {
		return nil, Hello{}, err
	}
	for _, p := range others {
		if p.Name == conn.ConnectionState().NegotiatedProtocol {
			c.other = p.Serve
			return c, Hello{}, tcp.SetDeadline(time.Time{})
		}
	}
	first, err := c.frames.request()
	if err != nil {
		return nil, Hello{}, err
	}
	defer first.Buffer.Release()
	hello, err := decodeHello(first)
	return c, hello, errors.Join(err, tcp.SetDeadline(time.Time{}))
}

// authorize returns the refusal, if there is one. ctx ends with the connection. Another Protocol decides for itself.
func (c *serverConn) authorize(ctx context.Context, credentials Credentials, hello Hello) *Error {
	cut := func() { _ = c.writer.socket.Close() }
	switch node := PeerOf(c.writer.conn); {
	case node == "" && credentials.Own != nil:
		go credentials.whenSharedEnds(ctx, cut)
	case node != "" && credentials.admit != nil && c.other == nil:
		return credentials.admit(ctx, node, hello, cut)
	}
	return nil
}

// deaf takes the requests that a peer has sent before it hears of its refusal.
type deaf struct{}

func (deaf) Send(r Request) { r.Buffer.Release() }
func (deaf) Close()         {}

func (c *serverConn) serve(session Conn) error {
	defer session.Close()
	defer c.out.close()
	go c.write()
	for {
		r, err := c.frames.request()
		if err == nil {
			err = c.hold(&r)
		}
		if err != nil {
			return err
		}
		session.Send(r)
	}
}

// hold waits until the connection has room for one more request.
func (c *serverConn) hold(r *Request) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for !c.ended && (len(c.open) >= maxUnanswered || c.held >= maxUnansweredBytes) {
		c.answered.Wait()
	}
	if c.ended {
		return net.ErrClosed
	}
	if _, used := c.open[r.Tag]; used || r.Tag == ConnectionTag {
		return errors.New("a request has a tag that is in use")
	}
	cost := int64(len(r.Payload))
	if !r.Op.Changes() {
		cost += min(r.Length, maxReplyPayload)
	}
	c.open[r.Tag] = cost
	c.held += cost
	return nil
}

// Receive queues a reply for the engine.
func (c *serverConn) Receive(r Reply) {
	if !c.out.put(r) {
		r.Data.Release()
	}
}

func (c *serverConn) write() {
	defer c.end()
	for batch := c.out.take(nil); len(batch) > 0; batch = c.out.take(batch) {
		c.letGo(batch)
		last := false
		c.writer.begin()
		for i := range batch {
			c.writer.reply(&batch[i])
			batch[i].Data.Release()
			last = last || batch[i].Tag == ConnectionTag && batch[i].Code != OK
		}
		if c.writer.end() != nil || last {
			return
		}
	}
}

// letGo comes before the replies are sent, as the engine may use a tag again at once.
func (c *serverConn) letGo(batch []Reply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range batch {
		c.held -= c.open[batch[i].Tag]
		delete(c.open, batch[i].Tag)
	}
	c.answered.Signal()
}

// end stops the reader, after a moment in which the engine can read the last reply.
func (c *serverConn) end() {
	_ = c.writer.socket.SetReadDeadline(time.Now().Add(lingerTime))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ended = true
	c.answered.Signal()
}
