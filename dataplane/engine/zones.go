package engine

import (
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// maxSeals bounds the seals that are sent at a time.
const maxSeals = 256

// zoneState decides when each zone can be given a mark again.
type zoneState struct {
	lastWrite []zoneWrite
	// unsealed holds every zone whose marks may not agree.
	unsealed bitset
	// blank holds those that a member has told a reader are Blank, or that all had as Blank when a writer opened.
	blank bitset
	// finishing is set once the volume is about to be detached.
	finishing, finished bool
}

type zoneWrite struct {
	pos position
	at  time.Duration
}

func newZoneState(zones int64) zoneState {
	return zoneState{lastWrite: make([]zoneWrite, zones), unsealed: newBitset(zones), blank: newBitset(zones)}
}

func (z *zoneState) noteWrite(e *Engine, pos position, r *block.Request) {
	first, end := geometry.Span(r.Offset, r.Length, e.geometry.Zone)
	for i := first; i < end; i++ {
		z.lastWrite[i] = zoneWrite{pos: pos, at: e.now}
	}
}

// mirror does to a link's marks what a request will do to the replica's.
func (e *Engine) mirror(l *link, r *wire.Request) {
	first, end := geometry.Span(r.Offset, r.Length, e.geometry.Zone)
	for i := first; i < end; i++ {
		switch {
		case r.Op == wire.OpSeal:
			l.marks[i] = r.Mark
		case r.Op != wire.OpZero || l.marks[i] != geometry.Blank:
			l.marks[i] = geometry.Dirty
			e.zones.unsealed.add(i)
		}
	}
}

func (e *Engine) chunksOf(offset, length int64) (first, end int64) {
	return geometry.Span(offset, length, e.geometry.Chunk)
}

// extent returns the bytes of the i-th unit. The volume's last may be short.
func (e *Engine) extent(i, unit int64) (offset, length int64) {
	return i * unit, min(unit, e.size-i*unit)
}

// sharedMark returns the mark that all greeted, bound replicas have for a zone, or Dirty.
func (e *Engine) sharedMark(zone int64) geometry.Mark {
	shared, first := geometry.Dirty, true
	for _, p := range e.peers {
		if l := p.greeted(); l != nil && p.bound {
			if !first && l.marks[zone] != shared {
				return geometry.Dirty
			}
			shared, first = l.marks[zone], false
		}
	}
	return shared
}

// open starts service once every bound replica has taken the epoch. Wherever
// their marks do not agree, the last engine may have died with writes in flight.
func (e *Engine) open() {
	if e.opened || !e.heardAll() || !e.view.Served && e.keepsLineage() && e.owesChange() {
		return
	}
	for zone := range int64(len(e.zones.lastWrite)) {
		if mark := e.sharedMark(zone); mark == geometry.Dirty {
			e.suspect(e.extent(zone, e.geometry.Zone))
		} else if mark == geometry.Blank {
			e.zones.blank.add(zone)
		}
	}
	if n := e.repair.suspect.count; n > 0 {
		e.log.Info("comparing the members where they may differ", "bytes", n*e.geometry.Chunk)
	}
	e.opened, e.view.Served, e.changed = true, true, true
	e.forgetRetired()
	e.save()
}

// compareMarks notes the zones that a member needs sealed.
func (e *Engine) compareMarks() {
	for zone := range int64(len(e.zones.lastWrite)) {
		if e.sharedMark(zone) == geometry.Dirty {
			e.zones.unsealed.add(zone)
		}
	}
}

// planResync lists where a replica that is not bound may differ from the members.
func (e *Engine) planResync(l *link) {
	l.todo = newBitset(geometry.Count(e.size, e.geometry.Chunk))
	for zone, mark := range l.marks {
		first, end := e.chunksOf(e.extent(int64(zone), e.geometry.Zone))
		if mark == geometry.Dirty || !e.memberHas(int64(zone), mark) || e.repair.suspect.hasAny(first, end) {
			l.todo.addRange(first, end)
		}
	}
}

func (e *Engine) memberHas(zone int64, mark geometry.Mark) bool {
	for _, p := range e.peers {
		if p.bound && p.link.marks[zone] == mark {
			return true
		}
	}
	return false
}

// sealZones gives each quiet zone one mark on all the replicas that are known
// to be equal there. For one that is catching up, that keeps its progress.
func (e *Engine) sealZones() {
	if !e.allStreaming() {
		return
	}
	sent := 0
	for zone := range e.zones.unsealed.all {
		if sent < maxSeals && e.quiet(zone) {
			e.seal(zone)
			sent++
		}
	}
}

// quiet reports whether every change to a zone is durable everywhere, and none is likely soon.
func (e *Engine) quiet(zone int64) bool {
	last := e.zones.lastWrite[zone]
	if last.pos > e.pending.retired || last.pos != 0 && e.now-last.at < sealAfter && !e.zones.finishing {
		return false
	}
	first, end := e.chunksOf(e.extent(zone, e.geometry.Zone))
	return !e.repair.needed(first, end) && !e.repair.running(first, end)
}

func (e *Engine) seal(zone int64) {
	// The members' mark is kept if they have one: a replica that is away may have it too.
	mark := e.sharedMark(zone)
	for mark == geometry.Dirty {
		mark = geometry.Mark(e.host.Random())
	}
	offset, length := e.extent(zone, e.geometry.Zone)
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && l.marks[zone] != mark && !l.todo.hasAny(e.chunksOf(offset, length)) {
			e.send(l, call{}, wire.Request{Op: wire.OpSeal, Offset: offset, Length: length, Mark: mark})
		}
	}
	e.zones.unsealed.remove(zone)
}

// Finish makes the log durable and seals all it can, so that the next engine
// has nothing to compare. Status says when that is done.
func (e *Engine) Finish() {
	e.enter()
	defer e.leave()
	e.zones.finishing, e.zones.finished, e.pending.draining, e.unsure = true, false, true, true
}

func (e *Engine) finishUp() {
	if !e.zones.finishing || e.zones.finished || e.pending.entries.Len() > 0 || e.inbox.Len() > 0 {
		return
	}
	if !e.sealing() {
		e.sealZones()
	}
	if !e.sealing() {
		e.zones.finishing, e.zones.finished, e.changed = false, true, true
	}
}

func (e *Engine) sealing() bool {
	for _, p := range e.peers {
		if l := p.streaming(); l != nil {
			for i := range l.calls {
				if l.calls[i].op == wire.OpSeal {
					return true
				}
			}
		}
	}
	return false
}
