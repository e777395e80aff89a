package fastpath

import (
	"math"
	"sync"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

const (
	// A flush is predicted once steadyAfter in a row have each followed the same
	// number of writes, of at most longestCommit.
	steadyAfter   = 3
	longestCommit = 8

	// aheadTag is beyond an engine's tags, which count its open requests.
	aheadTag wire.Tag = math.MaxUint32
)

// FlushAhead has the sessions that connect starts flush before they are asked to. A database asks
// as soon as its commit's writes are answered, and the disk can make use of that round trip.
// It is for replicas on disks, whose flushes cost no money.
func FlushAhead(connect wire.Connect) wire.Connect {
	return func(hello wire.Hello, receiver wire.Receiver) wire.Conn {
		f := &flusher{receiver: receiver}
		f.Conn = connect(hello, f)
		return f
	}
}

type flusher struct {
	wire.Conn
	receiver wire.Receiver

	// mu is held across Send, so the session sees the requests in the order that is noted here.
	mu sync.Mutex
	// writes have come since the last flush, and commit before each of the last steady flushes.
	writes, commit, steady int
	// underWay is set until the flush ahead is answered. There is one at a time.
	underWay bool
	// covers is set while the flush ahead has not failed, and no change or flush has followed it.
	covers bool
	// asked is the engine's flush for which the flush ahead stands, or ConnectionTag.
	asked wire.Tag
}

func (f *flusher) Send(r wire.Request) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case r.Op == wire.OpFlush:
		f.flush(r)
	case r.Op.Changes():
		f.change(r)
	default:
		f.Conn.Send(r)
	}
}

func (f *flusher) change(r wire.Request) {
	f.Conn.Send(r)
	f.writes++
	f.covers = r.Op == wire.OpWrite && f.writes == f.commit && f.commit <= longestCommit && f.steady >= steadyAfter && !f.underWay
	if f.covers {
		f.underWay = true
		f.Conn.Send(wire.Request{Op: wire.OpFlush, Tag: aheadTag, Pressure: r.Pressure})
	}
}

func (f *flusher) flush(r wire.Request) {
	if f.steady++; f.writes != f.commit {
		f.steady = 1
	}
	r.Covered = f.covers && r.Flags&wire.Probe == 0
	f.writes, f.commit, f.covers = 0, f.writes, false
	if r.Covered && f.underWay {
		f.asked = r.Tag
		r.Buffer.Release()
		return
	}
	// Even one that is covered goes to the session, so a deposed engine completes none.
	f.Conn.Send(r)
}

// Receive says nothing of a flush that nobody has asked for. A store whose flush has failed fails the next too.
func (f *flusher) Receive(r wire.Reply) {
	if r.Tag == aheadTag {
		if r.Tag = f.aheadEnded(r.Code); r.Tag == wire.ConnectionTag {
			r.Data.Release()
			return
		}
	}
	f.receiver.Receive(r)
}

func (f *flusher) aheadEnded(code wire.Code) (asked wire.Tag) {
	f.mu.Lock()
	defer f.mu.Unlock()
	asked = f.asked
	f.asked, f.underWay, f.covers = wire.ConnectionTag, false, f.covers && code == wire.OK
	return asked
}
