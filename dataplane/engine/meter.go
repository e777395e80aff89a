package engine

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	// fullDemand is how much of its floor a volume must keep outstanding to be owed all
	// of it, whatever it has been seen to reach. One that keeps less is owed at least in proportion.
	fullDemand = 20 * time.Millisecond
	// meterWindow is the number of ticks over which delivery is judged.
	meterWindow = 10
	// leastEvidence is the least that must be owed in a window for a breach.
	leastEvidence = time.Second

	breachBelow = 0.90
	clearFrom   = 0.95
)

// Cause is why a contract is missed.
type Cause string

const (
	// BackendSlow means that a disk does not keep up with its rates.
	BackendSlow Cause = "BackendSlow"
	// BackendBusy means that requests wait at a backend, or on the way to it.
	BackendBusy Cause = "BackendBusy"
	// ReplicaAway means that I/O waited for a member that could not be reached.
	ReplicaAway Cause = "ReplicaAway"
)

// FloorStatus says whether the volume gets its floor while it asks for it.
type FloorStatus struct {
	Breached bool
	// Attainment is the part of what was owed in the last ten seconds that was delivered.
	Attainment float64
	// Cause and Backend explain a breach.
	Cause   Cause
	Backend string
	// Owed is how many seconds of its floor the volume has asked for, and Short how many of those it did not get.
	Owed, Short time.Duration
}

// meter compares what the volume is owed with what it gets. Its unit is a
// second of the floor, so that requests of all sizes can be added up.
type meter struct {
	floor scheduler.Rates
	// outstanding is the worth of the requests that are past the ceiling and not yet delivered.
	outstanding time.Duration
	at          time.Duration

	window [meterWindow]meterTick
	ticks  int
	status FloorStatus
}

type meterTick struct {
	owed, delivered time.Duration
	// cause and backend are what held the volume up most, as the tick ended.
	cause   Cause
	backend string
}

func (m *meter) current() *meterTick { return &m.window[m.ticks%meterWindow] }

func (m *meter) advance(now time.Duration) {
	if m.outstanding > 0 {
		m.current().owed += time.Duration(float64(now-m.at) * float64(min(m.outstanding, fullDemand)) / float64(fullDemand))
	}
	m.at = now
}

func (m *meter) deliver(worth time.Duration) {
	m.outstanding -= worth
	m.current().delivered += worth
}

// ask counts a request as outstanding, and returns its worth. A floor books a
// part of a backend's time, so a request that is dear there is worth more.
func (e *Engine) ask(r *block.Request) time.Duration {
	floor, bytes := e.meter.floor, transferred(r)
	if floor == (scheduler.Rates{}) {
		return 0
	}
	worth := floor.Cost(int(bytes))
	for _, p := range e.peers {
		if l := p.streaming(); l != nil && p.bound {
			if part := l.report.Part(floor); part > 0 {
				worth = max(worth, time.Duration(float64(l.report.Cost(int(bytes)))/part))
			}
		}
	}
	e.meter.outstanding += worth
	return worth
}

func (e *Engine) judgeFloor() {
	m, was := &e.meter, e.meter.status
	last, s := m.current(), &m.status
	last.owed = max(last.owed, e.guard.Owed(e.anySlow()))
	if last.delivered < last.owed {
		last.cause, last.backend = e.hindrance()
	}
	for _, p := range e.peers {
		if p.link != nil {
			p.link.heldUp = 0
		}
	}
	var owed, delivered time.Duration
	for _, t := range m.window {
		owed, delivered = owed+t.owed, delivered+t.delivered
	}
	s.Attainment = 1
	if owed >= leastEvidence {
		s.Attainment = min(1, float64(delivered)/float64(owed))
	}
	s.Owed += last.owed
	s.Short += time.Duration(float64(last.owed) * (1 - s.Attainment))
	s.Breached = s.Attainment < breachBelow || s.Breached && s.Attainment < clearFrom
	if s.Cause, s.Backend = "", ""; s.Breached {
		s.Cause, s.Backend = m.blame()
	}
	e.changed = e.changed || s.Breached != was.Breached || s.Cause != was.Cause || s.Backend != was.Backend
	m.ticks++
	*m.current() = meterTick{}
}

func (e *Engine) anySlow() bool {
	return slices.ContainsFunc(e.peers, func(p *peer) bool { return p.streaming() != nil && p.link.report.Slow })
}

// blame prefers a cause that was seen for certain anywhere in the window, the latest first.
func (m *meter) blame() (cause Cause, backend string) {
	for age := range meterWindow {
		t := m.window[(m.ticks+meterWindow-age)%meterWindow]
		if t.cause != "" && (cause == "" || cause == BackendBusy && t.cause != BackendBusy) {
			cause, backend = t.cause, t.backend
		}
	}
	return cause, backend
}

func (e *Engine) hindrance() (cause Cause, backend string) {
	longest := time.Duration(-1)
	for _, p := range e.peers {
		l := p.streaming()
		if p.bound && l == nil && (!e.reader || p.Preferred || len(e.blocked) > 0) {
			return ReplicaAway, p.Backend
		}
		if l == nil {
			continue
		}
		if age := l.oldestCall(e.now) + l.heldUp; age > longest {
			longest, cause, backend = age, BackendBusy, p.Backend
			if e.now-l.heard > 2*tickInterval {
				cause = ReplicaAway
			} else if l.report.Slow {
				cause = BackendSlow
			}
		}
	}
	return cause, backend
}
