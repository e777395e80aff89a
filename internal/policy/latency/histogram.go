// Package latency counts how long requests take. It does no I/O and reads no clock.
package latency

import (
	"math"
	"math/bits"
	"time"
)

// Unit is the size of request that a latency target's time is for.
const Unit = 128 << 10

// Scaled is a request's latency as a target counts it: one of n units has n times as long.
func Scaled(took time.Duration, bytes int64) time.Duration {
	if bytes <= Unit {
		return took
	}
	return took / time.Duration((bytes+Unit-1)/Unit)
}

// There are four buckets to each doubling, from 16 µs to 16 s, and one on either side.
const (
	Buckets = 2 + 4*20
	first   = 16 * time.Microsecond
)

// Bound is the longest time that a bucket holds. The last holds all that is longer, too.
func Bound(bucket int) time.Duration {
	return first << (bucket / 4) * time.Duration(4+bucket%4) / 4
}

// A Histogram counts latencies. The zero value is empty.
type Histogram struct {
	Counts [Buckets]int64
	Sum    time.Duration
}

// Add counts one request.
func (h *Histogram) Add(took time.Duration) {
	h.Sum += took
	if took <= first {
		h.Counts[0]++
		return
	}
	quarters := uint64((took - 1) / (first / 4))
	doublings := bits.Len64(quarters) - 3
	h.Counts[min(4*doublings+int(quarters>>doublings)-3, Buckets-1)]++
}

// Count is the number of requests.
func (h *Histogram) Count() (count int64) {
	for _, n := range h.Counts {
		count += n
	}
	return count
}

// Percentile is a time within which so many percent of the requests ended. It is
// up to a quarter too long, and zero if there were none.
func (h *Histogram) Percentile(percent float64) time.Duration {
	left := int64(math.Ceil(float64(h.Count()) * percent / 100))
	for bucket, n := range h.Counts {
		if left -= n; left <= 0 && n > 0 {
			return Bound(bucket)
		}
	}
	return 0
}

// Minus is what has been counted since an earlier copy was made.
func (h *Histogram) Minus(earlier *Histogram) Histogram {
	since := Histogram{Sum: h.Sum - earlier.Sum}
	for bucket, n := range h.Counts {
		since.Counts[bucket] = n - earlier.Counts[bucket]
	}
	return since
}
