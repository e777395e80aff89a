package defence

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/latency"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	// A volume is behind its floor from a debt of behindFrom until that is paid. The others thus run in
	// bursts at their full depth, which gets twice as much of their work done as an even trickle does.
	behindFrom = 50 * time.Millisecond
	// Needless waits have no pressure up to leastDebt, and all from fullDebt. Up to mostDebt of a stall is made up.
	leastDebt = 20 * time.Millisecond
	fullDebt  = 170 * time.Millisecond
	mostDebt  = 500 * time.Millisecond
	// aim is the part of its floor that a volume is steered to.
	aim = 1.02
	// tolerance is the part of its time that a volume below its floor may lose to others.
	tolerance = 0.05
	// ownPace is the part of its best pace that a volume is held to, if that pace does not reach its floor.
	ownPace = 0.8

	// The others have given way once the pressure has been at nearlyAll for long enough for their work to settle.
	nearlyAll = scheduler.MaxLevel - 16
	settle    = 250 * time.Millisecond

	// fullLateness is the number of late requests that bring the full pressure.
	fullLateness = 16
	// lateAim is the part of the late requests that a target allows to which a volume is steered.
	lateAim = 0.5

	// A volume that has been idle for so long no longer presses. The requests that
	// a latency target is for may come singly, and must each find the way clear.
	floorHold   = 200 * time.Millisecond
	latencyHold = 1250 * time.Millisecond
)

// Contract is what is defended.
type Contract struct {
	Floor bool
	// Fraction of the requests must end Within a time, unless that is zero.
	Fraction float64
	Within   time.Duration
}

// A Guard follows one volume. The zero value defends nothing, and a time must be given to Advance before each event.
//
// A request's worth is the time in which the floor allows for it.
type Guard struct {
	contract  Contract
	baselines *[shapes]baseline

	now time.Duration
	// outstanding counts the requests that the client waits for, and blocked is set while it cannot hand over more.
	outstanding int
	blocked     bool
	waitedAt    time.Duration
	// share is the time that one request would have had by now, if each moment were divided among those outstanding.
	share time.Duration

	floorDebt, paceDebt time.Duration
	behind              bool
	lateness            float64
	// easedAt is when the pressure was last short of nearlyAll.
	easedAt time.Duration
	period  period
}

// period is the time since Owed was last called.
type period struct {
	length, waited time.Duration
	// lost is how much longer the client has waited than it would at its best, and answered is the worth that it got.
	lost, answered time.Duration
}

// A Ticket stands for an outstanding request.
type Ticket struct {
	share   time.Duration
	shape   uint8
	counted bool
}

// SetContract keeps what has been learnt.
func (g *Guard) SetContract(c Contract) {
	if c != g.contract {
		g.contract, g.floorDebt, g.paceDebt, g.lateness = c, 0, 0, 0
	}
	if c != (Contract{}) && g.baselines == nil {
		g.baselines = new([shapes]baseline)
	}
}

// Waiting reports whether the client waits for anything.
func (g *Guard) Waiting() bool { return g.outstanding > 0 || g.blocked }

// Advance accounts for the time since the last event.
func (g *Guard) Advance(now time.Duration) {
	elapsed, first := now-g.now, g.now == 0
	if g.now = now; g.baselines == nil || first {
		return
	}
	g.period.length += elapsed
	g.floorDebt = min(g.floorDebt+elapsed, mostDebt)
	g.behind = g.behind || g.floorDebt >= behindFrom
	g.paceDebt -= scale(elapsed, tolerance)
	switch {
	case g.Waiting():
		g.waitedAt = now
		g.paceDebt += elapsed
		g.period.waited += elapsed
		g.period.lost += elapsed
		g.share += elapsed / time.Duration(max(g.outstanding, 1))
	case now-g.waitedAt > floorHold:
		g.floorDebt = min(g.floorDebt, behindFrom)
		g.paceDebt -= min(elapsed, now-g.waitedAt-floorHold)
	}
	g.paceDebt = min(g.paceDebt, mostDebt)
	if !g.Waiting() {
		g.paceDebt = max(g.paceDebt, 0)
	}
}

// Block says whether the client waits with requests that have yet to Begin.
func (g *Guard) Block(blocked bool) { g.blocked = blocked && g.baselines != nil }

// Begin counts a request as outstanding. A flush's size is that of the writes that it makes durable.
func (g *Guard) Begin(op Op, bytes int64) Ticket {
	if g.baselines == nil {
		return Ticket{}
	}
	g.outstanding++
	return Ticket{share: g.share, shape: shapeOf(op, bytes, g.outstanding), counted: true}
}

// Drop ends a request that has failed.
func (g *Guard) Drop(t Ticket) {
	if t.counted {
		g.outstanding--
	}
}

// End ends a request that has been answered, and reports whether it was late.
func (g *Guard) End(t Ticket, took time.Duration, bytes int64, worth time.Duration) (late bool) {
	if !t.counted {
		return false
	}
	b := &g.baselines[t.shape]
	alone := b.alone(g.now)
	g.outstanding--
	// Of the time that the client has waited on this request's account, so much was needed.
	needed := func(baseline time.Duration) time.Duration {
		return scale(g.share-t.share, float64(baseline)/float64(max(took, 1)))
	}
	g.paceDebt = max(g.paceDebt-needed(alone), -alone)
	if g.period.answered += worth; b.best > 0 {
		g.period.lost -= needed(b.best)
	} else {
		g.period.lost -= needed(took)
	}

	if within := g.contract.Within; within > 0 {
		g.lateness -= lateAim * (1 - g.contract.Fraction)
		// Nobody gives way to a request that would be late alone.
		if late = latency.Scaled(took, bytes) > within; late && latency.Scaled(alone, bytes) <= within {
			g.lateness++
		}
		g.lateness = min(max(g.lateness, 0), fullLateness)
	}
	if p := g.Pressure(); max(p.Floor, p.Latency) < nearlyAll {
		g.easedAt = g.now
	}
	b.add(g.now, took, g.now-g.easedAt > settle)
	return late
}

// Deliver counts worth towards the floor. It covers the time until the next request is due.
func (g *Guard) Deliver(worth time.Duration) {
	g.floorDebt = max(g.floorDebt-scale(worth, 1/aim), -worth)
	g.behind = g.behind && g.floorDebt > 0
}

// Pressure is what the volume now asks of its backends.
func (g *Guard) Pressure() (p scheduler.Pressure) {
	idle := g.now - g.waitedAt
	if g.contract.Floor && g.behind && idle < floorHold {
		p.Floor = level(float64(g.paceDebt-leastDebt) / float64(fullDebt-leastDebt))
	}
	if g.lateness > 0 && idle < latencyHold {
		p.Latency = max(level(g.lateness/fullLateness), 1)
	}
	return p
}

// Owed returns how much of its floor the volume has been owed since the last call: what it
// would have got without its needless waits, up to the floor. A slow disk's pace excuses nothing.
func (g *Guard) Owed(slowDisk bool) time.Duration {
	p := g.period
	if g.period = (period{}); slowDisk {
		p.lost = p.waited
	}
	switch {
	case !g.contract.Floor:
		return 0
	case p.lost >= p.length:
		return p.length
	}
	return min(scale(p.answered, ownPace*float64(p.length)/float64(p.length-p.lost)), p.length)
}

func level(part float64) scheduler.Level {
	return scheduler.Level(min(max(part, 0), 1) * float64(scheduler.MaxLevel))
}

func scale(d time.Duration, by float64) time.Duration { return time.Duration(float64(d) * by) }
