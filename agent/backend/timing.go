package backend

import (
	"math/rand/v2"
	"time"
)

const (
	// statedPause goes before the first probe of a device whose backend states its rates, and so can do without.
	statedPause = 45 * time.Second
	// failedPause follows a probe that has failed, and doubles with each further one up to ten minutes.
	failedPause = 5 * time.Second

	// idleRequests is the requests a second that volumes make while they have no I/O to do.
	idleRequests = 10
	// A device is idle once its backends have been so for restUnsettled, or for restSettled if there is no hurry.
	restUnsettled, restSettled = 10 * time.Second, time.Minute
	// overdue is how long a probe waits for the rest of the machine to be quiet. The first waits no longer for the backends.
	overdue = 10 * time.Minute

	// A slow spell counts as a probe for each slowSpell that it lasts. So does a fast one, sooner.
	slowSpell, fastSpell = 5 * time.Minute, 30 * time.Second
)

// A look is what a device has done so far.
type look struct {
	counters
	// requests is the total of this node's backends on it.
	requests int64
	// delivers is below 1 while one of them is slow, and served is the total of what they have done, at the measured rates.
	delivers float64
	served   time.Duration
}

// A move is what to do about a device.
type move int

const (
	wait move = iota
	probeIdle
	probeBusy
)

// timing decides when a device is probed, and when live traffic corrects its figures.
type timing struct {
	due      time.Time
	failures int
	last     look
	// busyAt is when its backends last had I/O. The others are when it was last not slow, and not faster than measured.
	busyAt, notSlowAt, notFastAt time.Time
	// servedThen is the total at notFastAt.
	servedThen time.Duration
}

func newTiming(now time.Time, statesRates bool) timing {
	t := timing{due: now, notSlowAt: now, notFastAt: now}
	if statesRates {
		t.putOff(now, statedPause)
	}
	return t
}

// putOff waits for up to twice a pause.
func (t *timing) putOff(now time.Time, pause time.Duration) { t.due = now.Add(pause + rand.N(pause)) }

func (t *timing) failed(now time.Time) {
	t.putOff(now, min(failedPause<<min(t.failures, 8), overdue))
	t.failures++
}

// next takes in a look. It also returns the factor of the measured rates that live traffic has got for long enough to count, or zero.
func (t *timing) next(seen look, known, settled bool) (next move, factor float64) {
	was, now := t.last, seen.at
	if t.last = seen; was.at.IsZero() {
		t.servedThen = seen.served
		return wait, 0
	}
	if float64(seen.requests-was.requests) > idleRequests*now.Sub(was.at).Seconds() {
		t.busyAt = now
	}
	// A disk that has hung says nothing of its rates.
	if seen.delivers >= 1 || seen.delivers <= 0 {
		t.notSlowAt = now
	} else if now.Sub(t.notSlowAt) >= slowSpell {
		factor, t.notSlowAt, t.due = seen.delivers, now, now
	}
	if seen.served-was.served <= now.Sub(was.at) {
		t.notFastAt, t.servedThen = now, seen.served
	} else if now.Sub(t.notFastAt) >= fastSpell {
		factor = float64(seen.served-t.servedThen) / float64(now.Sub(t.notFastAt))
		t.notFastAt, t.servedThen = now, seen.served
	}

	rest := restUnsettled
	if settled {
		rest = restSettled
	}
	switch late := now.Sub(t.due); {
	case late < 0:
	case now.Sub(t.busyAt) >= rest && (seen.quietSince(was.counters) || late >= overdue):
		next = probeIdle
	case !known && late >= overdue:
		next = probeBusy
	}
	return next, factor
}

// lookAgain is the pause before the next look, which is short while a probe waits for its turn.
func (t *timing) lookAgain(now time.Time) time.Duration {
	pause := time.Second
	if now.Add(2*pause).After(t.due) && now.Sub(t.busyAt) >= restUnsettled {
		pause = 200 * time.Millisecond
	}
	return pause + rand.N(pause)
}
