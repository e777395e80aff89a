package engine

import (
	"slices"
	"strings"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// A snapshot point is one more step in the stream. With no suspect extent, all members hold
// the same bytes once they have run the log, so each that takes the step keeps the
// same snapshot point, with every write acknowledged before it. Nothing is held back for it.
// It is sent once and never again: a replica whose link fails is not counted.

// SnapshotPointStatus is the outcome of the last call of TakeSnapshotPoint.
type SnapshotPointStatus struct {
	Name string
	Done bool
	// Size is the volume's at the snapshot point, and Members are the replicas that keep it.
	Size    int64
	Members []lineage.Member
	// Reason says why others do not.
	Reason string
}

// pointState is one attempt.
type pointState struct {
	SnapshotPointStatus
	asked time.Duration
	sent  bool
	// waiting are the links that are yet to answer.
	waiting []*link
	// voided is the log's when it was sent.
	voided  position
	reasons []string
}

func (c *pointState) unsent() bool { return c != nil && !c.sent }

// TakeSnapshotPoint has the members on disks keep the volume as it is, under a name that is
// never used again. Status gives the outcome, until the next call.
func (e *Engine) TakeSnapshotPoint(name string) {
	e.enter()
	defer e.leave()
	e.point, e.needsReview = &pointState{SnapshotPointStatus: SnapshotPointStatus{Name: name}, asked: e.now}, true
}

func (e *Engine) sendPoint() {
	c := e.point
	if !c.unsent() || !e.opened || !e.beyondDoubt() {
		return
	}
	if !e.allStreaming() && !e.due(c.asked+reunionGrace) {
		return
	}
	c.sent, c.Size, c.voided = true, e.size, e.pending.voided
	for _, p := range e.peers {
		if l := p.readable(); l != nil && !p.Bucket {
			c.waiting = append(c.waiting, l)
			e.send(l, call{point: c}, wire.Request{Op: wire.OpSnapshotPoint, Payload: []byte(c.Name)})
		}
	}
	if len(c.waiting) == 0 {
		c.reasons = append(c.reasons, "no in-sync replica on a disk can be reached")
		e.endPoint(c)
	}
}

// pointAnswered takes a replica's answer, which follows those to all changes before the snapshot point.
func (e *Engine) pointAnswered(c *pointState, l *link, reply wire.Reply) {
	switch {
	case reply.Code != wire.OK:
		e.pointMissed(c, l, reply.Err().Message)
	case l.refused != nil || e.pending.voided != c.voided:
		e.pointMissed(c, l, "it refused a write")
	default:
		c.Members = append(c.Members, l.peer.asMember())
		e.pointSettled(c, l)
	}
}

func (e *Engine) pointMissed(c *pointState, l *link, reason string) {
	c.reasons = append(c.reasons, l.peer.Backend+": "+reason)
	e.pointSettled(c, l)
}

func (e *Engine) pointSettled(c *pointState, l *link) {
	if c.waiting = slices.DeleteFunc(c.waiting, func(other *link) bool { return other == l }); len(c.waiting) == 0 {
		e.endPoint(c)
	}
}

func (e *Engine) endPoint(c *pointState) {
	c.Done, c.Reason, e.changed = true, strings.Join(c.reasons, "; "), true
}

// Blank reports whether the region at an offset is known to have held only zeros as the engine began.
func (e *Engine) Blank(offset int64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.regions.blank.has(offset / e.geometry.Region)
}

func (e *Engine) noteBlank(generations []geometry.Generation) {
	for region, generation := range generations {
		if generation == geometry.Blank {
			e.regions.blank.add(int64(region))
		}
	}
}
