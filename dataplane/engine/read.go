package engine

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

const (
	// remoteCost keeps reads off the network unless the local replica is clearly slower.
	remoteCost = 2 * time.Millisecond
	// remoteByteCost is a byte's time on a gigabit link.
	remoteByteCost = 8 * time.Nanosecond
	// bucketCost does the same for a bucket, whose every read is slow and is paid for.
	bucketCost = 100 * time.Millisecond
	// behindCost ranks a replica that must first catch up after all that need not.
	behindCost = time.Minute
	// maxLookBack bounds how much of the log a read is compared with.
	maxLookBack = 64
	// maxBadReads ends a read whose blocks go bad as fast as they are repaired.
	maxBadReads = 8
)

// read is a client's read. Several replicas may be asked for it at once. Each
// answers into a buffer of its own, so one that loses can touch nothing.
type read struct {
	// request is nil once it has been answered.
	request *block.Request
	wait
	// copies are the calls for it that are unanswered.
	copies []readCopy
	// avoid is the replica that failed it last.
	avoid            *peer
	badReads, panics uint8
	hedge            hedge
	damage           damage
}

type readCopy struct {
	link *link
	tag  wire.Tag
}

func (e *Engine) read(request *block.Request) {
	var r *read
	if n := len(e.spareReads); n > 0 {
		r, e.spareReads = e.spareReads[n-1], e.spareReads[:n-1]
	} else {
		r = new(read)
	}
	*r = read{request: request, wait: e.beginWait(request, false), copies: r.copies}
	e.through.lastRead = e.now
	if !e.sendRead(r) {
		e.blocked, e.needsReview = append(e.blocked, r), true
	}
}

// sendRead follows the read plan, or else asks the member that should answer
// first. Any member is right, since each has been sent the whole log and keeps its order.
func (e *Engine) sendRead(r *read) bool {
	if e.repair.needed(e.extentsOf(r.request.Offset, r.request.Length)) {
		return false
	}
	if r.avoid == nil && e.followPlan(r) {
		return true
	}
	var best *link
	var bestCost time.Duration
	for _, p := range e.peers {
		if l := p.readable(); l != nil && !slices.Contains(r.damage.at, p) {
			if cost := e.readCost(l, r); best == nil || cost < bestCost {
				best, bestCost = l, cost
			}
		}
	}
	if best != nil {
		e.sendCopy(best, r)
	}
	return best != nil
}

func (e *Engine) sendCopy(l *link, r *read) {
	l.reads++
	l.peer.lastRead = r.request.Offset
	tag := e.send(l, call{read: r, depth: l.reads, length: r.request.Length},
		wire.Request{Op: wire.OpRead, Offset: r.request.Offset, Length: r.request.Length})
	r.copies = append(r.copies, readCopy{l, tag})
}

func (e *Engine) readCost(l *link, r *read) time.Duration {
	cost := l.readTime * time.Duration(1+l.reads+l.applying.Len())
	if !l.peer.Local {
		cost += remoteCost + time.Duration(r.request.Length)*remoteByteCost
	}
	if l.peer.Bucket {
		cost += bucketCost
	}
	if e.reader {
		cost = e.readerCost(l, cost)
	}
	if l.peer == r.avoid {
		cost += 2 * behindCost
	}
	if e.behind(l, r.request) {
		cost += behindCost
	}
	return cost
}

// behind consults the log: it reports whether a replica has yet to make a
// change that a read would have to wait for.
func (e *Engine) behind(l *link, r *block.Request) bool {
	if l.applying.Len() > maxLookBack {
		return true
	}
	for i := range l.applying.Len() {
		en := e.pending.at(l.applied + 1 + position(i))
		if !*l.applying.At(i) && en.offset < r.Offset+r.Length && r.Offset < en.offset+en.length {
			return true
		}
	}
	return false
}

// readAnswered returns the request that the reply is the result of, if any.
func (e *Engine) readAnswered(l *link, c call, reply wire.Reply) (answered *block.Request) {
	r := c.read
	sound := reply.Code == wire.OK && int64(len(reply.Bytes())) == c.length
	e.plan.observe(l.peer, e.now-c.sent, c.length, sound)
	if sound || reply.Code == wire.BadBlock {
		l.peer.doubted = false
	}
	if r == nil {
		return nil
	}
	l.reads--
	if reply.Code != wire.Cancelled {
		l.readTime += (max(e.now-c.sent-reply.Excused, 0)/time.Duration(c.depth) - l.readTime) / 8
	}
	r.dropCopy(l)
	switch {
	case r.request == nil:
	case l.refused != nil:
		// The replica may have passed over a write that the read follows.
	case sound:
		e.endWait(r.wait, r.request, l)
		e.deliver(r.worth)
		e.totals.Reads++
		e.totals.ReadBytes += c.length
		if e.reader {
			e.readSound(r.request)
		}
		answered = e.endRead(r)
	case reply.Code == wire.BadBlock && e.reader:
		e.readDamaged(l.peer, r)
	case reply.Code == wire.BadBlock:
		e.repair.sick.addRange(e.extentsOf(r.request.Offset, r.request.Length))
		if r.badReads++; r.badReads == maxBadReads {
			e.failRead(r, reply.Err())
		}
		e.needsReview = true
	case reply.Code == wire.Panicked:
		e.log.Error("a read panicked", "backend", l.peer.Backend, "error", reply.Err())
		if r.panics++; r.panics == 2 {
			e.failRead(r, reply.Err())
		}
	default:
		defer e.linkFailed(l, reply.Err())
	}
	e.carryOn(r, l.peer)
	return answered
}

func (r *read) dropCopy(l *link) {
	r.copies = slices.DeleteFunc(r.copies, func(c readCopy) bool { return c.link == l })
}

// carryOn follows the end of one of a read's copies.
func (e *Engine) carryOn(r *read, from *peer) {
	switch {
	case len(r.copies) > 0:
	case r.request == nil:
		e.spareReads = append(e.spareReads, r)
	default:
		e.plan.forget(r)
		r.avoid, e.blocked, e.needsReview = from, append(e.blocked, r), true
	}
}

// endRead cancels the copies that have lost, and gives up the request.
func (e *Engine) endRead(r *read) *block.Request {
	request := r.request
	r.request = nil
	e.plan.forget(r)
	for _, c := range r.copies {
		if c.link.peer.link == c.link {
			e.send(c.link, call{}, wire.Request{Op: wire.OpCancel, Generation: geometry.Generation(c.tag)})
		}
	}
	return request
}

func (e *Engine) unblockReads() { e.blocked = slices.DeleteFunc(e.blocked, e.sendRead) }

var errLost = errors.New("no replica has a good copy")

// failLostReads fails the waiting reads that touch a lost block of an extent.
func (e *Engine) failLostReads(first, end int64) {
	e.blocked = slices.DeleteFunc(e.blocked, func(r *read) bool {
		from, to := geometry.Span(r.request.Offset, r.request.Length, geometry.BlockSize)
		for b := max(from, first); b < min(to, end); b++ {
			if e.repair.lost[b] {
				e.failRead(r, fmt.Errorf("%w of the block at %d", errLost, b*geometry.BlockSize))
				return true
			}
		}
		return false
	})
}

func (e *Engine) failRead(r *read, err error) {
	e.dropWait(r.wait)
	refuse(e.endRead(r), err)
}
