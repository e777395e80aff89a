package scheduler

import (
	"math"
	"time"

	"github.com/sluice-storage/sluice/internal/fifo"
)

// Never is a time that does not come.
const Never time.Duration = math.MaxInt64

// Kind says how a request is scheduled.
type Kind uint8

const (
	// Read and Write start, within a flow, in the order of their arrival.
	// They cost one operation if they have no bytes.
	Read Kind = iota
	Write
	// Flush is held back only in a squeeze, and does not wait for the flow's reads and writes.
	Flush
	// Permit pays for background I/O, and does none itself. Repair waits for one
	// before it uses a connection that it shares.
	Permit
	// Prepaid is the I/O that a Permit has paid for. It starts at once.
	Prepaid
)

func (k Kind) transfers() bool  { return k <= Write }
func (k Kind) foreground() bool { return k <= Flush }

// A Request is one that Next has started.
type Request[T any] struct {
	Item T

	flow  *Flow[T]
	bytes int
	cost  time.Duration
	kind  Kind
	class class
	route route
	// throttle is the one that it has passed, if any.
	throttle *throttle
}

// Bytes returns the size that it was added with.
func (r Request[T]) Bytes() int { return r.bytes }

// A route is the way by which a request came to start, and so the slot it holds.
type route uint8

const (
	byHurry route = iota
	byFirm
	byOther
	byTrickle
)

// A Scheduler orders one backend's requests, each of which carries a T.
type Scheduler[T any] struct {
	// rates are the stated ones, and paced their prices. Nothing else paces the backend.
	rates    Rates
	paced    prices
	measured Costs
	tariff   tariff
	// device has the measured prices alone.
	device tariff
	// pacer is charged for everything, but holds back no flow's floor.
	pacer pacer

	urgent        fifo.Queue[Request[T]]
	firm, soft    floors[T]
	softLimit     float64
	backgroundDue time.Duration
	classes       classes[T]
	holders       []*Flow[T] // the flows that have a floor
	queued        [classCount]int

	// trickleAfter is the work that floors may do before something else has a turn.
	trickleAfter time.Duration
	trickling    bool

	squeeze squeeze[T]

	inFlight, firmInFlight    occupancy
	firmFlushes, otherFlushes flushQueue[T]
	// heldFlushes has the flows whose flushes wait for their nextFlush.
	heldFlushes tagHeap[T]

	meter meter
}

// New returns a scheduler at time zero, whose classes have equal shares.
func New[T any](rates Rates) *Scheduler[T] {
	s := &Scheduler[T]{rates: rates, tariff: newTariff(rates, Costs{}), paced: rates.paced()}
	s.SetShare(0.5, 1)
	return s
}

// SetRates changes the backend's stated rates.
func (s *Scheduler[T]) SetRates(now time.Duration, rates Rates) {
	if rates == s.rates {
		return
	}
	s.rates, s.tariff, s.paced = rates, newTariff(rates, s.measured), rates.paced()
	// What was charged at the old prices could take long to pay off.
	s.pacer.at, s.firm.pacer.at, s.soft.pacer.at, s.backgroundDue = now, now, now, now
	s.trickleAfter, s.classes.credit = 0, [classCount]float64{}
	s.meter.forgetDelivery()
	for _, f := range s.holders {
		s.bind(now, f, f.contract)
	}
}

// SetCosts changes what the backend has been measured to do.
func (s *Scheduler[T]) SetCosts(now time.Duration, measured Costs) {
	was := s.tariff.rates
	s.device = newTariff(Rates{}, measured)
	if s.measured, s.tariff = measured, newTariff(s.rates, measured); s.tariff.rates == was {
		return
	}
	for _, f := range s.holders {
		s.bind(now, f, f.contract)
	}
}

// Rates returns those by which a request's size counts towards a floor. Unless stated rates
// say otherwise, a database's page is one request, though it takes a little longer than the smallest.
func (s *Scheduler[T]) Rates() Rates {
	const largestPage = 16 << 10
	measured := s.measured.Write
	measured.BytesPerSecond = max(measured.BytesPerSecond, measured.IOPS*largestPage)
	return s.rates.Within(measured)
}

// Cost returns the backend's time that a write takes.
func (s *Scheduler[T]) Cost(bytes int) time.Duration { return s.tariff.write.cost(bytes) }

