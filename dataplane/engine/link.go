package engine

import (
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/fifo"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// link is one connection to a replica. It is dialled, then greeted, and then
// streams. Any doubt about a replica closes its link.
type link struct {
	engine *Engine
	peer   *peer
	conn   wire.Conn

	// greetedAt is when the replica took the epoch, or zero.
	greetedAt time.Duration
	streaming bool
	// confirmedAt is when it last answered a flush that asked whether it still works.
	confirmedAt time.Duration
	confirming  bool
	// remembers is the set that it has stored, or nil if it can store none. reminding is set while
	// it is being sent another, and current while it has the lineage that the engine has.
	remembers          *lineage.Set
	reminding, current bool
	// generations are those that the replica will have once it has run all it was sent.
	generations []geometry.Generation
	// todo is where a replica that is not bound may still differ.
	todo bitset
	// compared is the position at which it was last found equal somewhere. Writes
	// not yet flushed may be all that hides older data, so it joins only after them.
	compared position

	// applied is the position up to which it has made every change, and applying
	// says for each later one whether it has.
	applied  position
	applying fifo.Queue[bool]
	// durable and round are those of its last flush.
	durable  position
	round    round
	flushing bool
	// flushTime is what its flushes have taken of late.
	flushTime time.Duration
	// called is the last roll call that it has been sent, and present the last that it has answered.
	called, present round
	// refused is set once a member has passed over a change. Nothing it says
	// counts after that, and it is dropped or sent the log again.
	refused *refusal

	// heldUp is how long the flushes took, in this tick, that it was the last to answer.
	heldUp time.Duration
	// calls is indexed by tag. The first belongs to the hello.
	calls []call
	free  []wire.Tag
	reads int
	// readTime is the recent time for one read, without the wait behind others.
	readTime time.Duration

	// heard is the last reply, or the start of the wait for one. progressed is
	// the same for I/O alone.
	heard, progressed time.Duration
	// savingUntil is how long its work for a snapshot point excuses its lag.
	savingUntil time.Duration
	// stalled is set while I/O has long gone unanswered.
	stalled bool
	pinging bool
	report  wire.Report
	// pressedAt is when it was last sent a pressure.
	pressedAt, squeezedUntil time.Duration
}

type refusal struct {
	at    time.Duration
	tail  position
	cause *wire.Error
}

// call is a request that awaits its reply.
type call struct {
	op   wire.Op
	sent time.Duration

	pos   position
	round round
	// read is nil for a probe.
	read     *read
	length   int64
	region   int64
	depth    int
	part     *part
	point    *pointState
	confirms bool
	set      *lineage.Set
}

// trusted reports whether a replica's word counts for reads and acknowledgements.
func (l *link) trusted() bool { return l.peer.member && l.peer.proposed && l.refused == nil }

func (l *link) outstanding() int { return len(l.calls) - 1 - len(l.free) }

func (l *link) hasApplied(pos position) bool {
	return pos <= l.applied || *l.applying.At(int(pos - l.applied - 1))
}

func (l *link) markApplied(pos position) {
	*l.applying.At(int(pos - l.applied - 1)) = true
	l.advance()
}

func (l *link) advance() {
	for l.applying.Len() > 0 && *l.applying.At(0) {
		l.applying.Pop()
		l.applied++
	}
}

func (e *Engine) send(l *link, c call, r wire.Request) wire.Tag {
	if l.outstanding() == 0 && l.greetedAt != 0 {
		l.heard = e.now
	}
	c.op, c.sent = r.Op, e.now
	if n := len(l.free); n > 0 {
		r.Tag, l.free = l.free[n-1], l.free[:n-1]
		l.calls[r.Tag] = c
	} else {
		r.Tag, l.calls = wire.Tag(len(l.calls)), append(l.calls, c)
	}
	if r.Op.Changes() {
		e.mirror(l, &r)
	}
	switch r.Op {
	case wire.OpRead, wire.OpDigest, wire.OpInspect:
		l.peer.reads++
	case wire.OpWrite, wire.OpZero:
		l.peer.writes++
	}
	if r.Pressure = e.guard.Pressure(); r.Pressure != (scheduler.Pressure{}) {
		l.pressedAt = e.now
	}
	l.conn.Send(r)
	return r.Tag
}

// Receive takes a reply. A read or a write is answered outside the engine's lock,
// since that takes a system call, which is longer than all the rest.
func (l *link) Receive(reply wire.Reply) {
	if r := l.engine.receive(l, &reply); r != nil {
		defer l.engine.contain()
		r.Owner.Done(r, reply.Data, nil)
	} else {
		reply.Data.Release()
	}
}

func (e *Engine) receive(l *link, reply *wire.Reply) (answered *block.Request) {
	e.enter()
	defer e.leave()
	if l.peer.link != l {
		return nil
	}
	if l.heard = e.now; reply.Squeezed {
		l.squeezedUntil = e.now + squeezeMemory
	}
	switch reply.Tag {
	case wire.ConnectionTag:
		e.greeted(l, *reply)
		return nil
	case wire.NoticeTag:
		return nil
	}
	if int(reply.Tag) >= len(l.calls) || l.calls[reply.Tag].op == 0 {
		e.linkFailed(l, protocolError("a reply answers no request"))
		return nil
	}
	c := l.calls[reply.Tag]
	l.calls[reply.Tag], l.free = call{}, append(l.free, reply.Tag)
	if c.isIO() {
		l.progressed = e.now
		e.setStalled(l, false)
	}
	switch {
	case c.op == wire.OpRead:
		return e.readAnswered(l, c, *reply)
	case c.point != nil:
		e.pointAnswered(c.point, l, *reply)
	case c.part == nil && (c.op == wire.OpWrite || c.op == wire.OpZero):
		return e.writeAnswered(l, c.pos, *reply)
	case c.op == wire.OpSeal && reply.Code == wire.NoSpace:
		e.sealRefused(l, c.region)
	case reply.Code != wire.OK:
		if p := l.peer; c.part != nil && p.bound && p.unfitSince == 0 {
			p.unfitSince, p.unfitExtent, p.unfitReason = e.now, c.part.job.extent, reply.Err().Message
		}
		e.linkFailed(l, reply.Err())
	case c.set != nil:
		l.remembers, l.reminding, e.needsReview = c.set, false, true
	case c.confirms:
		l.confirming, l.confirmedAt, e.needsReview = false, e.now, true
	case c.part != nil:
		e.jobAnswered(c.part, c.op, reply)
	case c.op == wire.OpFlush:
		e.flushAnswered(l, c)
	case c.op == wire.OpPing && c.round != 0:
		l.present = max(l.present, c.round)
	case c.op == wire.OpPing || c.op == wire.OpShare:
		l.pinging, l.report = l.pinging && c.op != wire.OpPing, wire.DecodeReport(reply.Bytes())
		if l.report.Saving {
			l.progressed, l.savingUntil = e.now, e.now+lagLimit
		}
	case c.op == wire.OpSeal:
		e.needsReview = e.needsReview || e.regions.finishing
	}
	return nil
}

func (c *call) isIO() bool {
	return c.op != 0 && c.op != wire.OpPing && c.op != wire.OpPermit && c.op != wire.OpShare && c.op != wire.OpCancel
}

func protocolError(message string) *wire.Error {
	return &wire.Error{Code: wire.Failed, Message: "the replica breaks the protocol: " + message}
}

func (e *Engine) greeted(l *link, reply wire.Reply) {
	if reply.Code == wire.Behind {
		e.refusedAsBehind(l, reply.Bytes())
		return
	}
	if reply.Code != wire.OK {
		e.linkFailed(l, reply.Err())
		return
	}
	p := l.peer
	welcome, err := wire.DecodeWelcome(reply.Bytes())
	switch {
	case err != nil:
		e.linkFailed(l, protocolError(err.Error()))
	case l.greetedAt != 0:
		e.linkFailed(l, protocolError("a second welcome"))
	case p.bound && welcome.ID != p.id:
		e.linkFailed(l, &wire.Error{Code: wire.Lost, Message: "the replica's image has been replaced by another"})
	case welcome.Size != e.size:
		// The volume may have grown, and this engine be about to hear of it.
		e.linkFailed(l, &wire.Error{Code: wire.Failed, Message: fmt.Sprintf("the replica has %d bytes and the volume %d", welcome.Size, e.size)})
	case welcome.Region != e.geometry.Region:
		e.linkFailed(l, &wire.Error{Code: wire.Lost, Message: fmt.Sprintf("the replica has regions of %d bytes, and the volume of %d", welcome.Region, e.geometry.Region)})
	default:
		p.id, p.lost, p.redial = welcome.ID, false, 0
		l.greetedAt, l.generations = e.now, welcome.Generations
		e.hear(l, welcome.Set)
		e.sendShare(l)
		e.needsReview = true
	}
}

func (e *Engine) sendShare(l *link) {
	e.send(l, call{}, wire.Request{Op: wire.OpShare, Payload: l.peer.Share.Encode()})
}

// startLinks brings greeted replicas into the stream, members first. Each has stored the
// set by then, so one that is half overwritten never takes itself for a member.
func (e *Engine) startLinks() {
	if !e.opened {
		return
	}
	for _, p := range e.peers {
		if l := p.greeted(); l != nil && p.bound && !l.streaming && l.current {
			e.compareGenerations()
			l.streaming, e.changed = true, true
			if e.pending.entries.Len() == 0 {
				p.proven()
			}
			e.replay(l)
		}
	}
	if !e.allStreaming() || e.pending.holdsVoided() {
		return
	}
	for _, p := range e.peers {
		if l := p.greeted(); l != nil && !l.streaming && l.current {
			e.planResync(l)
			l.applied, l.durable, l.round = e.pending.tail(), e.pending.tail(), e.pending.round
			l.streaming, e.changed, e.needsReview = true, true, true
			e.log.Info("a replica is catching up", "backend", p.Backend, "bytesToCheck", l.todo.count*e.geometry.Extent)
		}
	}
}

// allStreaming reports whether every bound replica follows the stream.
func (e *Engine) allStreaming() bool {
	for _, p := range e.peers {
		if l := p.streaming(); p.bound && (l == nil || l.refused != nil) {
			return false
		}
	}
	return e.failure == nil
}

// closeLink drops a link, and tells why.
func (e *Engine) closeLink(l *link, reason string) {
	p := l.peer
	if p.link != l {
		return
	}
	if l.streaming || p.reason == "" {
		e.changed = true
		if e.failure == nil {
			e.log.Warn("lost touch with a replica", "backend", p.Backend, "reason", reason)
		}
	}
	p.reason = reason
	e.dropLink(l, reason)
}

// dropLink leaves a link's changes in the log, and has its reads tried again.
func (e *Engine) dropLink(l *link, reason string) {
	p := l.peer
	l.conn.Close()
	p.link, e.needsReview = nil, true
	if p.awaySince == 0 {
		p.awaySince = e.now
	}
	for _, c := range l.calls {
		if c.op == wire.OpRead {
			e.plan.observe(p, e.now-c.sent, c.length, false)
		}
		if c.point != nil {
			e.pointMissed(c.point, l, reason)
		}
		if c.read != nil {
			c.read.dropCopy(l)
			e.carryOn(c.read, p)
		}
	}
	e.abortJobs(l)
}
