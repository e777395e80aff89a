package scheduler

import "time"

// Next starts a request, if one may start now. Call it until it returns false:
// after Add, Done or any change, and at the time that Wake gives.
func (s *Scheduler[T]) Next(now time.Duration) (r Request[T], ok bool) {
	s.advance(now)
	s.expire(now)
	s.releaseFlushes(now)
	if !s.choose(now, &r) {
		return r, false
	}
	s.occupy(&r, 1)
	if r.kind.foreground() {
		r.flow.count(now, -1, 1)
	}
	return r, true
}

// Wake returns the time at which to call Next again, once it has returned
// false. It is Never if only Add or Done can give it something to start.
func (s *Scheduler[T]) Wake() time.Duration {
	at := min(s.firmAt(), s.flushAt())
	if !s.heldFlushes.empty() {
		at = min(at, s.heldFlushes.tags[0])
	}
	if s.inFlight.hasRoom() {
		_, pressingAt := s.nextPressing()
		at = min(at, s.backgroundAt(), s.softAt(), s.shareAt(), pressingAt)
	}
	if s.Squeezed() && (s.classes.waiting() || s.otherFlushes.flows.Len() > 0) {
		at = min(at, s.squeeze.expiresAt)
	}
	return at
}

func (s *Scheduler[T]) choose(now time.Duration, r *Request[T]) bool {
	switch {
	case s.urgent.Len() > 0:
		*r = s.urgent.Pop()
	case s.startFlush(now, &s.firmFlushes, byFirm, r):
	case s.flushAt() <= now && s.startFlush(now, &s.otherFlushes, byOther, r):
		r.passThrough(&s.squeeze.flushes, now, s.otherFlushes.flows.Len()+1)
	case s.firmAt() <= now:
		s.startFloor(now, &s.firm, byFirm, r)
	case !s.inFlight.hasRoom():
		return false
	case s.backgroundAt() <= now:
		s.startBackgroundFloor(now, r)
	case s.softAt() <= now:
		s.startFloor(now, &s.soft, byOther, r)
		if r.throttle == nil {
			r.passThrough(&s.squeeze.lesser, now, s.classes.count())
		}
	case s.shareAt() <= now:
		s.startShare(now, byOther, r)
	default:
		return s.startPressing(now, r)
	}
	return true
}

func (s *Scheduler[T]) firmAt() time.Duration {
	if !s.firmInFlight.within(maxFirmCostInFlight) {
		return Never
	}
	return s.firm.readyAt()
}

func (s *Scheduler[T]) backgroundAt() time.Duration {
	// A part of the nominal rates could be all that an unrated disk can do.
	if s.classes.flows[background].empty() || !s.tariff.rates.rated() {
		return Never
	}
	return max(s.backgroundDue, s.pacer.at)
}

func (s *Scheduler[T]) softAt() time.Duration {
	return max(s.soft.readyAt(), s.squeeze.lesser.readyAt())
}

func (s *Scheduler[T]) shareAt() time.Duration {
	if !s.classes.waiting() {
		return Never
	}
	return max(s.pacer.at, s.squeeze.others.readyAt())
}

func (s *Scheduler[T]) flushAt() time.Duration {
	if queue := &s.otherFlushes; queue.flows.Len() == 0 || queue.inFlight >= flushSlots {
		return Never
	}
	return s.squeeze.flushes.at
}

func (s *Scheduler[T]) startFlush(now time.Duration, queue *flushQueue[T], by route, r *Request[T]) bool {
	f := queue.take()
	if f == nil {
		return false
	}
	*r = s.request(f, f.flushes.Pop(), by)
	if t := &s.squeeze.lesserFlushes; f.floors == &s.firm {
		f.nextFlush = s.bill(now, r)
	} else if by == byFirm && t.part > 0 {
		t.charge(now, r.cost, len(s.squeeze.pressing))
		f.nextFlush = t.at
	}
	s.offerFlush(now, f)
	return true
}

func (s *Scheduler[T]) startFloor(now time.Duration, q *floors[T], by route, r *Request[T]) {
	if s.trickleAfter < 0 && !s.trickling {
		s.startShare(now, byTrickle, r)
	} else {
		f := q.first(now)
		s.takeData(f, by, r)
		var notBefore time.Duration
		if q == &s.firm {
			notBefore = s.billFloor(now, r)
		}
		q.charge(now, f, s.Cost(r.bytes), notBefore)
		s.classes.chargeFloor(realTime, r.cost)
		s.pacer.charge(now, s.paced.cost(r.bytes))
		s.trickleAfter = max(s.trickleAfter-r.cost, -1)
		if f.data.Len() == 0 {
			s.leave(now, f)
		}
	}
	paced := s.paced.cost(r.bytes)
	if q == &s.firm {
		s.firm.pacer.charge(now, paced)
	}
	// Firm floors can exceed the limit for good. The debt then stops growing, so
	// that Soft floors do not go on paying for it afterwards.
	if s.soft.pacer.at < now+catchUp {
		paced = stretch(paced, s.softLimit)
	}
	s.soft.pacer.charge(now, paced)
}

func (s *Scheduler[T]) startBackgroundFloor(now time.Duration, r *Request[T]) {
	s.takePermit(now, byOther, r)
	s.backgroundDue = max(s.backgroundDue, now-catchUp) + stretch(r.cost, min(backgroundFloor, max(s.Unsqueezed(now), trickle)))
	s.classes.chargeFloor(background, r.cost)
	s.pacer.charge(now, s.paced.cost(r.bytes))
}

func (s *Scheduler[T]) startShare(now time.Duration, by route, r *Request[T]) {
	k := s.classes.first()
	if q := &s.classes.flows[k]; k == background {
		s.takePermit(now, by, r)
	} else {
		f := q.first()
		s.takeData(f, by, r)
		q.charge(now, &f.shareTurn, stretch(r.cost, f.weight))
		if f.data.Len() > 0 {
			q.linger(&f.shareTurn, r.cost)
		} else {
			s.leave(now, f)
		}
	}
	s.classes.chargeShare(k, r.cost)
	s.pacer.charge(now, s.paced.cost(r.bytes))
	if k == background || !r.flow.pressesFirmly() || s.bill(now, r) > now {
		r.passThrough(&s.squeeze.others, now, s.classes.count()+1)
	}
	s.trickleAfter = max(s.trickleAfter, stretch(r.cost, trickle))
}

func (s *Scheduler[T]) takeData(f *Flow[T], by route, r *Request[T]) {
	*r = s.request(f, f.data.Pop(), by)
	s.queued[f.class]--
}

// takePermit serves the volumes alike, whatever their weights.
func (s *Scheduler[T]) takePermit(now time.Duration, by route, r *Request[T]) {
	q := &s.classes.flows[background]
	f := q.first()
	*r = s.request(f, f.permits.Pop(), by)
	q.charge(now, &f.permitTurn, r.cost)
	if f.permits.Len() > 0 {
		q.stay(&f.permitTurn)
	} else {
		q.leave(now, &f.permitTurn)
	}
}
