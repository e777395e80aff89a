package scheduler

import "time"

type class uint8

const (
	realTime class = iota
	bestEffort
	background
	classCount
)

const (
	// backgroundFloor is the part of the backend that repair and scrub can count on.
	backgroundFloor = 0.05
	// trickle is the least that a class gets of what floors leave, and the least
	// that floors leave. Nothing waits for ever, however slow the disk.
	trickle = 0.02
	// classCredit is what a class saves up while it has nothing waiting.
	classCredit = 50 * time.Millisecond
	// floorMemory is the amount of work over which the use of floors is averaged.
	floorMemory = 250 * time.Millisecond
)

// classes divides what floors leave over.
type classes[T any] struct {
	flows [classCount]fairQueue[T]
	share [classCount]float64
	// byFloor is the part of recent work that each class got through floors.
	byFloor [classCount]float64
	// credit is what each class is owed, in nanoseconds. The sum is zero.
	credit [classCount]float64
}

func (c *classes[T]) waiting() bool {
	return !c.flows[realTime].empty() || !c.flows[bestEffort].empty() || !c.flows[background].empty()
}

// count returns the number of flows that have work waiting.
func (c *classes[T]) count() (flows int) {
	for k := range classCount {
		flows += len(c.flows[k].heap.tags)
	}
	return flows
}

// first returns the class that is owed most, of those that have work waiting.
func (c *classes[T]) first() class {
	best := classCount
	for k := range classCount {
		if !c.flows[k].empty() && (best == classCount || c.credit[k] > c.credit[best]) {
			best = k
		}
	}
	return best
}

// chargeFloor records work that a class got through a floor.
func (c *classes[T]) chargeFloor(served class, cost time.Duration) {
	c.byFloor[served] += c.age(cost)
}

// chargeShare records work that a class got by share, and credits every class
// with its part of that work.
func (c *classes[T]) chargeShare(served class, cost time.Duration) {
	c.age(cost)
	least := trickle * max(0.25, 1-c.byFloor[realTime]-c.byFloor[background])
	var weight [classCount]float64
	var total float64
	for k := range classCount {
		if k == served || !c.flows[k].empty() || c.credit[k] < float64(classCredit) {
			weight[k] = max(least, c.share[k]-c.byFloor[k])
			total += weight[k]
		}
	}
	each := float64(cost) / total
	for k := range classCount {
		c.credit[k] += each * weight[k]
	}
	c.credit[served] -= float64(cost)
}

// age makes room in byFloor for more work, and returns how much room.
func (c *classes[T]) age(cost time.Duration) float64 {
	room := float64(cost) / float64(cost+floorMemory)
	for k := range classCount {
		// Arithmetic on the denormal numbers that decay would end in is slow.
		if c.byFloor[k] *= 1 - room; c.byFloor[k] < 1e-12 {
			c.byFloor[k] = 0
		}
	}
	return room
}
