package placement

import (
	"math"
	"slices"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

const (
	// mostSets is more than there are of exactUpTo candidates.
	mostSets = 1 << (exactUpTo + 1)
	// mostPlanning bounds the work on read plans, counted as the cube of each
	// set's size. It covers every set of four out of exactUpTo.
	mostPlanning = 320_000
)

// A merit orders sets: by zones left unused, then by cost.
type merit struct {
	unusedZones int
	cost        float64
}

func (m merit) beats(o merit) bool {
	if m.unusedZones != o.unusedZones {
		return m.unusedZones < o.unusedZones
	}
	return m.cost < o.cost*(1-1e-9)
}

// A search finds the best set by branch and bound.
type search struct {
	Contract
	usage  usage
	target readplan.Target
	// pool is in order of fixed cost, and rest[i] has the best figures of pool[i:].
	pool  []candidate
	rest  []Backend
	zones int
	// anySet ends the search at the first set that keeps the contract.
	anySet bool

	set            []candidate
	scratch        []readplan.Replica
	sets, planning int
	best           []Backend
	merit          merit
}

func newSearch(c Contract, pool []candidate) *search {
	s := &search{Contract: c, usage: c.usage(), target: c.target(), zones: zones(pool), pool: shortlist(c, pool)}
	s.rest = make([]Backend, len(s.pool))
	availability, inTime, price := 0.0, 0.0, math.Inf(1)
	for i, b := range slices.Backward(s.pool) {
		availability, inTime, price = max(availability, b.Availability), max(inTime, b.Latency.At(c.Latency.Within)), min(price, b.Prices.Read)
		s.rest[i] = Backend{Availability: availability, Latency: readplan.CDF{{Fraction: inTime}}, Prices: Prices{Read: price}}
	}
	return s
}

// offer considers a set of the least size before the search begins.
func (s *search) offer(set []Backend) {
	for i := range set {
		s.set = append(s.set, candidate{Backend: &set[i], fixedCost: s.usage.fixedCost(set[i].Prices)})
	}
	if s.keeps(-1, nil, 0) {
		s.consider()
	}
	s.set = nil
}

// grow tries each way to add to the set from the candidates at from and after,
// with no more than fresh of those that are not held.
func (s *search) grow(from, fresh int) {
	if len(s.set) >= s.Replicas && s.keeps(-1, nil, 0) {
		s.consider()
		return
	}
	room, wanting := s.mostReplicas()-len(s.set), max(s.Replicas-len(s.set), 1)
	for i := from; room > 0 && i+wanting <= len(s.pool); i++ {
		if s.sets++; s.sets > mostSets || s.best != nil && (s.anySet || s.planning > mostPlanning) {
			return
		}
		// Both bounds only worsen with i.
		if !s.keeps(-1, &s.rest[i], min(room, len(s.pool)-i)) || s.best != nil && !s.bound(i, wanting, room).beats(s.merit) {
			return
		}
		next, left := s.pool[i], fresh
		if !next.held {
			left--
		}
		if left >= 0 && !slices.ContainsFunc(s.set, func(b candidate) bool { return b.domain() == next.domain() }) {
			s.set = append(s.set, next)
			s.grow(i+1, left)
			s.set = s.set[:len(s.set)-1]
		}
	}
}

// keeps reports whether the set keeps the targets without one of its members, and
// with some copies of an extra backend.
func (s *search) keeps(without int, extra *Backend, copies int) bool {
	down, flushed := 1.0, 1.0
	s.scratch = s.scratch[:0]
	add := func(b *Backend) {
		down, flushed = down*(1-b.Availability), flushed*s.flushedInTime(b)
		s.scratch = append(s.scratch, readplan.Replica{Latency: b.Latency})
	}
	for i, b := range s.set {
		if i != without {
			add(b.Backend)
		}
	}
	for range copies {
		add(extra)
	}
	return s.available(down) && (s.Latency.Within == 0 || s.flushesKept(flushed) && readplan.Keeps(s.Strategy, s.target, s.scratch))
}

// bound is a merit that the set cannot beat with from least to most more of the
// candidates at from and after.
func (s *search) bound(from, least, most int) merit {
	var m merit
	price := math.Inf(1)
	if most > 0 {
		price = s.rest[from].Prices.Read
	}
	disks, used := most, most
	for i, b := range s.set {
		m.cost += b.fixedCost
		price = min(price, b.Prices.Read)
		if b.Bucket == "" {
			disks++
			if !slices.ContainsFunc(s.set[:i], func(o candidate) bool { return o.sharesZone(b.Site) }) {
				used++
			}
		}
	}
	for _, b := range s.pool[from : from+least] {
		m.cost += b.fixedCost
	}
	m.cost += s.usage.reads * price
	m.unusedZones = max(min(disks, s.zones)-used, 0)
	return m
}

// consider takes the set, which keeps the targets, if it is the best so far.
func (s *search) consider() {
	m := s.bound(0, 0, 0)
	if s.best != nil && !m.beats(s.merit) {
		return
	}
	for i := range s.set {
		if len(s.set) > s.Replicas && s.keeps(i, nil, 0) {
			return
		}
	}
	set := make([]Backend, len(s.set))
	for i, b := range s.set {
		set[i] = *b.Backend
	}
	if s.Latency.Within > 0 && !s.anySet {
		s.planning += len(set) * len(set) * len(set)
		m.cost = Assess(s.Contract, set).MonthlyCost
	}
	if s.best == nil || m.beats(s.merit) {
		s.best, s.merit = set, m
	}
}
