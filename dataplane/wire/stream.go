package wire

import (
	"crypto/tls"
	"net"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/buffer"
)

const (
	// recordSize is the most that one TLS record carries.
	recordSize = 16 << 10
	corkSize   = 256 << 10
)

// socket lies under TLS, which would otherwise make a system call for each record that it writes.
type socket struct {
	net.Conn

	// mu is needed because TLS may write an alert while it reads.
	mu     sync.Mutex
	corked *buffer.Buffer
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.corked == nil {
		return s.Conn.Write(p)
	}
	if len(s.corked.Bytes)+len(p) > corkSize {
		if _, err := s.Conn.Write(s.corked.Bytes); err != nil {
			return 0, err
		}
		s.corked.Bytes = s.corked.Bytes[:0]
	}
	s.corked.Bytes = append(s.corked.Bytes, p...)
	return len(p), nil
}

func (s *socket) cork() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.corked = buffer.Get(corkSize)
	s.corked.Bytes = s.corked.Bytes[:0]
}

func (s *socket) uncork() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.Conn.Write(s.corked.Bytes)
	s.corked.Release()
	s.corked = nil
	return err
}

// frameWriter sends a batch of frames in as few records and system calls as it
// can. It holds no buffer between batches, so an idle connection is cheap.
type frameWriter struct {
	conn   *tls.Conn
	socket *socket
	header [requestHeaderSize]byte
	record *buffer.Buffer
	err    error
}

func (w *frameWriter) begin() {
	w.socket.cork()
	w.record = buffer.Get(recordSize)
	w.record.Bytes = w.record.Bytes[:0]
}

func (w *frameWriter) request(r *Request) {
	w.write(appendRequestHeader(w.header[:0], r))
	w.write(r.Payload)
}

func (w *frameWriter) reply(r *Reply) {
	w.write(appendReplyHeader(w.header[:0], r))
	w.write(r.Bytes())
}

func (w *frameWriter) write(p []byte) {
	for len(p) > 0 {
		held := len(w.record.Bytes)
		if held == 0 && len(p) >= recordSize {
			whole := len(p) - len(p)%recordSize
			w.encrypt(p[:whole])
			p = p[whole:]
			continue
		}
		n := min(len(p), recordSize-held)
		w.record.Bytes, p = append(w.record.Bytes, p[:n]...), p[n:]
		if held+n == recordSize {
			w.encrypt(w.record.Bytes)
			w.record.Bytes = w.record.Bytes[:0]
		}
	}
}

func (w *frameWriter) encrypt(p []byte) {
	if w.err == nil && len(p) > 0 {
		_, w.err = w.conn.Write(p)
	}
}

func (w *frameWriter) end() error {
	w.encrypt(w.record.Bytes)
	w.record.Release()
	if err := w.socket.uncork(); w.err == nil {
		w.err = err
	}
	return w.err
}
