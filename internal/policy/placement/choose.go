package placement

import (
	"cmp"
	"slices"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Site is where a backend is. Nodes with no zone count as one zone.
type Site struct {
	Node, Zone string
	// Bucket names a backend that is on no node and in no zone.
	Bucket string
}

// domain is what fails as one. No two replicas of a volume share it.
func (s Site) domain() Site { return Site{Node: s.Node, Bucket: s.Bucket} }

// remoteness ranks disks before buckets.
func (s Site) remoteness() int { return min(len(s.Bucket), 1) }

// Backend is a backend that matches the volume's selector.
type Backend struct {
	Name string
	Site
	// Room leaves out whatever the volume itself has booked.
	Room
	// Unfit says why it takes no replica whatever room it has, in words that
	// follow its name: "is being deleted". It is empty for most.
	Unfit string
	// Availability is a fraction, and zero if it is not known.
	Availability float64
	// Latency is that of reads and writes, and Measured is set unless it is stated.
	Latency  readplan.CDF
	Measured bool
	// Flush is always measured. A backend with none is not judged by its flushes.
	Flush  readplan.CDF
	Prices Prices
	// Bid is what it offers for the volume. It decides among backends of one price.
	Bid float64
}

// Draining is the Unfit of a backend that is being emptied.
const Draining = "is draining"

// roomier orders backends of one price, given how full each would be. A floor
// lowers the next bid, so bids spread volumes that have one. Space spreads the others.
func (c Contract) roomier(a, b *Backend, loadA, loadB float64) int {
	bid, load := cmp.Compare(b.Bid, a.Bid), cmp.Compare(loadA, loadB)
	if c.HasFloor() && !c.Shared {
		return cmp.Or(bid, load, cmp.Compare(a.Name, b.Name))
	}
	return cmp.Or(load, bid, cmp.Compare(a.Name, b.Name))
}

// unbooked are the backends as they would be with no floor reserved on them.
func unbooked(backends []Backend) []Backend {
	backends = slices.Clone(backends)
	for i := range backends {
		backends[i].Room = backends[i].unbooked()
	}
	return backends
}

func (r Room) unbooked() Room {
	r.Firm, r.Device.Firm, r.Device.Flushes, r.Allowance.Booked, r.Allowance.OnDevice = 0, 0, 0, 0, 0
	return r
}

// loadWith is how full the backend would be, in space or, for a replica with a
// floor, in time if that is fuller.
func (b Backend) loadWith(booking Booking) float64 {
	after := b.With(booking)
	load := float64(after.Stored) / float64(after.Capacity)
	if booking.HasFloor() {
		load = max(load, (after.Firm+after.Soft)/max(after.Share, slack))
	}
	return load
}

// Choose picks the backends for a new volume: each with room and on a node of
// its own, and together keeping the availability and the latency, with no replica
// to spare beyond the least number. Of such sets it takes one in as many zones as
// can be, then the cheapest, and then the highest bidders or the least loaded.
// A shared volume goes where an attach fits now, or else where one could ever fit.
//
// It is exact for up to 20 backends with room, short of large sets of which very
// many need a read plan to be told apart. Among more it searches a shortlist.
func Choose(c Contract, backends []Backend) ([]Backend, *Refusal) {
	return Mend(c, nil, backends)
}

// ChooseNear is Choose, but puts a replica on a node if one of its backends has
// room, and the contract then takes no more replicas and lies in no fewer zones.
func ChooseNear(c Contract, backends []Backend, node string) ([]Backend, *Refusal) {
	best, refusal := Choose(c, backends)
	isNear := func(b Backend) bool { return b.Node == node }
	if refusal != nil || node == "" || slices.ContainsFunc(best, isNear) {
		return best, refusal
	}
	if c.unattached() {
		c = c.Carrying(1)
	}
	var near []Backend
	for _, b := range candidates(c, nil, backends) {
		if !isNear(*b.Backend) {
			continue
		}
		set, _ := Mend(c, []Backend{*b.Backend}, backends)
		asGood := slices.ContainsFunc(set, isNear) && len(set) <= len(best) && zonesOf(set) >= zonesOf(best)
		if asGood && (near == nil || Assess(c, set).MonthlyCost < Assess(c, near).MonthlyCost) {
			near = set
		}
	}
	if near == nil {
		return best, nil
	}
	return near, nil
}

// Mend returns the set that a volume should have, given the replicas that it has:
// the one with the fewest new replicas, and otherwise as Choose picks. The current
// ones stay eligible whatever their room, and even if they are unfit.
func Mend(c Contract, current, others []Backend) ([]Backend, *Refusal) {
	if c.unattached() {
		if set, refusal := Mend(c.Carrying(1), current, others); refusal == nil {
			return set, nil
		}
		return Mend(c.Carrying(1), current, unbooked(others))
	}
	pool := candidates(c, current, others)
	if domains(pool) < c.Replicas {
		if len(current) == 0 {
			return nil, refuse(c, others)
		}
		return nil, refuseMore(c, others, current, max(c.Replicas-len(current), 1))
	}
	s := newSearch(c, pool)
	for fresh := 0; len(current) > 0 && fresh <= c.mostReplicas() && s.best == nil; fresh++ {
		s.sets = 0
		s.grow(0, fresh)
	}
	if len(current) == 0 {
		// Where prices tie, this one also evens out zones that must be shared.
		s.offer(pick(c, others, nil, c.Replicas))
		s.grow(0, c.mostReplicas())
	}
	if s.best == nil {
		return nil, refuseTargets(c, pool)
	}
	if refusal := checkDevices(c, current, s.best); refusal != nil {
		return nil, refusal
	}
	return s.best, nil
}

// ChooseMore picks one more backend for a volume beside those of its other replicas,
// by room, zone and price alone. It is for when a replica that misses the targets is
// better than none.
func ChooseMore(c Contract, backends, beside []Backend) ([]Backend, *Refusal) {
	if c.unattached() {
		if chosen, refusal := ChooseMore(c.Carrying(1), backends, beside); refusal == nil {
			return chosen, nil
		}
		return ChooseMore(c.Carrying(1), unbooked(backends), beside)
	}
	if chosen := pick(c, backends, beside, 1); len(chosen) > 0 {
		return chosen, nil
	}
	return nil, refuseMore(c, backends, beside, 1)
}

// Held is a backend on which a volume has a replica, and what that has booked.
type Held struct {
	Backend Backend
	Booking Booking
	// Attaches is how many the replica of a shared volume carries.
	Attaches int
}

// Keep returns nil if a volume's replicas can stay where they are under a new contract.
func Keep(c Contract, held []Held) *Refusal {
	if c.Kept = max(c.Kept, len(held)); c.Shared {
		return keepShared(c, held)
	}
	var backends []Backend
	fits := true
	for _, h := range held {
		h.Backend.Room = h.Backend.For(c)
		backends = append(backends, h.Backend)
		fits = fits && h.Backend.Admits(h.Booking, c.Booking())
	}
	if fits {
		return nil
	}
	return refuseChange(c, backends)
}

// keepShared also refuses floors that an idle replica could never carry.
func keepShared(c Contract, held []Held) *Refusal {
	for _, h := range held {
		if h.Attaches == 0 {
			h.Attaches, h.Backend.Room = 1, h.Backend.unbooked()
		}
		each := c.Carrying(h.Attaches)
		if h.Backend.Room = h.Backend.For(each); !h.Backend.Admits(h.Booking, each.Booking()) {
			return refuseChange(each, []Backend{h.Backend})
		}
	}
	return nil
}

// pick returns up to n backends. A node lies in one zone, so taking the least
// used zone each time gives the widest spread there is.
func pick(c Contract, backends, beside []Backend, n int) []Backend {
	taken, zones := map[Site]bool{}, map[string]int{}
	take := func(s Site) {
		taken[s.domain()] = true
		if s.Bucket == "" {
			zones[s.Zone]++
		}
	}
	for _, b := range beside {
		take(b.Site)
	}
	var chosen []Backend
	needs, backends := c.weighing(backends)
	booking, usage := c.Booking(), c.usage()
	open := slices.Clone(backends)
	for len(chosen) < n {
		open = slices.DeleteFunc(open, func(b Backend) bool {
			return b.Unfit != "" || taken[b.domain()] || !b.Free().Covers(needs)
		})
		if len(open) == 0 {
			break
		}
		best := slices.MinFunc(open, func(a, b Backend) int {
			return cmp.Or(
				cmp.Compare(a.remoteness(), b.remoteness()),
				cmp.Compare(zones[a.Zone], zones[b.Zone]),
				cmp.Compare(usage.alone(a.Prices), usage.alone(b.Prices)),
				c.roomier(&a, &b, a.loadWith(booking), b.loadWith(booking)),
			)
		})
		take(best.Site)
		chosen = append(chosen, best)
	}
	return chosen
}
