package scheduler

import "time"

// Rates are what a backend can do, or what a floor promises. Zero means that
// the dimension is not stated. The JSON is a stored format.
type Rates struct {
	BytesPerSecond int64 `json:"bytesPerSecond,omitempty"`
	IOPS           int64 `json:"iops,omitempty"`
}

const (
	// An IOPS floor holds for requests up to smallRequest, and a bandwidth floor
	// for those from largeRequest up, whatever the backend's rates.
	smallRequest = 4 << 10
	largeRequest = 1 << 20

	// A backend with no rates is not paced, but its requests still need a cost
	// to be put in order. These rates give it.
	nominalBytesPerSecond = 1 << 30
	nominalIOPS           = 1 << 15
)

// Part returns the part of the backend's time that a floor takes, which is what
// admission must book: max(floor bandwidth/bandwidth, floor IOPS/IOPS), and more
// on a backend that cannot reach its IOPS with 4 KiB requests or its bandwidth
// with 1 MiB requests. Booking each dimension apart is not enough, since one
// volume's bandwidth and another's IOPS take the same time.
//
// A flow that is given this part gets, at any one request size, its bandwidth
// floor or its IOPS floor, whichever it reaches first.
func (r Rates) Part(floor Rates) float64 {
	p := r.prices()
	return max(0,
		float64(floor.BytesPerSecond)/largeRequest*p.nanoseconds(largeRequest),
		float64(floor.IOPS)*p.nanoseconds(smallRequest),
	) / float64(time.Second)
}

// Cost returns the backend's time that a request takes.
func (r Rates) Cost(bytes int) time.Duration { return r.prices().cost(bytes) }

func (r Rates) rated() bool { return r.BytesPerSecond > 0 || r.IOPS > 0 }

// prices are in nanoseconds.
type prices struct {
	perByte, perRequest float64
}

// paced returns the prices that pace the backend: zero where it is unrated.
func (r Rates) paced() prices {
	var p prices
	if r.BytesPerSecond > 0 {
		p.perByte = float64(time.Second) / float64(r.BytesPerSecond)
	}
	if r.IOPS > 0 {
		p.perRequest = float64(time.Second) / float64(r.IOPS)
	}
	return p
}

// prices returns the prices that order requests, of which none is zero.
func (r Rates) prices() prices {
	p := r.paced()
	switch {
	case !r.rated():
		return Rates{nominalBytesPerSecond, nominalIOPS}.paced()
	case p.perRequest == 0:
		p.perRequest = p.perByte * smallRequest
	case p.perByte == 0:
		p.perByte = p.perRequest / largeRequest
	}
	return p
}

func (p prices) nanoseconds(bytes int) float64 {
	if transfer := float64(bytes) * p.perByte; transfer > p.perRequest {
		return transfer
	}
	return p.perRequest
}

func (p prices) cost(bytes int) time.Duration { return time.Duration(p.nanoseconds(bytes)) }

// stretch returns how long it takes to earn cost with a part of the backend's
// time. The bound keeps sums of tags from overflowing.
func stretch(cost time.Duration, part float64) time.Duration {
	const longest = 1 << 56
	if d := float64(cost) / part; d < longest {
		return time.Duration(d)
	}
	return longest
}

// burst is the unused time that a pacer saves up, so that a timer that fires
// late, or a brief stall of the disk, costs no throughput.
const burst = 200 * time.Millisecond

// A pacer is the time from which more work may start.
type pacer struct{ at time.Duration }

func (p *pacer) charge(now, cost time.Duration) { p.at = max(p.at, now-burst) + cost }
