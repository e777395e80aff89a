// Package engine replicates one volume's I/O for one epoch.
//
// It is a state machine under one lock. It starts no goroutine and reads no
// clock, so a simulation can run it and replay any failure.
//
// Every change goes to every connected replica at once and in one order, the
// stream. The pending log is the stream's tail: what is not yet durable
// everywhere. All rests on one invariant. Outside the suspect extents, each bound
// replica (one that is or may be in the recorded set) holds the volume's
// contents once the log has been run on it. So a replica that reconnects is sent
// the log and nothing else, and the log moves on only when every bound replica
// has flushed or the record has let it go.
//
// A reader is the same engine with no epoch, no log and no say in the set.
//
//	log.go      a write is sent, and acknowledged in acknowledgeWrite
//	flush.go    a flush is sent, and acknowledged in acknowledgeFlushes; write_through.go keeps slow ones short
//	read.go     a read is given to a member; plan.go chooses under a latency target
//	link.go     one connection to a replica, and its replies
//	members.go  replicas leave and join the in-sync set; memory.go has them store it
//	regions.go  generations, which say where replicas may differ
//	repair.go   resync, recovery and scrub, in the jobs of job.go
//	reader.go   what a reader does otherwise
package engine

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/internal/fifo"
	"github.com/sluice-storage/sluice/internal/policy/defence"
)

// Engine is a block.Device.
type Engine struct {
	host     Host
	log      *slog.Logger
	size     int64
	geometry geometry.Geometry
	backlog  int64
	// reader and sealed are those of the Config.
	reader, sealed bool

	mu sync.Mutex
	// now is the time of the event in hand.
	now, wakeAt, nextTick time.Duration
	started               bool
	// opened is set once every member has taken the epoch or left the set.
	// Nothing is sent to any replica before that.
	opened bool
	// failure fails all I/O, for good.
	failure error
	// needsReview asks for a review of all that is not on the path of a request.
	needsReview, changed bool

	ceiling ceiling
	// inbox holds requests that wait for the ceiling, or for a replica to catch up.
	inbox fifo.Queue[*block.Request]
	// blocked holds reads that wait for a replica or a repair.
	blocked, spareReads []*read
	plan                planState

	peers  []*peer
	set    setState
	memory memoryState
	// view is the one last saved.
	view      View
	pending   pendingLog
	through   writeThrough
	regions   regionState
	repair    repairState
	point     *pointState
	meter     meter
	totals    Totals
	latencies Latencies
	guard     defence.Guard
	// renewAt is when the pressure is next looked at.
	renewAt       time.Duration
	outOfContract time.Duration
}

// New returns an engine that takes requests but contacts nobody. Submit the
// whole pending log to it, and then call Start.
func New(host Host, config Config) *Engine {
	e := &Engine{host: host, log: config.Log, size: config.Size, geometry: config.Geometry, view: config.View}
	e.reader, e.sealed = config.Reader, config.Sealed
	e.memory = memoryState{epoch: config.Epoch, attach: config.Attach, hydrating: config.Hydrating}
	e.backlog = cmp.Or(config.Backlog, standardBacklog)
	e.regions = newRegionState(geometry.Count(e.size, e.geometry.Region))
	e.repair = newRepairState(geometry.Count(e.size, e.geometry.Extent))
	e.repair.memory = config.Memory
	e.restoreSet(config.View)
	e.opened = config.View.Reconciled
	if config.View.Ended != "" {
		e.failure = errors.New(config.View.Reason)
	}
	e.apply(config.Settings)
	return e
}

// Start connects to the replicas.
func (e *Engine) Start() {
	e.enter()
	defer e.leave()
	e.started, e.needsReview, e.nextTick = true, true, e.now+tickInterval
	for _, p := range e.peers {
		p.awaySince = e.now
	}
	e.wakeBy(e.nextTick)
}

