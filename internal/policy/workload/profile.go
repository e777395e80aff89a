// Package workload sums up what a volume does while it is busy, and suggests a
// contract that would cover it. It does no I/O and reads no clock.
package workload

import (
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/latency"
)

const (
	// Percentile is that of a profile's latencies, and of a suggested target.
	Percentile = 99

	// Rates and times that are nearer than these ratios are taken to be the same.
	sameRate = 1.1
	sameTime = 1.3
	// sameMix is in percentage points.
	sameMix = 10
	// burst is how many times the median second's rate makes a second an outlier.
	burst = 3
)

// Rates are for a second. Requests are reads and writes, and not flushes.
type Rates struct{ Requests, Bytes float64 }

// above reports whether either rate is more than so many times o's.
func (r Rates) above(o Rates, times float64) bool {
	return r.Requests > times*o.Requests || r.Bytes > times*o.Bytes
}

func (r Rates) atLeast(o Rates) Rates {
	return Rates{max(r.Requests, o.Requests), max(r.Bytes, o.Bytes)}
}

// Tails are latencies at Percentile, and zero for a kind of request that was not
// made. All but Flush are as a latency target counts them.
type Tails struct{ Read, Write, Flush, ScaledFlush time.Duration }

// Worst is the one that a latency target must allow for.
func (t Tails) Worst() time.Duration { return max(t.Read, t.Write, t.ScaledFlush) }

// A Profile sums up some busy seconds. The zero value is of none.
type Profile struct {
	// At is the end of the last of them.
	At      time.Time
	Seconds int
	// Rates and Flushes are medians, so that a burst does not move them.
	Rates
	Flushes     float64
	ReadPercent int
	Tails
}

// Exceeds reports whether p is clearly the busier, in requests or in bytes.
func (p Profile) Exceeds(o Profile) bool { return p.above(o.Rates, sameRate) }

// Like reports whether the two would lead to much the same contract.
func (p Profile) Like(o Profile) bool {
	near := func(a, b, ratio float64) bool { return max(a, b) <= ratio*min(a, b) }
	return !p.Exceeds(o) && !o.Exceeds(p) && max(p.ReadPercent-o.ReadPercent, o.ReadPercent-p.ReadPercent) <= sameMix &&
		near(p.Flushes+leastBusy, o.Flushes+leastBusy, sameTime) && near(float64(p.Worst()), float64(o.Worst()), sameTime)
}

// Covering is p, raised to o where that is clearly the busier. The one with more
// requests gives the mix and the latencies.
func (p Profile) Covering(o Profile) Profile {
	if !o.Exceeds(p) {
		return p
	}
	if o.Requests > p.Requests {
		p, o = o, p
	}
	p.Bytes = max(p.Bytes, o.Bytes)
	return p
}

// A Second is what a volume did in about a second.
type Second struct {
	Rates
	Flushes float64
	// These are the requests that ended in it.
	Read, Write, Flush, ScaledFlush latency.Histogram
}

func summarise(at time.Time, seconds []Second) Profile {
	median := func(of func(*Second) float64) float64 {
		values := make([]float64, len(seconds))
		for i := range seconds {
			values[i] = of(&seconds[i])
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	p := Profile{
		At: at, Seconds: len(seconds), Flushes: median(func(s *Second) float64 { return s.Flushes }),
		Rates: Rates{median(func(s *Second) float64 { return s.Requests }), median(func(s *Second) float64 { return s.Bytes })},
	}
	var all Second
	for i := range seconds {
		if s := &seconds[i]; !s.above(p.Rates, burst) {
			pool(&all.Read, &s.Read)
			pool(&all.Write, &s.Write)
			pool(&all.Flush, &s.Flush)
			pool(&all.ScaledFlush, &s.ScaledFlush)
		}
	}
	p.ReadPercent = int(100 * all.Read.Count() / max(all.Read.Count()+all.Write.Count(), 1))
	p.Tails = Tails{tail(&all.Read), tail(&all.Write), tail(&all.Flush), tail(&all.ScaledFlush)}
	return p
}

func pool(all, more *latency.Histogram) {
	for bucket, n := range more.Counts {
		all.Counts[bucket] += n
	}
}

// tail always leaves out the slowest request, or one stray among few would set the target.
func tail(h *latency.Histogram) time.Duration {
	n := float64(h.Count())
	if n < 2 {
		return 0
	}
	return h.Percentile(min(Percentile, 100*(n-1.5)/n))
}
