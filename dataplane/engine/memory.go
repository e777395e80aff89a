package engine

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/geometry"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// The record may go back in time, so the replicas remember it. Three rules make
// the newest set reachable from any older one, by asking that set's members:
//
//  1. No flush is answered until every member has stored the recorded set.
//  2. No replica is proposed until every member has stored that it is catching up.
//  3. A replica refuses an engine whose lineage does not include its own.

// memoryState is the engine's side of what the replicas remember.
type memoryState struct {
	epoch  uint64
	attach string
	// hydrating and inDoubt are those of the Config and the Settings.
	hydrating, inDoubt bool
	// inherited are the backends that a member knew to be catching up before this attach.
	inherited []string
	// unnamed is set if a member has been written, and remembers no set.
	unnamed bool
	later   *lineage.Replica
}

// keepsLineage is false for an attach that release 0.1 began, until the record has given it one.
func (e *Engine) keepsLineage() bool { return e.memory.attach != "" || len(e.view.Lineage) > 0 }

func (e *Engine) hello() wire.Hello {
	if e.reader {
		return wire.Hello{Size: e.size}
	}
	hello := wire.Hello{Epoch: e.memory.epoch, Attach: e.memory.attach, Size: e.size}
	if e.keepsLineage() {
		hello.Lineage = new(append(lineage.Lineage{}, e.view.Lineage...))
	}
	return hello
}

func (e *Engine) known() lineage.State {
	return lineage.State{Epoch: e.memory.epoch, Attach: e.memory.attach, Size: e.size, Set: e.toRemember()}
}

// hear takes in what a replica that has just been greeted remembers.
func (e *Engine) hear(l *link, remembers *lineage.Set) {
	p, m := l.peer, &e.memory
	l.remembers, p.joining = remembers, !p.member
	if e.reader || !p.bound {
		return
	}
	written := slices.ContainsFunc(l.generations, func(generation geometry.Generation) bool { return generation != geometry.Blank })
	if remembers == nil || len(remembers.Members) == 0 {
		// It cannot say whether that was a user's writing or a format that was cut short.
		e.view.Used = e.view.Used || written && !m.hydrating
		m.unnamed = m.unnamed || written && remembers != nil
	}
	if remembers == nil {
		return
	}
	e.view.Used = e.view.Used || remembers.Used
	for _, joiner := range remembers.Joining {
		if !e.view.Served && !slices.Contains(e.view.Members, joiner) && !slices.Contains(m.inherited, joiner.Backend) {
			m.inherited = append(m.inherited, joiner.Backend)
		}
	}
}

// owesChange reports whether the lineage must name this attach, even with the set as it is.
// That is so wherever another set could have come of the same lineage with no member knowing.
func (e *Engine) owesChange() bool {
	m := &e.memory
	return e.view.Lineage.Revision(m.epoch, m.attach) == 0 && (len(e.view.Lineage) == 0 || m.unnamed || len(m.inherited) > 0)
}

// heardAll reports whether all who may know more than the engine have shown that they do not.
func (e *Engine) heardAll() bool {
	return e.awaitedJoiner() == "" && !slices.ContainsFunc(e.peers, func(p *peer) bool { return p.bound && p.greeted() == nil })
}

// awaitedJoiner may have joined, and then been left alone, just before the record's history was lost.
// A record from before it was placed does not list it, and must be made to.
func (e *Engine) awaitedJoiner() (backend string) {
	if !e.memory.inDoubt || e.view.Served {
		return ""
	}
	for _, backend := range e.memory.inherited {
		if !slices.ContainsFunc(e.peers, func(p *peer) bool { return p.Backend == backend && (p.joining || p.lost || p.bound) }) {
			return backend
		}
	}
	return ""
}

// doubt has every replica greeted anew as a doubt begins, since an old greeting says nothing of the present.
func (e *Engine) doubt(inDoubt bool) {
	if inDoubt && !e.memory.inDoubt {
		for _, p := range e.peers {
			if p.link != nil {
				e.dropLink(p.link, "the record has gone back in time")
			}
		}
	}
	e.memory.inDoubt = inDoubt
}

// toRemember is in order of backend, so that the next engine has nothing to store.
func (e *Engine) toRemember() lineage.Set {
	set := lineage.Set{Lineage: e.view.Lineage, Used: e.view.Used}
	for _, p := range e.peers {
		if p.member {
			set.Members = append(set.Members, p.asMember())
		} else if p.joining || p.bound {
			set.Joining = append(set.Joining, p.asMember())
		}
	}
	for _, list := range [][]lineage.Member{set.Members, set.Joining} {
		slices.SortFunc(list, func(a, b lineage.Member) int { return cmp.Compare(a.Backend, b.Backend) })
	}
	return set
}

// remind sends the set to each replica that has another, one at a time.
func (e *Engine) remind() {
	if !e.opened {
		return
	}
	set := e.toRemember()
	for _, p := range e.peers {
		l := p.greeted()
		if l == nil {
			continue
		}
		if l.remembers == nil || !e.keepsLineage() {
			l.current = true
			continue
		}
		was := l.current
		l.current = l.remembers.Used == set.Used && slices.Equal(l.remembers.Lineage, set.Lineage) && slices.Equal(l.remembers.Members, set.Members)
		e.changed = e.changed || l.current != was
		if !l.reminding && !l.remembers.Equal(set) {
			l.reminding = true
			e.send(l, call{set: &set}, wire.Request{Op: wire.OpRemember, Payload: wire.EncodeSet(set)})
		}
	}
}

func (e *Engine) reminding() bool {
	return slices.ContainsFunc(e.peers, func(p *peer) bool { return p.link != nil && p.link.reminding })
}

// allKnowOf needs every bound replica to be streaming.
func (e *Engine) allKnowOf(joiner *peer) bool {
	return !e.keepsLineage() || !slices.ContainsFunc(e.peers, func(p *peer) bool {
		if !p.bound || p.link.remembers == nil {
			return false
		}
		return p.link.reminding || !slices.Contains(p.link.remembers.Joining, joiner.asMember())
	})
}

// Use has the members remember that the volume may hold a user's data. They have by the end of the next flush.
func (e *Engine) Use() {
	e.enter()
	defer e.leave()
	if !e.view.Used && e.failure == nil {
		e.view.Used, e.needsReview = true, true
		e.save()
	}
}

// refusedAsBehind ends the engine, unless the replica is outside the set and holds another
// history. That one is left alone until its own agent has set it aside.
func (e *Engine) refusedAsBehind(l *link, payload []byte) {
	replica, err := wire.DecodeBehind(payload)
	switch {
	case err != nil:
		e.linkFailed(l, protocolError(err.Error()))
	case replica.Against(e.view.Lineage) == lineage.Forked && (!l.peer.bound || l.peer.id != replica.ID):
		e.linkFailed(l, &wire.Error{Code: wire.Failed, Message: "it holds another history of the volume"})
	default:
		e.memory.later = &replica
		e.end(Deposed, fmt.Sprintf("%v: the replica on %s has taken epoch %d, or knows of a later in-sync set", lineage.ErrDeposed, l.peer.Backend, replica.Epoch))
	}
}
