package workload

import (
	"math"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/placement"
)

const (
	// margin is how far a floor lies above the busy rate. With both floors a request
	// counts against whichever it takes more of, so a mix of sizes needs more.
	margin     = 1.2
	bothMargin = 1.5
	// latencyMargin comes to about 1.5, as a histogram's percentile is a little long.
	latencyMargin = 1.4
	// leastTarget allows for a processor that is busy when an answer comes.
	leastTarget = time.Millisecond

	// An IOPS floor holds up to smallRequest on any backend, and a bandwidth floor from largeRequest.
	smallRequest = 4 << 10
	largeRequest = 1 << 20
)

// A Suggestion is a contract for a profile.
type Suggestion struct {
	// Wanted would cover the profile. Given is as much of that as would be admitted.
	Wanted, Given Terms
}

// Suggest covers a profile that is not zero, within what the volume's backends
// offer and within bounds on its floors, such as its ceilings and its quota.
func Suggest(p Profile, offer Terms, bounds Floors) Suggestion {
	wanted := Terms{Floors: floorsFor(p, offer)}
	if worst := p.Worst(); worst > 0 {
		wanted.Latency = timeScale.up(max(time.Duration(latencyMargin*float64(worst)), leastTarget))
	}
	given := Terms{Floors: wanted.Within(offer.Floors).Within(bounds)}
	// The API takes so small a floor for a slip.
	if given.Bandwidth < bandwidthScale[0] {
		given.Bandwidth = 0
	}
	if wanted.Latency > 0 && offer.Latency > 0 {
		given.Latency = max(wanted.Latency, offer.Latency)
	}
	return Suggestion{wanted, given}
}

// floorsFor goes by the size of request at which the offer's two floors come to the
// same. Well below it an IOPS floor holds, and well above it a bandwidth floor.
func floorsFor(p Profile, offer Terms) Floors {
	small, large := float64(smallRequest), float64(largeRequest)
	if offer.Bandwidth > 0 && offer.IOPS > 0 {
		even := float64(offer.Bandwidth) / float64(offer.IOPS)
		small, large = min(max(even/2, small), large/2), min(max(2*even, 2*small), large)
	}
	above := func(margin float64) Floors {
		return Floors{
			bandwidthScale.up(placement.BytesPerSecond(math.Ceil(margin * p.Bytes))),
			iopsScale.up(placement.IOPS(math.Ceil(margin * p.Requests))),
		}
	}
	switch {
	case p.Bytes <= small*p.Requests:
		return Floors{IOPS: above(margin).IOPS}
	case p.Bytes >= large*p.Requests:
		return Floors{Bandwidth: above(margin).Bandwidth}
	}
	return above(bothMargin)
}

// StatedReads is the readPercent to state in place of one that a contract has. A
// floor does not hold for a volume that writes more than it has stated.
func StatedReads(stated, observed int32) int32 {
	if observed >= stated {
		return stated
	}
	return observed / sameMix * sameMix
}
