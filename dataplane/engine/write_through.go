package engine

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/fifo"
)

// While the kernel waits for a flush it lets no write through, and reads queue behind those writes. So a
// volume that is read while it commits to slow disks does its waiting in the writes instead. Each is
// acknowledged once it is durable everywhere. A flush then has nothing to wait for but a roll call.

const (
	// slowFlush is the least that flushes must take. Quicker ones cost reads less than this would cost writes.
	slowFlush = 10 * time.Millisecond
	// The client's flushes must come within this many flush times of each other. Its writes wait behind them much of the time anyway.
	commitGap = 4
	// writeThroughLasts is how long such a flush keeps it on, and how recent a read must be.
	writeThroughLasts = time.Second
	// mostWrittenThrough leaves half of the loop device's queue to reads.
	mostWrittenThrough = 64
)

type writeThrough struct {
	until, lastRead, lastFlush time.Duration
	// early is the last change that may be acknowledged before it is durable.
	early position
	// flushes wait for a roll call, and asked counts those.
	flushes fifo.Queue[flush]
	asked   round
}

// weighWriteThrough comes with each of the client's flushes.
func (e *Engine) weighWriteThrough() {
	t := &e.through
	var slowest time.Duration
	for _, p := range e.peers {
		if l := p.streaming(); l != nil {
			slowest = max(slowest, l.flushTime)
		}
	}
	if slowest >= slowFlush && e.now-t.lastFlush <= commitGap*slowest && t.lastRead != 0 && e.now-t.lastRead <= writeThroughLasts {
		t.until = e.now + writeThroughLasts
	}
	t.lastFlush = e.now
}

// writingThrough is false with a bucket, which charges for each flush, and answers a ping without knowing that it has been fenced.
func (e *Engine) writingThrough() bool {
	return e.now < e.through.until && !slices.ContainsFunc(e.peers, func(p *peer) bool { return p.Bucket })
}

// writesThrough decides for a change that is about to join the log. A discard would hold reads up itself.
func (e *Engine) writesThrough(r *block.Request) bool {
	through := r.Op == block.Write && e.writingThrough() && e.pending.entries.Len() < mostWrittenThrough
	if !through {
		e.through.early = e.pending.tail() + 1
	}
	return through
}

// flushByRollCall takes a flush if every change that has been acknowledged is durable already.
func (e *Engine) flushByRollCall(r *block.Request) bool {
	t := &e.through
	if !e.writingThrough() || t.early > e.pending.retired {
		return false
	}
	t.asked++
	t.flushes.Push(flush{request: r, round: t.asked, wait: wait{since: e.now}})
	return true
}

// callRoll pings the replicas. One that has taken a later epoch answers nothing, so a deposed engine completes no flush.
func (e *Engine) callRoll() {
	if e.through.flushes.Len() == 0 {
		return
	}
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && l.called < e.through.asked {
			l.called = e.through.asked
			e.send(l, call{round: l.called}, wire.Request{Op: wire.OpPing})
		}
	}
}
