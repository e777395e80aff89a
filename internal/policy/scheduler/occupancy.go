package scheduler

import "time"

// The disk's own queue is kept short, since the scheduler has no say in it.
// It may always hold minSlots, so that the disk does not idle between large
// requests, and up to maxSlots while their cost is under maxCostInFlight.
//
// That bound is also the longest that a disk may take to answer and still reach
// its rates. So Firm floors, which nothing need overtake, have a wider one.
//
// A very fast disk gets through maxSlots while their answers are being passed on.
// So it may hold up to fastSlots while their cost is under fastCostInFlight.
const (
	minSlots            = 4
	maxSlots            = 32
	maxCostInFlight     = 10 * time.Millisecond
	maxFirmCostInFlight = 100 * time.Millisecond
	fastSlots           = 64
	fastCostInFlight    = time.Millisecond
)

// occupancy is work that has started and not finished, flushes aside.
type occupancy struct {
	count int
	cost  time.Duration
}

func (o *occupancy) add(count int, cost time.Duration) {
	o.count += count
	o.cost += time.Duration(count) * cost
}

func (o *occupancy) hasRoom() bool { return o.within(maxCostInFlight) }

func (o *occupancy) within(cost time.Duration) bool {
	if o.count < maxSlots {
		return o.count < minSlots || o.cost < cost
	}
	return o.count < fastSlots && o.cost < fastCostInFlight
}
