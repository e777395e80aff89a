package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/defence"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// peer is a replica, whether or not it can be reached.
type peer struct {
	Replica
	// id is fixed for as long as the peer is bound.
	id string
	// member is set if the peer is in the set as last known to be recorded, and
	// proposed if it is in the latest proposal, or in that set when there is none.
	member, proposed bool
	// bound is set if the record names the peer or may yet come to. It is cleared
	// only once the record is known to be without it. Otherwise a flush could
	// succeed without a replica that the next engine will trust.
	bound bool
	// joining is set from when it is greeted outside the set until it is in.
	joining bool

	link *link
	// awaySince is when it stopped serving, until it has shown that it serves again.
	awaySince time.Duration
	// lost is set if its last word was that its data is gone.
	lost bool
	// unfitSince is when it first failed its part in the repair of unfitExtent.
	unfitSince  time.Duration
	unfitExtent int64
	unfitReason string
	reason      string

	dialAt, redial, faultRedial time.Duration
	copiedBytes, reads, writes  int64
	// late counts the late requests that it has held up. It decays.
	late float64

	// The rest is a reader's. doubted is set from the failure of a link until the
	// member has answered a read, and lastRead is where it was last asked for one.
	doubted            bool
	lastRead, badReads int64
}

func (p *peer) asMember() lineage.Member { return lineage.Member{Backend: p.Backend, ID: p.id} }

func (p *peer) greeted() *link {
	if p.link != nil && p.link.greetedAt != 0 {
		return p.link
	}
	return nil
}

func (p *peer) streaming() *link {
	if p.link != nil && p.link.streaming {
		return p.link
	}
	return nil
}

func (p *peer) readable() *link {
	if l := p.streaming(); l != nil && l.trusted() {
		return l
	}
	return nil
}

func (p *peer) proven() { p.awaySince, p.reason = 0, "" }

// apply takes new settings. A replica that they no longer list is retiring.
func (e *Engine) apply(s Settings) {
	e.ceiling.bytes.set(e.now, s.BytesPerSecond)
	e.ceiling.ops.set(e.now, s.IOPS)
	e.meter.floor = s.Floor
	e.guard.SetContract(defence.Contract{Floor: s.Floor != scheduler.Rates{}, Fraction: s.Latency.Fraction, Within: s.Latency.Within})
	if e.reader {
		s.Replicas = favourPreferred(s.Replicas)
		e.followMembers(s.Replicas)
	}
	for _, p := range e.peers {
		p.Retiring = true
	}
	for _, r := range s.Replicas {
		i := slices.IndexFunc(e.peers, func(p *peer) bool { return p.Backend == r.Backend })
		if i < 0 {
			e.peers = append(e.peers, &peer{Replica: r})
			continue
		}
		p, was := e.peers[i], e.peers[i].Replica
		p.Replica = r
		if p.link != nil && was.Address != r.Address && !r.Local {
			e.closeLink(p.link, "the replica has a new address")
		} else if l := p.greeted(); l != nil && was.Share != r.Share {
			e.sendShare(l)
		}
	}
	e.view.Used = e.view.Used || s.Used
	e.doubt(s.InDoubt)
	e.forgetRetired()
	e.configurePlan(s.Latency)
	e.needsReview = true
}

func (e *Engine) forgetRetired() {
	e.peers = slices.DeleteFunc(e.peers, func(p *peer) bool {
		// One that is retiring by a record in doubt may be the one with the data.
		if !p.Retiring || p.bound || e.memory.inDoubt && !e.view.Served {
			return false
		}
		if p.link != nil {
			e.closeLink(p.link, "the replica is retiring")
		}
		return true
	})
}

func (e *Engine) dial() {
	for _, p := range e.peers {
		if p.link == nil && e.due(p.dialAt) {
			p.link = &link{engine: e, peer: p, calls: make([]call, 1), heard: e.now}
			p.link.conn = e.host.Dial(p.Replica, e.hello(), p.link)
		}
	}
}

