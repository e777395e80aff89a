package scheduler

import (
	"math"
	"slices"
	"time"
)

// A Level says how far other work is to give way. At zero it need not. From there
// the part of the backend that it keeps falls by equal factors, to leastPart at MaxLevel.
type Level uint8

// MaxLevel leaves the others only a trickle.
const MaxLevel Level = math.MaxUint8

func (l Level) part() float64 { return math.Pow(leastPart, float64(l)/float64(MaxLevel)) }

// Pressure is what a volume asks of its backends while it falls short of its floor or its latency.
type Pressure struct{ Floor, Latency Level }

const (
	// PressureLife is how long a pressure lasts unless it is renewed.
	PressureLife = 250 * time.Millisecond
	// leastPart is small, since requests that come singly take several times the processor time of those in a batch.
	leastPart = 0.005
	// squeezeBurst is the unused time that squeezed work saves up. It only covers late timers.
	squeezeBurst = 5 * time.Millisecond
	// longestRound is the time in which every squeezed flow has a turn, however many they are.
	// Their engines would otherwise take the replicas here for dead.
	longestRound = 2 * time.Second
)

// A throttle holds some work to a part of the backend's time. With a part of zero it is open.
type throttle struct {
	part float64
	at   time.Duration
	// inFlight counts the reads and writes that it has let through.
	inFlight int
}

// set has what is owed paid off at the new rate.
func (t *throttle) set(now time.Duration, part float64) {
	if part == 0 || t.part == 0 {
		t.at = 0
	} else if t.at > now {
		t.at = now + min(time.Duration(float64(t.at-now)*t.part/part), longestRound)
	}
	t.part = part
}

func (t *throttle) charge(now, cost time.Duration, flows int) {
	t.at = max(t.at, now-squeezeBurst) + min(stretch(cost, t.part), longestRound/time.Duration(max(flows, 1)))
}

// readyAt returns the time from which it lets a request through. It bounds the depth of the queue as it does the rate.
func (t *throttle) readyAt() time.Duration {
	if t.part > 0 && float64(t.inFlight) >= t.part*maxSlots {
		return Never
	}
	return t.at
}

// passThrough counts a request against a throttle that so many flows share, unless that is open.
func (r *Request[T]) passThrough(t *throttle, now time.Duration, flows int) {
	if t.part > 0 {
		t.charge(now, r.cost, flows)
		r.throttle = t
	}
}

// A squeeze makes room for the flows that press. Going first is not enough for
// them, since a request waits in the disk, in the network and for a processor
// behind all that has been started. So less is started.
type squeeze[T any] struct {
	// pressing is served in rotation. None of it expires before expiresAt.
	pressing  []*Flow[T]
	expiresAt time.Duration
	// others holds back all work beyond floors, but that of the flows that press, and flushes
	// does the same for flushes, so that neither can starve the other.
	others, flushes throttle
	// lesser holds back Soft floors, and flows that press for one or for latency, while a Firm floor presses.
	// lesserFlushes does the same for the flushes of those that press and have no Firm floor.
	lesser, lesserFlushes throttle
}

func (f *Flow[T]) presses() bool { return f.pressure != Pressure{} }

func (f *Flow[T]) pressesFirmly() bool { return f.pressure.Floor > 0 && f.contract.Firm }

// Press gives a flow's pressure, which replaces its last. A flow that has been promised nothing has none.
func (s *Scheduler[T]) Press(now time.Duration, f *Flow[T], p Pressure) {
	s.advance(now)
	if f.class != realTime {
		p = Pressure{}
	}
	if f.pressedUntil = now + PressureLife; p != f.pressure {
		s.setPressure(f, p)
		s.resqueeze(now)
	}
}

// Squeezed reports whether any flow presses.
func (s *Scheduler[T]) Squeezed() bool { return len(s.squeeze.pressing) > 0 }

// Unsqueezed returns the part of the backend's time that is left to work beyond floors: 1 unless a flow presses.
func (s *Scheduler[T]) Unsqueezed(now time.Duration) float64 {
	if s.expire(now); !s.Squeezed() {
		return 1
	}
	return s.squeeze.others.part
}

func (s *Scheduler[T]) setPressure(f *Flow[T], p Pressure) {
	q, was, queue := &s.squeeze, f.presses(), s.flushQueue(f)
	if f.pressure = p; f.presses() && !was {
		q.pressing = append(q.pressing, f)
	} else if was && !f.presses() {
		i := slices.Index(q.pressing, f)
		q.pressing = slices.Delete(q.pressing, i, i+1)
	}
	if f.inFlushQueue && queue != s.flushQueue(f) {
		queue.withdraw(f)
		s.flushQueue(f).offer(f)
	}
}

func (s *Scheduler[T]) expire(now time.Duration) {
	q := &s.squeeze
	if len(q.pressing) == 0 || now < q.expiresAt {
		return
	}
	for i := len(q.pressing) - 1; i >= 0; i-- {
		if f := q.pressing[i]; now >= f.pressedUntil {
			s.setPressure(f, Pressure{})
		}
	}
	s.resqueeze(now)
}

func (s *Scheduler[T]) resqueeze(now time.Duration) {
	q := &s.squeeze
	var firm, soft, latency Level
	q.expiresAt = Never
	for _, f := range q.pressing {
		if f.contract.Firm {
			firm = max(firm, f.pressure.Floor)
		} else {
			soft = max(soft, f.pressure.Floor)
		}
		latency, q.expiresAt = max(latency, f.pressure.Latency), min(q.expiresAt, f.pressedUntil)
	}
	var others, lesser float64
	if len(q.pressing) > 0 {
		others = max(firm, latency).part()
	}
	if soft > 0 {
		// Soft floors take no more than the bound of the real-time share.
		others = min(others, max(soft.part(), 1-s.softLimit))
	}
	if firm > 0 {
		lesser = (firm / 2).part()
	}
	q.others.set(now, others)
	q.flushes.set(now, others)
	q.lesser.set(now, lesser)
	q.lesserFlushes.set(now, lesser)
}

// nextPressing returns the place of the flow that presses and may start a request soonest, and when that is.
func (s *Scheduler[T]) nextPressing() (place int, at time.Duration) {
	at = Never
	for i, f := range s.squeeze.pressing {
		ready := max(s.pacer.at, f.nextPress)
		if !f.pressesFirmly() {
			ready = max(ready, s.squeeze.lesser.readyAt())
		}
		if f.data.Len() > 0 && max(ready, s.meter.at) < at {
			place, at = i, max(ready, s.meter.at)
		}
	}
	return place, at
}

// startPressing gives a flow that presses what the squeeze has taken from the others.
func (s *Scheduler[T]) startPressing(now time.Duration, r *Request[T]) bool {
	place, at := s.nextPressing()
	if at > now {
		return false
	}
	q := &s.squeeze
	f := q.pressing[place]
	q.pressing = append(slices.Delete(q.pressing, place, place+1), f)
	s.takeData(f, byOther, r)
	s.classes.chargeFloor(realTime, r.cost)
	s.pacer.charge(now, s.paced.cost(r.bytes))
	if f.pressesFirmly() {
		f.nextPress = s.bill(now, r)
	} else {
		r.passThrough(&q.lesser, now, len(q.pressing))
	}
	if f.data.Len() == 0 {
		s.leave(now, f)
	}
	return true
}
