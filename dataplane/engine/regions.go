package engine

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// maxSeals bounds the seals that are sent at a time.
const maxSeals = 256

// regionState decides when each region can be given a generation again.
type regionState struct {
	lastWrite []regionWrite
	// unsealed holds every region whose generations may not agree.
	unsealed bitset
	// blank holds those that a member has told a reader are Blank, or that all had as Blank when a writer opened.
	blank bitset
	// finishing is set once the volume is about to be detached.
	finishing, finished bool
}

type regionWrite struct {
	pos position
	at  time.Duration
}

func newRegionState(regions int64) regionState {
	return regionState{lastWrite: make([]regionWrite, regions), unsealed: newBitset(regions), blank: newBitset(regions)}
}

func (s *regionState) noteWrite(e *Engine, pos position, r *block.Request) {
	first, end := geometry.Span(r.Offset, r.Length, e.geometry.Region)
	for i := first; i < end; i++ {
		s.lastWrite[i] = regionWrite{pos: pos, at: e.now}
	}
}

// mirror does to a link's generations what a request will do to the replica's.
func (e *Engine) mirror(l *link, r *wire.Request) {
	first, end := geometry.Span(r.Offset, r.Length, e.geometry.Region)
	for i := first; i < end; i++ {
		switch {
		case r.Op == wire.OpSeal:
			l.generations[i] = r.Generation
		case r.Op != wire.OpZero || l.generations[i] != geometry.Blank:
			l.generations[i] = geometry.Dirty
			e.regions.unsealed.add(i)
		}
	}
}

func (e *Engine) extentsOf(offset, length int64) (first, end int64) {
	return geometry.Span(offset, length, e.geometry.Extent)
}

// bounds returns the bytes of the i-th unit. The volume's last may be short.
func (e *Engine) bounds(i, unit int64) (offset, length int64) {
	return i * unit, min(unit, e.size-i*unit)
}

// sharedGeneration returns the generation that all greeted, bound replicas have for a region, or Dirty.
func (e *Engine) sharedGeneration(region int64) geometry.Generation {
	shared, first := geometry.Dirty, true
	for _, p := range e.peers {
		if l := p.greeted(); l != nil && p.bound {
			if !first && l.generations[region] != shared {
				return geometry.Dirty
			}
			shared, first = l.generations[region], false
		}
	}
	return shared
}

// open starts service once every bound replica has taken the epoch. Wherever
// their generations do not agree, the last engine may have died with writes in flight.
func (e *Engine) open() {
	if e.opened || !e.heardAll() || !e.view.Served && e.keepsLineage() && e.owesChange() {
		return
	}
	for region := range int64(len(e.regions.lastWrite)) {
		if generation := e.sharedGeneration(region); generation == geometry.Dirty {
			e.suspect(e.bounds(region, e.geometry.Region))
		} else if generation == geometry.Blank {
			e.regions.blank.add(region)
		}
	}
	if n := e.repair.suspect.count; n > 0 {
		e.log.Info("comparing the members where they may differ", "bytes", n*e.geometry.Extent)
	}
	e.opened, e.view.Served, e.changed = true, true, true
	e.forgetRetired()
	e.save()
}

// compareGenerations notes the regions that a member needs sealed.
func (e *Engine) compareGenerations() {
	for region := range int64(len(e.regions.lastWrite)) {
		if e.sharedGeneration(region) == geometry.Dirty {
			e.regions.unsealed.add(region)
		}
	}
}

// planResync lists where a replica that is not bound may differ from the members.
func (e *Engine) planResync(l *link) {
	l.todo = newBitset(geometry.Count(e.size, e.geometry.Extent))
	for region, generation := range l.generations {
		first, end := e.extentsOf(e.bounds(int64(region), e.geometry.Region))
		if generation == geometry.Dirty || !e.memberHas(int64(region), generation) || e.repair.suspect.hasAny(first, end) {
			l.todo.addRange(first, end)
		}
	}
}

func (e *Engine) memberHas(region int64, generation geometry.Generation) bool {
	return slices.ContainsFunc(e.peers, func(p *peer) bool { return p.bound && p.link.generations[region] == generation })
}

// sealRegions gives each quiet region one generation on all the replicas that are known
// to be equal there. For one that is catching up, that keeps its progress.
func (e *Engine) sealRegions() {
	if !e.allStreaming() {
		return
	}
	sent := 0
	for region := range e.regions.unsealed.all {
		if sent < maxSeals && e.quiet(region) {
			e.seal(region)
			sent++
		}
	}
}

// quiet reports whether every change to a region is durable everywhere, and none is likely soon.
func (e *Engine) quiet(region int64) bool {
	last := e.regions.lastWrite[region]
	if last.pos > e.pending.retired || last.pos != 0 && e.now-last.at < sealAfter && !e.regions.finishing {
		return false
	}
	first, end := e.extentsOf(e.bounds(region, e.geometry.Region))
	return !e.repair.needed(first, end) && !e.repair.running(first, end)
}

func (e *Engine) seal(region int64) {
	// The members' generation is kept if they have one: a replica that is away may have it too.
	generation := e.sharedGeneration(region)
	for generation == geometry.Dirty {
		generation = geometry.Generation(e.host.Random())
	}
	offset, length := e.bounds(region, e.geometry.Region)
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && l.generations[region] != generation && !l.todo.hasAny(e.extentsOf(offset, length)) {
			e.send(l, call{region: region}, wire.Request{Op: wire.OpSeal, Offset: offset, Length: length, Generation: generation})
		}
	}
	e.regions.unsealed.remove(region)
}

// sealRefused is for a replica whose image has no room for what its own log holds. It stays in service,
// and is asked again at the next tick. A detach does not wait for that.
func (e *Engine) sealRefused(l *link, region int64) {
	l.generations[region] = geometry.Dirty
	if e.regions.finishing {
		e.needsReview = true
	} else {
		e.regions.unsealed.add(region)
	}
}

// Finish makes the log durable and seals all it can, so that the next engine
// has nothing to compare. Status says when that is done.
func (e *Engine) Finish() {
	e.enter()
	defer e.leave()
	e.regions.finishing, e.regions.finished, e.pending.draining, e.needsReview = true, false, true, true
}

func (e *Engine) finishUp() {
	if !e.regions.finishing || e.regions.finished || e.pending.entries.Len() > 0 || e.inbox.Len() > 0 {
		return
	}
	if !e.sealing() {
		e.sealRegions()
	}
	if !e.sealing() {
		e.regions.finishing, e.regions.finished, e.changed = false, true, true
	}
}

func (e *Engine) sealing() bool {
	return slices.ContainsFunc(e.peers, func(p *peer) bool {
		return p.streaming() != nil && slices.ContainsFunc(p.link.calls, func(c call) bool { return c.op == wire.OpSeal })
	})
}