// SetShare sets the real-time class's share, and the part of the backend past
// which Soft floors are not served as floors.
func (s *Scheduler[T]) SetShare(share, limit float64) {
	s.classes.share = [classCount]float64{realTime: share, bestEffort: 1 - share, background: backgroundFloor}
	s.softLimit = min(max(limit, trickle), 1-backgroundFloor)
}

// FirmFloors returns the part of the backend that Firm floors take together.
func (s *Scheduler[T]) FirmFloors() float64 {
	var sum float64
	for _, f := range s.holders {
		if f.floors == &s.firm {
			sum += f.floor
		}
	}
	return sum
}

// Add queues a request.
func (s *Scheduler[T]) Add(now time.Duration, f *Flow[T], item T, kind Kind, bytes int) {
	s.advance(now)
	e := entry[T]{item, bytes, kind}
	if kind.foreground() {
		f.count(now, 1, 0)
	}
	if kind.transfers() {
		s.meter.arrive(f.class, bytes)
	}
	switch {
	case kind == Prepaid || f.closed:
		s.urgent.Push(s.request(f, e, byHurry))
	case kind == Flush:
		f.flushes.Push(e)
		s.offerFlush(now, f)
	case kind == Permit:
		if f.permits.Push(e); f.permits.Len() == 1 {
			s.classes.flows[background].join(now, &f.permitTurn, gapCredit)
		}
	case f.data.Len() == 0:
		f.data.Push(e)
		s.join(now, f)
	default:
		f.data.Push(e)
		s.queued[f.class]++
	}
}

// Hurry lets a flow's waiting requests start at once, uncharged.
func (s *Scheduler[T]) Hurry(now time.Duration, f *Flow[T]) {
	s.advance(now)
	s.leave(now, f)
	s.classes.flows[background].leave(now, &f.permitTurn)
	s.firmFlushes.withdraw(f)
	s.otherFlushes.withdraw(f)
	s.heldFlushes.remove(&f.heldFlush)
	for _, queue := range [...]*fifo.Queue[entry[T]]{&f.data, &f.flushes, &f.permits} {
		for queue.Len() > 0 {
			s.urgent.Push(s.request(f, queue.Pop(), byHurry))
		}
	}
}

// Done records that a request has finished.
func (s *Scheduler[T]) Done(now time.Duration, r Request[T]) {
	s.advance(now)
	s.occupy(&r, -1)
	f := r.flow
	switch r.kind {
	case Prepaid:
		s.meter.finish(r.class, r.cost)
	case Flush:
		f.count(now, 0, -1)
		s.endFlush(now, f, r.route)
	case Read, Write:
		f.count(now, 0, -1)
		f.stats.Bytes += int64(r.bytes)
		f.stats.Ops++
		f.stats.Served += r.cost
		s.meter.finish(r.class, r.cost)
	}
}

func (s *Scheduler[T]) request(f *Flow[T], e entry[T], by route) Request[T] {
	r := Request[T]{Item: e.item, flow: f, bytes: e.bytes, cost: s.tariff.cost(e.kind, e.bytes), kind: e.kind, class: f.class, route: by}
	if !e.kind.foreground() {
		r.class = background
	}
	return r
}

// occupy takes a request's slot, or with a count of -1 gives it back.
func (s *Scheduler[T]) occupy(r *Request[T], count int) {
	if r.kind == Flush {
		s.meter.flushes += count
		return
	}
	if r.kind != Permit {
		s.meter.transfers += count
	}
	s.inFlight.add(count, r.cost)
	if r.throttle != nil {
		r.throttle.inFlight += count
	}
	switch r.route {
	case byFirm:
		s.firmInFlight.add(count, r.cost)
	case byTrickle:
		s.trickling = count > 0
	}
}

func (s *Scheduler[T]) flushQueue(f *Flow[T]) *flushQueue[T] {
	if f.floors == &s.firm || f.presses() {
		return &s.firmFlushes
	}
	return &s.otherFlushes
}

func (s *Scheduler[T]) endFlush(now time.Duration, f *Flow[T], by route) {
	switch by {
	case byHurry:
		return
	case byFirm:
		s.firmFlushes.inFlight--
	default:
		s.otherFlushes.inFlight--
	}
	f.flushing--
	s.offerFlush(now, f)
}