// linkFailed closes a link for a fault of the replica or the way to it.
func (e *Engine) linkFailed(l *link, cause *wire.Error) {
	p := l.peer
	if cause.Code == wire.Stale {
		e.end(Deposed, fmt.Sprintf("%v: %s", lineage.ErrDeposed, cause.Message))
		return
	}
	p.doubted = p.doubted || e.reader && l.streaming
	e.closeLink(l, cause.Message)
	// Only a refused hello shows that the data is gone. An error in the middle
	// of a session may pass, as when a backend's disk is mounted again.
	p.lost = cause.Code == wire.Lost && l.greetedAt == 0
	longest := maxJoinerRedial
	if p.bound {
		longest = maxMemberRedial
	}
	p.redial = min(max(2*p.redial, memberRedial), longest)
	p.dialAt = e.now + p.redial
	if !p.bound && l.streaming {
		p.faultRedial = min(max(2*p.faultRedial, faultRedial), maxFaultRedial)
		p.dialAt = e.now + p.faultRedial
	}
}

// watchLinks closes the links of replicas that are silent or lag. late is how
// long after its time the engine was woken, which is nobody else's fault.
func (e *Engine) watchLinks(late time.Duration) {
	ages := make([]time.Duration, len(e.peers))
	best := time.Duration(-1)
	for i, p := range e.peers {
		if p.link == nil {
			continue
		}
		p.link.excuse(late, e.now)
		ages[i] = p.link.oldestCall(e.now)
		e.setStalled(p.link, min(ages[i], e.now-p.link.progressed) >= lagLimit)
		if p.link.streaming && p.link.trusted() && e.now-p.link.heard < replicaTimeout && (best < 0 || ages[i] < best) {
			best = ages[i]
		}
	}
	for i, p := range e.peers {
		if p.link != nil {
			lag := ages[i] - best
			if best < 0 {
				lag = 0
			}
			e.watchLink(p.link, lag)
		}
	}
}

func (e *Engine) watchLink(l *link, lag time.Duration) {
	p, limit := l.peer, lagLimit
	if !p.bound {
		limit = joinerLagLimit
	}
	waiting := l.greetedAt == 0 || l.outstanding() > 0
	switch {
	case waiting && e.now-l.heard >= replicaTimeout:
		e.giveUpOn(l, l.heard, fmt.Sprintf("no answer for %s", (e.now-l.heard).Round(time.Second)))
	case lag >= limit && e.now >= l.savingUntil && (!l.waitsItsTurn() || e.now-l.progressed >= lagLimit):
		// A replica that is only waiting its turn on a busy backend is kept:
		// rebuilding it would make the backend busier. So is one that works for a snapshot point.
		e.giveUpOn(l, e.now-lag, fmt.Sprintf("it is %s behind the other replicas", lag.Round(time.Second)))
	case l.refused != nil && e.now-l.refused.at >= faultRedial:
		e.linkFailed(l, l.refused.cause)
	case waiting || e.now-l.heard >= idlePing:
		e.ping(l)
	}
	if l.reads == 0 {
		// A replica that was slow is tried again in time.
		l.readTime /= 2
	}
}

func (l *link) waitsItsTurn() bool { return l.report.Paced && !l.report.Slow || l.squeezed(l.heard) }

func (e *Engine) ping(l *link) {
	if !l.pinging {
		l.pinging = true
		e.send(l, call{}, wire.Request{Op: wire.OpPing})
	}
}

func (e *Engine) setStalled(l *link, stalled bool) {
	e.changed = e.changed || l.stalled != stalled
	l.stalled = stalled
}

func (e *Engine) giveUpOn(l *link, since time.Duration, reason string) {
	if p := l.peer; p.awaySince == 0 || since < p.awaySince {
		p.awaySince = max(since, 1)
	}
	e.linkFailed(l, &wire.Error{Code: wire.Failed, Message: reason})
}

func (l *link) excuse(late, now time.Duration) {
	if late < tickInterval {
		return
	}
	l.heard, l.progressed = min(l.heard+late, now), min(l.progressed+late, now)
	for i := range l.calls {
		l.calls[i].sent = min(l.calls[i].sent+late, now)
	}
}

func (l *link) oldestCall(now time.Duration) (age time.Duration) {
	for i := range l.calls {
		switch c := &l.calls[i]; {
		case c.op == wire.OpSeal || c.isIO() && c.part != nil && !c.part.job.urgent:
			age = max(age, now-c.sent-backgroundGrace)
		case c.isIO():
			age = max(age, now-c.sent)
		}
	}
	return age
}
