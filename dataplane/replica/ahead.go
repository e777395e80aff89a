package replica

import "github.com/sluice-storage/sluice/dataplane/wire"

const (
	// A flush is foreseen once steadyAfter in a row have each followed the same
	// number of writes, of at most longestCommit.
	steadyAfter   = 3
	longestCommit = 8
)

// A rhythm foresees flushes. A database asks for one as soon as its commit's
// writes are answered, and the disk can make use of that round trip.
type rhythm struct {
	// writes have come since the last flush, and commit came before that.
	writes, commit int
	steady         int
	// ahead is a flush that nobody has asked for, until it ends or a change follows it.
	ahead *call
	// flushed is set if that one has ended well, until a change or a flush follows.
	flushed bool
}

// flushCall is a call's state as a flush.
type flushCall struct {
	// tag is that of the answer. There is none while the flush is unasked.
	tag     wire.Tag
	unasked bool
	// made is set if the flush ahead has done the work.
	made bool
}

// note follows the requests as they leave the queue. It reports whether a flush is likely to be next.
func (r *rhythm) note(op wire.Op) bool {
	switch {
	case op == wire.OpFlush:
		if r.steady++; r.writes != r.commit {
			r.steady = 1
		}
		r.writes, r.commit, r.ahead, r.flushed = 0, r.writes, nil, false
	case op.Changes():
		r.writes, r.ahead, r.flushed = r.writes+1, nil, false
		return op == wire.OpWrite && r.writes == r.commit && r.commit <= longestCommit && r.steady >= steadyAfter
	}
	return false
}

// flushAhead follows a write that has just become active, and so is held like any flush.
func (s *Session) flushAhead() {
	c := s.newCall()
	c.Request, c.first, c.end = wire.Request{Op: wire.OpFlush}, 0, 0
	c.held, c.cancelled, c.flush = true, false, flushCall{unasked: true}
	s.active, s.rhythm.ahead = append(s.active, c), c
}

// adopt makes the flush ahead stand for one that is next in the queue. Both cover the same changes.
func (s *Session) adopt() bool {
	c := s.rhythm.ahead
	if c == nil || s.waiting.At(0).Op != wire.OpFlush {
		return false
	}
	asked := s.waiting.Pop()
	asked.Buffer.Release()
	c.flush.unasked, c.flush.tag = false, asked.Tag
	s.rhythm.note(wire.OpFlush)
	return true
}

// answerFlush says nothing of a flush that nobody has asked for. A store whose
// flush has failed fails the next too.
func (c *call) answerFlush(reply wire.Reply) {
	s := c.session
	s.mu.Lock()
	if s.rhythm.ahead == c {
		s.rhythm.ahead, s.rhythm.flushed = nil, reply.Code == wire.OK
	}
	unasked := c.flush.unasked
	reply.Tag = c.flush.tag
	s.mu.Unlock()
	if unasked {
		reply.Data.Release()
	} else {
		s.answer(reply)
	}
}