// Submit takes a request from the frontend.
func (e *Engine) Submit(r *block.Request) {
	e.enter()
	defer e.leave()
	switch {
	case e.failure != nil:
		refuse(r, e.failure)
	case !e.fits(r):
		refuse(r, fmt.Errorf("%d bytes at %d are not within the volume's sectors", r.Length, r.Offset))
	case e.reader && r.Op == block.Flush:
		r.Owner.Done(r, nil, nil)
	case e.reader && r.Op != block.Read:
		refuse(r, errReadOnly)
	case !e.started:
		// The log of an earlier process has been through the ceiling already.
		e.admit(r)
	default:
		e.inbox.Push(r)
	}
}

// Update changes the settings.
func (e *Engine) Update(s Settings) {
	e.enter()
	defer e.leave()
	e.apply(s)
}

// Tick is the Host's answer to Wake.
func (e *Engine) Tick() {
	e.enter()
	defer e.leave()
	e.wakeAt, e.needsReview = 0, true
	if e.failure != nil || !e.started {
		return
	}
	if e.now >= e.nextTick {
		e.watchLinks(e.now - e.nextTick)
		e.judgeFloor()
		e.replan()
		if e.meter.status.Breached || e.plan.status.Missed {
			e.outOfContract += e.now - e.nextTick + tickInterval
		}
		e.drainOld()
		e.pending.shrinkIfEmpty()
		// A replica that is sent its writes late cannot show that it has become the quicker.
		e.pending.quickest = nil
		e.sealRegions()
		if e.reader {
			e.forgiveDamage()
			e.probeDoubted()
		}
		e.nextTick = e.now + tickInterval
	}
	e.wakeBy(e.nextTick)
}

// Depose tells the engine that the record has a later epoch.
func (e *Engine) Depose(reason string) {
	e.enter()
	defer e.leave()
	e.end(Deposed, reason)
}

// Fail ends the engine for a cause outside it.
func (e *Engine) Fail(reason string) {
	e.enter()
	defer e.leave()
	e.end(Failed, reason)
}

// Stop gives back every request, failed, and saves nothing. The frontend must
// be deaf by now if a successor is to carry on from its log.
func (e *Engine) Stop() {
	e.enter()
	defer e.leave()
	e.halt(errors.New("the engine has stopped"))
}

func (e *Engine) enter() {
	e.mu.Lock()
	e.now = e.host.Now()
	e.meter.advance(e.now)
	e.guard.Advance(e.now)
}

// leave follows every event. A panic ends this volume's engine and no other.
func (e *Engine) leave() {
	defer e.mu.Unlock()
	if cause := recover(); cause != nil {
		e.breakDown(cause)
	}
	defer func() {
		if cause := recover(); cause != nil {
			e.breakDown(cause)
		}
		if e.changed {
			e.changed = false
			e.host.Changed()
		}
	}()
	for e.failure == nil && e.started {
		if e.needsReview {
			e.needsReview = false
			e.review()
		}
		if e.failure == nil {
			e.admitDue()
			e.sendHedges()
			e.requestFlushes()
			e.callRoll()
			e.retire()
			e.press()
		}
		if !e.needsReview {
			break
		}
	}
}

// contain is deferred around work that is done outside the lock.
func (e *Engine) contain() {
	if cause := recover(); cause != nil {
		e.enter()
		defer e.leave()
		e.breakDown(cause)
	}
}

func (e *Engine) breakDown(cause any) {
	defer func() { _ = recover() }() // The failure is on record before the clean-up that may panic too.
	e.log.Error("the engine panicked", "cause", cause, "stack", string(debug.Stack()))
	e.end(Failed, fmt.Sprintf("the engine met a bug (%v); flushed data is safe", cause))
}

