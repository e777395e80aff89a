package engine

import (
	"errors"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/fifo"
)

// position counts the changes in the stream, from one.
type position uint64

// pendingLog is the engine's index of the changes that the frontend keeps for it.
type pendingLog struct {
	entries fifo.Queue[entry]
	// retired is the position just before the first entry.
	retired position
	// delivered is the last change that has counted towards the floor.
	delivered position
	// voided is the last change that was failed for lack of space.
	voided  position
	noSpace noSpace
	// bytes is the total of all writes so far.
	bytes int64

	flushes fifo.Queue[flush]
	round   round
	// covered is the last position that a round has been started for.
	covered position
	// draining asks for another round once the last has ended.
	draining bool
	// full is set while the frontend waits for a change to retire.
	full bool
	// flushedLast is the link that was the last to answer a flush.
	flushedLast *link

	// quickest was the first to make the last change.
	quickest *link
}

// smallWrite is the longest that is worth holding back, to travel with others.
const smallWrite = 64 << 10

type entry struct {
	// request is nil once the change has been failed.
	request        *block.Request
	offset, length int64
	// before is the log's total of bytes when the change came.
	before int64
	wait
	// done is set once Done has been called, and promised if the change may have
	// been acknowledged, by this engine or the one before.
	done, promised bool
	// through is set if it is acknowledged only once it is durable.
	through bool
	panics  uint8
}

func (p *pendingLog) tail() position { return p.retired + position(p.entries.Len()) }

func (p *pendingLog) at(pos position) *entry { return p.entries.At(int(pos - p.retired - 1)) }

// holdsVoided reports whether a failed change is still in the log, and so perhaps not durable.
func (p *pendingLog) holdsVoided() bool { return p.voided > p.retired }

// shrinkIfEmpty keeps an idle volume from holding the memory of its busiest moment.
func (p *pendingLog) shrinkIfEmpty() {
	if p.entries.Len() == 0 {
		p.entries = fifo.Queue[entry]{}
	}
}

func (p *pendingLog) unflushedBytes() int64 {
	if p.entries.Len() == 0 {
		return 0
	}
	return p.bytes - p.entries.At(0).before
}

func (e *Engine) write(r *block.Request) {
	through := e.writesThrough(r)
	e.pending.entries.Push(entry{
		request: r, offset: r.Offset, length: r.Length, before: e.pending.bytes, wait: e.beginWait(r, through), promised: r.Answered, through: through,
	})
	e.pending.bytes += transferred(r)
	pos := e.pending.tail()
	e.regions.noteWrite(e, pos, r)
	e.repair.noteWrite(r)
	for _, p := range e.peers {
		if l := p.streaming(); l != nil {
			e.sendEntry(l, pos)
		}
	}
	if through {
		e.pending.startRound()
	}
}

// backedUp reports whether some replica has all the changes that it may be behind by.
func (e *Engine) backedUp() bool {
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && l.applying.Len() > 0 &&
			max(int64(l.applying.Len())*blockSize, e.pending.bytes-e.pending.at(l.applied+1).before) >= e.backlogOf(l) {
			return true
		}
	}
	return false
}

func (e *Engine) sendEntry(l *link, pos position) {
	r := e.pending.at(pos).request
	l.applying.Push(r == nil)
	switch {
	case r == nil:
		l.advance()
	case r.Op == block.Zero:
		e.send(l, call{pos: pos}, wire.Request{Op: wire.OpZero, Offset: r.Offset, Length: r.Length})
	default:
		write := wire.Request{Op: wire.OpWrite, Offset: r.Offset, Length: r.Length, Payload: r.Data}
		if e.unawaited(l, r) {
			write.Flags = wire.Unawaited
		}
		e.send(l, call{pos: pos}, write)
	}
}

// unawaited reports whether nobody is likely to wait for a replica's answer to a
// write, since another will have it first.
func (e *Engine) unawaited(l *link, r *block.Request) bool {
	first := e.pending.quickest
	return first != nil && first != l && first.peer.readable() == first && r.Length <= smallWrite && e.plan.tracker == nil
}

// replay sends the log to a bound replica, which may have lost any of it.
func (e *Engine) replay(l *link) {
	// Sending a change again mends a torn checksum only where it covers the whole block.
	for pos := e.pending.retired + 1; pos <= e.pending.tail(); pos++ {
		if en := e.pending.at(pos); !geometry.Whole(en.offset, en.length) {
			e.suspect(en.offset, 1)
			e.suspect(en.offset+en.length-1, 1)
		}
	}
	if !e.saveSuspicion() {
		return
	}
	l.applied, l.durable = e.pending.retired, e.pending.retired
	for pos := e.pending.retired + 1; pos <= e.pending.tail(); pos++ {
		e.sendEntry(l, pos)
	}
	// The link starts at round zero, so it flushes at once for any round so far.
	e.pending.draining = true
}

