package classshares

import (
	"math/rand/v2"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/shares"
)

type class int

const (
	realTime class = iota
	bestEffort
	classCount
)

// The paper's block sizes.
const (
	videoBlock = 64 << 10
	textBlock  = 4 << 10
)

var blockSize = [classCount]int{realTime: videoBlock, bestEffort: textBlock}

// The paper's burst comes at 500 s and lasts for 1,000 s. The run goes on until
// the queue that the largest burst leaves has drained.
const (
	burstFrom  = 500
	burstUntil = 1500
	runUntil   = 3500

	steadyLoad = 0.5
	quietLoad  = 0.3
)

// A workload is a steady load in one class, and a burst in the other.
type workload struct {
	bursting class
	peak     float64
}

// load returns the part of a disk's time that a class asks for in one second of the run.
func (w workload) load(c class, second int) float64 {
	switch {
	case c != w.bursting:
		return steadyLoad
	case second >= burstFrom && second < burstUntil:
		return w.peak
	}
	return quietLoad
}

type arrival struct {
	at    time.Duration // into the second
	class class
}

// arrivals appends one second of one disk's requests. Both classes are Poisson.
func (w workload) arrivals(to []arrival, random *rand.Rand, second int) []arrival {
	var rate [classCount]float64
	for c := range classCount {
		rate[c] = w.load(c, second) / serviceTime(blockSize[c]).Seconds()
	}
	total := rate[realTime] + rate[bestEffort]
	var at time.Duration
	for {
		if at += time.Duration(random.ExpFloat64() / total * float64(time.Second)); at >= shares.Interval {
			return to
		}
		c := bestEffort
		if random.Float64()*total < rate[realTime] {
			c = realTime
		}
		to = append(to, arrival{at, c})
	}
}
