package workload

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// stale is how many times better an offer must have become to be made anew.
const stale = 1.5

// Floors are a contract's, or bounds on them.
type Floors struct {
	Bandwidth placement.BytesPerSecond
	IOPS      placement.IOPS
}

// Within is f, cut to some bounds.
func (f Floors) Within(bounds Floors) Floors {
	return Floors{min(f.Bandwidth, bounds.Bandwidth), min(f.IOPS, bounds.IOPS)}
}

// Terms are floors and a latency target. Zero is none.
type Terms struct {
	Floors
	// Latency is the time for Percentile percent of the requests.
	Latency time.Duration
}

// Rounded has the floors rounded down to two digits.
func (t Terms) Rounded() Terms {
	unit := mib
	if t.Bandwidth < 10*mib {
		unit = kib
	}
	t.Floors = Floors{twoDigits(t.Bandwidth, unit), twoDigits(t.IOPS, 1)}
	return t
}

// Reoffer is the offer to publish for a volume that could be given most. That is the
// earlier one, while it would still be admitted and is not far too modest, since the
// most changes with every neighbour and every measurement.
func Reoffer(earlier, most Terms) Terms {
	next := Terms{Floors{bandwidthScale.down(most.Bandwidth), iopsScale.down(most.IOPS)}, most.Latency}
	if upTo(earlier.Bandwidth, next.Bandwidth) && upTo(earlier.IOPS, next.IOPS) && upTo(next.Latency, earlier.Latency) {
		return earlier
	}
	return next
}

func upTo[T ~int64](less, more T) bool { return less <= more && float64(more) <= stale*float64(less) }
