package engine

import (
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/internal/policy/defence"
	"github.com/sluice-storage/sluice/internal/policy/latency"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	// renewEvery is how often a volume that waits under a contract looks at its pressure, and renews it.
	renewEvery = scheduler.PressureLife / 5
	// squeezedPart divides the backlog while a replica's backend is squeezed. Writes would
	// only wait there, and take the network and the processors in bursts on their way.
	squeezedPart = 16
	// squeezeMemory is how long a backend counts as squeezed after a reply has said so. It spans
	// the pauses in a floor's pressure, in which a whole backlog would otherwise fill the network.
	squeezeMemory = 700 * time.Millisecond
)

// Latencies are how long the client has waited, without the time that its ceiling has held it back.
// All but Flush are as a latency target counts them: see latency.Scaled.
type Latencies struct{ Read, Write, Flush, ScaledFlush latency.Histogram }

// wait is a client's request, from when it is past the ceiling until it is answered.
type wait struct {
	since, worth time.Duration
	// bytes is, for a flush, what it makes durable.
	bytes  int64
	ticket defence.Ticket
}

// beginWait has a write that waits until it is durable compared with flushes.
func (e *Engine) beginWait(r *block.Request, through bool) wait {
	w, op := wait{since: e.now, bytes: transferred(r)}, defence.Write
	switch r.Op {
	case block.Flush:
		op, w.bytes = defence.Flush, e.pending.unflushedBytes()
	case block.Read:
		op = defence.Read
	}
	if op != defence.Flush {
		w.worth = e.ask(r)
	}
	if through {
		op = defence.Flush
	}
	w.ticket = e.guard.Begin(op, w.bytes)
	return w
}

// endWait follows an answer, which the replica on a link was the last to hold up.
func (e *Engine) endWait(w wait, r *block.Request, last *link) {
	took := e.now - w.since
	scaled := latency.Scaled(took, w.bytes)
	switch r.Op {
	case block.Zero:
		// A latency target is not for discards, whose time depends on what they free.
		e.guard.End(w.ticket, took, block.MaxZero, w.worth)
		return
	case block.Read:
		e.latencies.Read.Add(scaled)
		e.plan.readDone(took, r)
	case block.Write:
		e.latencies.Write.Add(scaled)
		e.plan.writeDone(took, r)
	case block.Flush:
		e.latencies.Flush.Add(took)
		e.latencies.ScaledFlush.Add(scaled)
		e.plan.flushDone(took, w.bytes)
		if last != nil {
			last.heldUp += took
		}
	}
	if late := e.guard.End(w.ticket, took, w.bytes, w.worth); late && last != nil {
		last.peer.late++
	}
}

// dropWait ends the wait for a read that no single replica has answered.
func (e *Engine) dropWait(w wait) {
	e.meter.outstanding -= w.worth
	e.guard.Drop(w.ticket)
}

func (e *Engine) deliver(worth time.Duration) {
	e.meter.deliver(worth)
	e.guard.Deliver(worth)
}

// press takes the volume's pressure to the replicas that its requests do not reach. Their other
// work may be what keeps the network or the processors busy.
func (e *Engine) press() {
	e.guard.Block((e.pending.full || e.inbox.Len() > 0) && e.now >= e.ceiling.next())
	pressing := e.guard.Pressure() != scheduler.Pressure{}
	if !pressing && !e.guard.Waiting() || !e.due(e.renewAt) {
		return
	}
	e.renewAt = e.now + renewEvery
	e.wakeBy(e.renewAt)
	for _, p := range e.peers {
		if l := p.streaming(); pressing && l != nil && e.now-l.pressedAt >= renewEvery {
			e.ping(l)
		}
	}
}

func (l *link) squeezed(now time.Duration) bool { return now < l.squeezedUntil }

// backlogOf is how far a replica may be behind.
func (e *Engine) backlogOf(l *link) int64 {
	if l.squeezed(e.now) && e.guard.Pressure() == (scheduler.Pressure{}) {
		return e.backlog / squeezedPart
	}
	return e.backlog
}

// blameLateness names the replica that has held up the most late requests of late.
func (e *Engine) blameLateness() (cause Cause, backend string) {
	var worst *peer
	for _, p := range e.peers {
		if worst == nil || p.late > worst.late {
			worst = p
		}
	}
	if cause, backend = e.hindrance(); cause == ReplicaAway || worst == nil || worst.late == 0 {
		return cause, backend
	}
	if l := worst.streaming(); l != nil && l.report.Slow {
		return BackendSlow, worst.Backend
	}
	return BackendBusy, worst.Backend
}