// review does whatever the state now calls for.
func (e *Engine) review() {
	if e.reader {
		e.reviewReader()
		return
	}
	for _, step := range [...]func(*Engine){
		(*Engine).reviewSet, (*Engine).open, (*Engine).remind, (*Engine).startLinks, (*Engine).dial,
		(*Engine).notePlanReadable, (*Engine).startJobs, (*Engine).unblockReads, (*Engine).sendPoint, (*Engine).finishUp,
	} {
		if e.failure == nil {
			step(e)
		}
	}
}

func (e *Engine) wakeBy(at time.Duration) {
	if e.wakeAt == 0 || at < e.wakeAt {
		e.wakeAt = at
		e.host.Wake(at)
	}
}

// due reports whether a time has come, and otherwise has the engine woken for it.
func (e *Engine) due(at time.Duration) bool {
	if e.now < at {
		e.wakeBy(at)
	}
	return e.now >= at
}

func (e *Engine) fits(r *block.Request) bool {
	limit := int64(block.MaxTransfer)
	switch r.Op {
	case block.Flush:
		return true
	case block.Zero:
		limit = block.MaxZero
	case block.Write:
		if int64(len(r.Data)) != r.Length {
			return false
		}
	case block.Read:
	default:
		return false
	}
	return r.Length > 0 && r.Length <= limit && r.Offset >= 0 && r.Offset <= e.size-r.Length &&
		(r.Offset|r.Length)%block.SectorSize == 0
}

func (e *Engine) admitDue() {
	for e.inbox.Len() > 0 {
		r := *e.inbox.At(0)
		if r.Op != block.Flush {
			if r.Op != block.Read && e.backedUp() || !e.due(e.ceiling.next()) {
				return
			}
			e.ceiling.charge(e.now, transferred(r))
		}
		e.admit(e.inbox.Pop())
	}
}

func (e *Engine) admit(r *block.Request) {
	switch r.Op {
	case block.Read:
		e.read(r)
	case block.Flush:
		e.flush(r)
	default:
		e.write(r)
	}
}

func transferred(r *block.Request) int64 {
	if r.Op == block.Zero {
		return 0
	}
	return r.Length
}

// refuse fails a request that has not been answered, and gives it back.
func refuse(r *block.Request, err error) {
	// A read or a flush is the owner's again as soon as it is done.
	logged := r.Op == block.Write || r.Op == block.Zero
	r.Owner.Done(r, nil, err)
	if logged {
		r.Owner.Retire(r)
	}
}

// save hands the view to the host. An engine that cannot must not act on it.
func (e *Engine) save() bool {
	e.view.Revision, e.view.Unsettled = e.set.revision, e.set.unsettled
	e.view.Reconciled = e.opened && e.beyondDoubt()
	e.view.Members, e.view.Proposed = nil, nil
	for _, p := range e.peers {
		if p.member {
			e.view.Members = append(e.view.Members, p.asMember())
		} else if p.bound {
			e.view.Proposed = append(e.view.Proposed, p.asMember())
		}
	}
	if err := e.host.Save(e.view); err != nil {
		e.halt(fmt.Errorf("the engine cannot save its state: %w", err))
	}
	return e.failure == nil
}

// end gives up for good. That is saved before the log is dropped, so that no
// successor serves the volume without it.
func (e *Engine) end(phase Phase, reason string) {
	if e.failure != nil {
		return
	}
	e.log.Error("the volume's I/O now fails on this node", "phase", phase, "reason", reason)
	e.view.Ended, e.view.Reason = phase, reason
	e.save()
	e.halt(errors.New(reason))
}

func (e *Engine) halt(err error) {
	if e.failure != nil {
		return
	}
	e.failure, e.changed = err, true
	for _, p := range e.peers {
		if p.link != nil {
			e.closeLink(p.link, err.Error())
		}
	}
	for _, r := range e.blocked {
		refuse(r.request, err)
	}
	e.blocked = nil
	e.dropLog(err)
	for e.inbox.Len() > 0 {
		refuse(e.inbox.Pop(), err)
	}
}
