package engine

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// setState is the engine's side of the in-sync set. Who is in it is on the peers.
type setState struct {
	revision uint64
	// unsettled is set from a proposal until the latest one is known to be recorded.
	unsettled bool
	inFlight  bool
	retryAt   time.Duration
	// failure is why the last proposal's outcome is unknown.
	failure error
	// changes counts the times that a reader has been given other members.
	changes uint64
}

func (e *Engine) restoreSet(v View) {
	e.set = setState{revision: v.Revision, unsettled: v.Unsettled}
	for i, m := range slices.Concat(v.Members, v.Proposed) {
		e.peers = append(e.peers, &peer{
			Replica: Replica{Backend: m.Backend}, id: m.ID, member: i < len(v.Members), bound: true, proposed: true,
		})
	}
}

// isLast reports whether p alone is, and can be, in the record.
func (e *Engine) isLast(p *peer) bool {
	return p.member && !slices.ContainsFunc(e.peers, func(q *peer) bool { return q != p && q.bound })
}

// reviewSet proposes the set that the engine would like, if it is not the one recorded.
func (e *Engine) reviewSet() {
	if !slices.ContainsFunc(e.peers, func(p *peer) bool { return p.bound && !p.lost }) {
		e.end(Failed, "no replica in the in-sync set has the data any more: "+e.absences())
		return
	}
	if e.set.inFlight {
		return
	}
	survivor := e.survivor()
	wanted := make([]bool, len(e.peers))
	differs := e.set.unsettled || e.owesChange() && e.heardAll()
	for i, p := range e.peers {
		if p.bound {
			leaves := survivor != nil && p != survivor && e.mustLeave(p, survivor)
			wanted[i] = !leaves || p.proposed && !e.confirmed(survivor.link)
		} else {
			wanted[i] = e.caughtUp(p)
		}
		differs = differs || wanted[i] != p.proposed
	}
	if !differs || !e.due(e.set.retryAt) {
		return
	}
	var members []lineage.Member
	for i, p := range e.peers {
		// Flushes wait for a newcomer from here on, as the proposal may commit at any time.
		p.proposed, p.bound = wanted[i], p.bound || wanted[i]
		if p.proposed {
			members = append(members, p.asMember())
		}
	}
	e.set.revision++
	e.set.unsettled, e.set.inFlight = true, true
	if e.save() {
		e.host.Propose(lineage.Proposal{
			Change:  lineage.Change{Epoch: e.memory.epoch, Attach: e.memory.attach, Revision: e.set.revision},
			Members: members, Lineage: e.view.Lineage,
		})
	}
}

// survivor picks a member to stay, from those that have shown in this epoch that
// they still are what the record says. Without one, nobody may leave.
func (e *Engine) survivor() *peer {
	var best *peer
	for _, p := range e.peers {
		if l := p.greeted(); p.bound && l != nil && l.refused == nil && (best == nil || p.rank() < best.rank()) {
			best = p
		}
	}
	if best != nil {
		return best
	}
	// A member that is only away is worth waiting for, if the rest are full.
	for _, p := range e.peers {
		l := p.streaming()
		if p.bound && l == nil && !p.lost {
			return nil
		}
		if p.bound && l != nil && best == nil && e.holdsPromises(l, e.pending.tail()) {
			best = p
		}
	}
	return best
}

// holdsPromises reports whether a replica has made every acknowledged change up to a position.
func (e *Engine) holdsPromises(l *link, upTo position) bool {
	for pos := e.pending.retired + 1; pos <= upTo; pos++ {
		if e.pending.at(pos).promised && (!l.streaming || !l.hasApplied(pos)) {
			return false
		}
	}
	return true
}

func (e *Engine) mustLeave(p, survivor *peer) bool {
	l := p.greeted()
	switch {
	case p.lost, p.unfitSince != 0 && survivor.unfitSince == 0 && e.due(p.unfitSince+replicaTimeout):
		return true
	case l != nil && l.refused != nil:
		return e.holdsPromises(survivor.link, l.refused.tail)
	case l != nil:
		// It may have the only good copy of a block that is yet to be repaired.
		return p.Retiring && e.opened && e.repair.suspect.empty() && e.repair.sick.empty()
	}
	limit := idleAwayLimit
	if e.holdsUpIO() || p.Retiring {
		limit = replicaTimeout
	}
	return e.due(max(p.awaySince+limit, survivor.link.greetedAt+reunionGrace))
}