// writeAnswered returns the request that the reply acknowledges, if any.
func (e *Engine) writeAnswered(l *link, pos position, reply wire.Reply) *block.Request {
	switch reply.Code {
	case wire.OK:
		l.markApplied(pos)
		if en := e.pending.at(pos); l.trusted() && !en.done && !en.through {
			e.pending.quickest = l
			return e.acknowledgeWrite(en)
		}
	case wire.NoSpace, wire.Panicked:
		e.writeRefused(l, pos, reply.Err())
	default:
		e.linkFailed(l, reply.Err())
	}
	return nil
}

// acknowledgeWrite has the caller answer a change that a member has made. It stays in the log until it is durable on all.
func (e *Engine) acknowledgeWrite(en *entry) *block.Request {
	en.done, en.promised = true, true
	e.endWait(en.wait, en.request, e.pending.quickest)
	e.totals.Writes++
	e.totals.WrittenBytes += transferred(en.request)
	return en.request
}

// writeRefused handles a change that a working replica cannot make. While there
// are other members the set must shrink first, as they may have made it.
func (e *Engine) writeRefused(l *link, pos position, cause *wire.Error) {
	if !l.peer.bound {
		e.linkFailed(l, cause)
		return
	}
	if l.refused != nil {
		return
	}
	e.noteNoSpace(l.peer, cause)
	en, last := e.pending.at(pos), e.isLast(l.peer)
	final := cause.Code == wire.NoSpace
	if cause.Code == wire.Panicked && last {
		en.panics++
		final = en.panics > 1
	}
	switch {
	case last && final && !en.promised:
		e.void(l, pos, cause)
	case last && final && cause.Code == wire.Panicked:
		e.end(Failed, "an acknowledged write cannot be stored: "+cause.Message)
	default:
		e.log.Warn("a member refused a write", "backend", l.peer.Backend, "error", cause)
		l.refused = &refusal{at: e.now, tail: e.pending.tail(), cause: cause}
		e.abortJobs(l)
		e.needsReview, e.changed = true, true
	}
}

// void fails a change on the last member. The change may have been made in
// part, so its blocks may be torn, and no other replica can follow the stream
// until the log before it has gone.
func (e *Engine) void(l *link, pos position, cause *wire.Error) {
	for _, p := range e.peers {
		if p.link != nil && p.link != l {
			e.closeLink(p.link, "the last member refused a write")
		}
	}
	e.abortJobs(l)
	en := e.pending.at(pos)
	e.suspect(en.offset, en.length)
	if !e.saveSuspicion() {
		return
	}
	var err error = cause
	if cause.Code == wire.NoSpace {
		err = errors.Join(block.ErrNoSpace, cause)
	}
	r := en.request
	en.request, en.done = nil, true
	e.guard.Drop(en.ticket)
	e.pending.voided = max(e.pending.voided, pos)
	l.markApplied(pos)
	refuse(r, err)
}

func (e *Engine) dropLog(err error) {
	p := &e.pending
	for p.entries.Len() > 0 {
		p.retired++
		if en := p.entries.Pop(); !en.done {
			refuse(en.request, err)
		} else if en.request != nil {
			en.request.Owner.Retire(en.request)
		}
	}
	for p.flushes.Len() > 0 {
		refuse(p.flushes.Pop().request, err)
	}
	for e.through.flushes.Len() > 0 {
		refuse(e.through.flushes.Pop().request, err)
	}
}

// noSpaceLingers is how long a write that found no space stays in the status. A later one
// that succeeds shows nothing, since it may have needed none.
const noSpaceLingers = 30 * time.Second

// noSpace is the latest change for which the last member had no room.
type noSpace struct {
	backend string
	at      time.Duration
}

// backendAt is that member's backend, or is empty if it was long ago.
func (n noSpace) backendAt(now time.Duration) string {
	if now-n.at >= noSpaceLingers {
		return ""
	}
	return n.backend
}

func (e *Engine) noteNoSpace(p *peer, cause *wire.Error) {
	if cause.Code == wire.NoSpace && e.isLast(p) {
		e.changed = e.changed || e.pending.noSpace.backendAt(e.now) != p.Backend
		e.pending.noSpace = noSpace{p.Backend, e.now}
	}
}
