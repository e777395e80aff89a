package engine

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
)

// A reader rests on three things. It is given only replicas that were members
// while its write epoch was sealed. Such a replica holds the sealed contents, or
// blocks that fail their checksums, until it takes a later write epoch. And it
// ends the reader's session before it does. So any answer from any of them is
// right, however old the reader's list, and nothing has to be agreed with anyone.

var errReadOnly = errors.New("the volume is attached for reading only")

// followMembers makes the peers those that a reader's settings list.
func (e *Engine) followMembers(members []Replica) {
	e.peers = slices.DeleteFunc(e.peers, func(p *peer) bool {
		if slices.ContainsFunc(members, func(m Replica) bool { return m.Backend == p.Backend && m.ID == p.id }) {
			return false
		}
		if p.link != nil {
			e.closeLink(p.link, "it has left the in-sync set")
		}
		e.noteOtherMembers()
		return true
	})
	for _, m := range members {
		if !slices.ContainsFunc(e.peers, func(p *peer) bool { return p.Backend == m.Backend }) {
			e.peers = append(e.peers, &peer{Replica: m, id: m.ID, member: true, proposed: true, bound: true})
			e.noteOtherMembers()
		}
	}
}

func (e *Engine) noteOtherMembers() {
	e.set.changes++
	e.changed = true
	e.forgiveDamage()
}

// favourPreferred makes the preferred member the cheapest, so that a read plan
// turns to the others only as far as the latency target needs them.
func favourPreferred(members []Replica) []Replica {
	i := slices.IndexFunc(members, func(m Replica) bool { return m.Preferred })
	if i < 0 {
		return members
	}
	members = slices.Clone(members)
	for j := range members {
		if j != i {
			members[j].ReadCost = cmp.Or(max(members[j].ReadCost, 2*members[i].ReadCost), 1)
		}
	}
	return members
}

// reviewReader never gives up on members that say their data is gone: the
// volume may have moved while this node could not be told.
func (e *Engine) reviewReader() {
	for _, p := range e.peers {
		if l := p.greeted(); l != nil && !l.streaming {
			e.noteBlank(l.generations)
			l.streaming, l.generations, e.changed = true, nil, true
			p.proven()
		}
	}
	e.dial()
	e.notePlanReadable()
	e.unblockReads()
}

// readerCost keeps reads on the preferred member however busy it is. Its backend
// holds the floor, and moving load is the controller's to decide.
func (e *Engine) readerCost(l *link, usual time.Duration) time.Duration {
	switch {
	case l.peer.doubted:
		return usual + behindCost
	case l.peer.Preferred:
		return 0
	}
	return usual + 1
}

// probeDoubted finds out with reads that nobody waits for whether members work
// again. One with a hung disk may answer every hello and every ping.
func (e *Engine) probeDoubted() {
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && p.doubted && l.outstanding() == 0 {
			e.send(l, call{length: blockSize}, wire.Request{Op: wire.OpRead, Offset: p.lastRead / blockSize * blockSize, Length: blockSize})
		}
	}
}
