package engine

import (
	"slices"
	"strings"
	"time"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// A cut is one more step in the stream. With no suspect chunk, all members hold
// the same bytes once they have run the log, so each that takes the step keeps the
// same cut, with every write acknowledged before it. Nothing is held back for it.
// It is sent once and never again: a replica whose link fails is not counted.

// CutStatus is the outcome of the last call of Cut.
type CutStatus struct {
	Name string
	Done bool
	// Size is the volume's at the cut, and Members are the replicas that keep it.
	Size    int64
	Members []Member
	// Reason says why others do not.
	Reason string
}

// cutState is one attempt.
type cutState struct {
	CutStatus
	asked time.Duration
	sent  bool
	// waiting are the links that are yet to answer.
	waiting []*link
	// voided is the log's when it was sent.
	voided  position
	reasons []string
}

func (c *cutState) unsent() bool { return c != nil && !c.sent }

// Cut has the members on disks keep the volume as it is, under a name that is
// never used again. Status gives the outcome, until the next call.
func (e *Engine) Cut(name string) {
	e.enter()
	defer e.leave()
	e.cut, e.unsure = &cutState{CutStatus: CutStatus{Name: name}, asked: e.now}, true
}

func (e *Engine) sendCut() {
	c := e.cut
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
			e.send(l, call{cut: c}, wire.Request{Op: wire.OpCut, Payload: []byte(c.Name)})
		}
	}
	if len(c.waiting) == 0 {
		c.reasons = append(c.reasons, "no in-sync replica on a disk can be reached")
		e.endCut(c)
	}
}

// cutAnswered takes a replica's answer, which follows those to all changes before the cut.
func (e *Engine) cutAnswered(c *cutState, l *link, reply wire.Reply) {
	switch {
	case reply.Code != wire.OK:
		e.cutMissed(c, l, reply.Err().Message)
	case l.refused != nil || e.pending.voided != c.voided:
		e.cutMissed(c, l, "it refused a write")
	default:
		c.Members = append(c.Members, l.peer.asMember())
		e.cutSettled(c, l)
	}
}

func (e *Engine) cutMissed(c *cutState, l *link, reason string) {
	c.reasons = append(c.reasons, l.peer.Backend+": "+reason)
	e.cutSettled(c, l)
}

func (e *Engine) cutSettled(c *cutState, l *link) {
	if c.waiting = slices.DeleteFunc(c.waiting, func(other *link) bool { return other == l }); len(c.waiting) == 0 {
		e.endCut(c)
	}
}

func (e *Engine) endCut(c *cutState) {
	c.Done, c.Reason, e.changed = true, strings.Join(c.reasons, "; "), true
}

// Blank reports whether the zone at an offset is known to have held only zeros as the engine began.
func (e *Engine) Blank(offset int64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.zones.blank.has(offset / e.geometry.Zone)
}

func (e *Engine) noteBlank(marks []geometry.Mark) {
	for zone, mark := range marks {
		if mark == geometry.Blank {
			e.zones.blank.add(int64(zone))
		}
	}
}
