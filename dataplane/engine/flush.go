package engine

import (
	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/fifo"
)

// The way of a flush:
//
//  1. flush queues the client's request, and starts a round.
//  2. requestFlushes sends wire.OpFlush to each replica, which syncs its store.
//  3. flushAnswered notes how far that replica is durable.
//  4. retire finds how far all are, and acknowledgeFlushes answers the client.
//
// Step 4 stands still while a member is away, until members.go has had its
// leaving recorded.

// round counts the times that all replicas were asked to flush.
type round uint64

type flush struct {
	request *block.Request
	round   round
	wait
}

func (p *pendingLog) startRound() {
	p.round++
	p.covered = p.tail()
}

// flush always goes to the replicas, even with nothing to write, so that a
// deposed engine completes none.
func (e *Engine) flush(r *block.Request) {
	if e.weighWriteThrough(); e.flushByRollCall(r) {
		return
	}
	e.pending.startRound()
	e.pending.flushes.Push(flush{request: r, round: e.pending.round, wait: e.beginWait(r, false)})
}

// Drain starts making the log durable.
func (e *Engine) Drain(full bool) {
	e.enter()
	defer e.leave()
	e.pending.draining, e.pending.full = true, full && e.pending.entries.Len() > 0
}

func (e *Engine) drainOld() {
	if p := &e.pending; p.entries.Len() > 0 && e.now-p.entries.At(0).since >= maxLogAge {
		p.draining = true
	}
}

// requestFlushes keeps one flush at a time on each replica, for all that wait.
func (e *Engine) requestFlushes() {
	if p := &e.pending; p.draining && p.retired >= p.covered {
		if p.entries.Len() > 0 {
			p.startRound()
		}
		// What the ceiling holds back takes room in the frontend's log too.
		p.draining = e.inbox.Len() > 0
	}
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && !l.flushing && l.refused == nil && l.round < e.pending.round {
			l.flushing = true
			e.send(l, call{pos: e.pending.tail(), round: e.pending.round}, wire.Request{Op: wire.OpFlush})
		}
	}
}

func (e *Engine) flushAnswered(l *link, c call) {
	l.flushing, l.flushTime = false, l.flushTime+(e.now-c.sent-l.flushTime)/4
	if l.refused == nil {
		l.durable, l.round, e.pending.flushedLast = c.pos, c.round, l
		l.peer.proven()
		e.needsReview = e.needsReview || !l.peer.bound && l.todo.empty()
	}
}

// retire lets go of what is durable everywhere, and only then answers flushes:
// a flushed write that was run again could land on a later flushed one.
//
// A member counts only once it has stored the set, since nothing else would tell it from one that has left.
// Replicas that are catching up count too, so that one can be proposed at any moment.
func (e *Engine) retire() {
	p := &e.pending
	applied, durable, round, present := p.tail(), p.tail(), p.round, e.through.asked
	for _, peer := range e.peers {
		if l := peer.streaming(); l != nil && (l.current || !peer.bound) {
			applied, durable, round, present = min(applied, l.applied), min(durable, l.durable), min(round, l.round), min(present, l.present)
		} else if peer.bound {
			return
		}
	}
	// A write is delivered once every replica has it: the log only hides a slow one for a moment.
	for p.delivered < max(applied, durable) {
		p.delivered++
		e.deliver(p.at(p.delivered).worth)
	}
	doubted := p.holdsVoided()
	for p.retired < durable {
		if en := p.entries.At(0); !en.done {
			en.request.Owner.Done(e.acknowledgeWrite(en), nil, nil)
		}
		p.retired, p.full = p.retired+1, false
		if r := p.entries.Pop().request; r != nil {
			r.Owner.Retire(r)
		}
		e.needsReview = e.needsReview || p.retired == p.voided || e.regions.finishing && p.entries.Len() == 0
	}
	e.acknowledgeFlushes(&p.flushes, round)
	e.acknowledgeFlushes(&e.through.flushes, present)
	if p.draining && p.retired >= p.covered {
		e.requestFlushes()
	}
	if doubted && !p.holdsVoided() {
		e.saveSuspicion()
	}
}

// acknowledgeFlushes is the only place where a writer's flush succeeds. Every
// replica that is or may be in the in-sync set has finished the round, or answered the roll call.
func (e *Engine) acknowledgeFlushes(flushes *fifo.Queue[flush], finished round) {
	for flushes.Len() > 0 && flushes.At(0).round <= finished {
		f := flushes.Pop()
		e.endWait(f.wait, f.request, e.pending.flushedLast)
		e.totals.Flushes++
		f.request.Owner.Done(f.request, nil, nil)
	}
}
