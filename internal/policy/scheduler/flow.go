package scheduler

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/fifo"
)

// DefaultWeight is the weight of a contract that states none.
const DefaultWeight = 100

// Contract is what a flow is promised on one backend.
type Contract struct {
	Floor Rates
	// Firm puts the floor before all Soft floors.
	Firm bool
	// Weight is the flow's part of what floors leave to its class.
	Weight int
	// RealTime puts the flow in the real-time class, as any floor does.
	RealTime bool
}

// FlowStats are a flow's totals. Background work is left out.
type FlowStats struct {
	// Bytes, Ops and Served are the size, number and cost of the reads and
	// writes that have finished.
	Bytes, Ops int64
	Served     time.Duration
	// Waiting is the time for which it had a request in the scheduler, and Backlogged
	// that for which it had one there or on the disk. Flushes count.
	Backlogged, Waiting time.Duration
}

// A Flow is one volume's requests to one backend.
type Flow[T any] struct {
	data      fifo.Queue[entry[T]]
	shareTurn turn[T]
	weight    float64 // relative to DefaultWeight
	class     class

	// floors is where its floor is served, or nil if it has none.
	floors    *floors[T]
	floor     float64
	due       time.Duration
	early     node[T]
	floorTurn turn[T]

	// waiting and running count foreground requests. stats is complete up to statsAt.
	waiting, running int
	statsAt          time.Duration
	stats            FlowStats
	// idleAt is when it counts as idle, if it then has no requests.
	idleAt time.Duration
	closed bool

	flushes      fifo.Queue[entry[T]]
	flushing     int
	inFlushQueue bool
	// nextFlush and nextPress are the earliest times for a flush, and for a request that its pressure gains it.
	nextFlush, nextPress time.Duration
	heldFlush            node[T]

	permits    fifo.Queue[entry[T]]
	permitTurn turn[T]

	contract Contract
	tenant   *Tenant
	// pressure holds until pressedUntil.
	pressure     Pressure
	pressedUntil time.Duration
}

type entry[T any] struct {
	item  T
	bytes int
	kind  Kind
}

// count records a change in the number of foreground requests.
func (f *Flow[T]) count(now time.Duration, waiting, running int) {
	elapsed := now - f.statsAt
	if f.waiting > 0 {
		f.stats.Waiting += elapsed
	}
	if f.waiting+f.running > 0 {
		f.stats.Backlogged += elapsed
		f.idleAt = now + idleAfter
	} else if now >= f.idleAt {
		f.due = max(f.due, now)
	}
	f.statsAt = now
	f.waiting += waiting
	f.running += running
}

// Stats returns the flow's totals.
func (f *Flow[T]) Stats(now time.Duration) FlowStats {
	f.count(now, 0, 0)
	return f.stats
}

// NewFlow adds a flow. One that has a floor must be closed when it is done with.
func (s *Scheduler[T]) NewFlow(now time.Duration, c Contract) *Flow[T] {
	f := &Flow[T]{}
	f.shareTurn.flow, f.floorTurn.flow, f.permitTurn.flow, f.early.flow, f.heldFlush.flow = f, f, f, f, f
	s.bind(now, f, c)
	return f
}

// SetContract changes a flow's contract, for its waiting requests too.
func (s *Scheduler[T]) SetContract(now time.Duration, f *Flow[T], c Contract) {
	if c != f.contract && !f.closed {
		s.bind(now, f, c)
	}
}

// Close hurries a flow's requests, now and from now on, and gives up its floor.
func (s *Scheduler[T]) Close(now time.Duration, f *Flow[T]) {
	s.Hurry(now, f)
	s.bind(now, f, Contract{})
	f.closed = true
}

// bind gives a flow a contract, and a fresh start under it.
func (s *Scheduler[T]) bind(now time.Duration, f *Flow[T], c Contract) {
	s.Press(now, f, Pressure{})
	s.leave(now, f)
	had := f.floors != nil

	f.contract, f.weight, f.class, f.floors = c, 1, bestEffort, nil
	if c.Weight > 0 {
		f.weight = float64(c.Weight) / DefaultWeight
	}
	f.floor = s.tariff.rates.Part(c.Floor)
	switch {
	case f.floor > 0 && c.Firm:
		f.class, f.floors = realTime, &s.firm
	case f.floor > 0:
		f.class, f.floors = realTime, &s.soft
	case c.RealTime:
		f.class = realTime
	}
	f.due, f.shareTurn.keepUntil, f.floorTurn.keepUntil = now, 0, 0

	if has := f.floors != nil; has && !had {
		s.holders = append(s.holders, f)
	} else if had && !has {
		s.holders = slices.DeleteFunc(s.holders, func(h *Flow[T]) bool { return h == f })
	}
	if f.data.Len() > 0 {
		s.join(now, f)
	}
}

// join puts a flow in line for its reads and writes. It is in line exactly
// while it has some waiting.
func (s *Scheduler[T]) join(now time.Duration, f *Flow[T]) {
	s.queued[f.class] += f.data.Len()
	s.classes.flows[f.class].join(now, &f.shareTurn, stretch(gapCredit, f.weight))
	if f.floors != nil {
		f.floors.join(now, f)
	}
}

func (s *Scheduler[T]) leave(now time.Duration, f *Flow[T]) {
	s.queued[f.class] -= f.data.Len()
	s.classes.flows[f.class].leave(now, &f.shareTurn)
	if f.floors != nil {
		f.floors.leave(now, f)
	}
}