// holdsUpIO reports whether anything waits for all members.
func (e *Engine) holdsUpIO() bool {
	return !e.opened || e.pending.entries.Len() > 0 || e.pending.flushes.Len()+e.through.flushes.Len() > 0 || len(e.blocked) > 0
}

func (e *Engine) caughtUp(p *peer) bool {
	l := p.streaming()
	return l != nil && !p.Retiring && l.todo.empty() && l.durable >= l.compared && e.allStreaming() && e.allKnowOf(p)
}

// Proposed takes the outcome of the Host's Propose, and the lineage that the record then has.
func (e *Engine) Proposed(recorded lineage.Lineage, err error) {
	e.enter()
	defer e.leave()
	e.set.inFlight, e.needsReview = false, true
	switch {
	case e.failure != nil:
	case errors.Is(err, lineage.ErrDeposed):
		e.end(Deposed, err.Error())
	case err != nil:
		if e.set.failure == nil {
			e.log.Warn("cannot record the in-sync set", "error", err)
			e.changed = true
		}
		e.set.failure, e.set.retryAt = err, e.now+proposalRetry
	default:
		e.view.Lineage = recorded
		e.recorded()
	}
}

func (e *Engine) recorded() {
	e.set.unsettled, e.set.failure, e.changed = false, nil, true
	for _, p := range e.peers {
		joined, left := p.proposed && !p.member, p.bound && !p.proposed
		p.member, p.bound = p.proposed, p.proposed
		switch {
		case joined:
			e.log.Info("a replica joined the in-sync set", "backend", p.Backend, "copiedBytes", p.copiedBytes)
			p.faultRedial, p.joining = 0, false
			if p.streaming() != nil {
				p.proven()
			}
		case left:
			p.unfitSince = 0
			if l := p.link; l != nil && l.refused != nil {
				e.linkFailed(l, l.refused.cause)
			} else if l != nil && l.greetedAt != 0 {
				e.closeLink(l, "it has left the in-sync set")
			}
			e.log.Warn("a replica left the in-sync set", "backend", p.Backend, "reason", p.reason)
		}
	}
	e.forgetRetired()
	if !e.save() {
		return
	}
	for _, p := range e.peers {
		// The last member can now be told apart from a write that nobody has room for.
		if l := p.link; l != nil && l.refused != nil && e.isLast(p) {
			e.closeLink(l, l.refused.cause.Message)
		}
	}
}

// absences says why each bound replica that is not serving is not.
func (e *Engine) absences() string {
	var reasons []string
	for _, p := range e.peers {
		if reason, absent := p.absence(); p.bound && absent {
			reasons = append(reasons, p.Backend+": "+cmp.Or(reason, "connecting"))
		}
	}
	return strings.Join(reasons, "; ")
}

func (p *peer) absence() (reason string, absent bool) {
	switch l := p.greeted(); {
	case l == nil:
		return p.reason, true
	case l.refused != nil:
		return l.refused.cause.Message, true
	case l.stalled:
		return "its disk does not answer", true
	case p.unfitSince != 0:
		return "it cannot be repaired: " + p.unfitReason, true
	}
	return "", false
}

// rank is lower for a member that is better kept.
func (p *peer) rank() (rank int) {
	if p.unfitSince != 0 {
		rank += 2
	}
	if p.Retiring {
		rank++
	}
	return rank
}

// confirmed reports whether a replica's disk has just answered, and otherwise
// asks it. A member that is merely away must not be given up for one that is dying.
func (e *Engine) confirmed(l *link) bool {
	if l.confirmedAt != 0 && e.now-l.confirmedAt <= confirmationLife {
		return true
	}
	if !l.confirming {
		l.confirming = true
		e.send(l, call{confirms: true}, wire.Request{Op: wire.OpFlush, Flags: wire.Probe})
	}
	return false
}
