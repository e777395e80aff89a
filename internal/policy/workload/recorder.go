package workload

import (
	"cmp"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/latency"
)

const (
	// A second is busy from leastBusy requests of 128 KiB, or as many smaller ones,
	// unless it has under 1/quiet of what the volume is known to do.
	leastBusy = 5
	quiet     = 10

	// window is how many busy seconds are summed up. From leastSeconds they make a
	// profile, and from settled they are no burst.
	window       = 20
	leastSeconds = 5
	settled      = 15
	// sustained is how many windows in a row make a peak.
	sustained = 3
	// surge is how many times the peak one window must reach to be more than noise.
	surge = 1.15
	// relief is how many times quicker one must be, at the peak's rates, to show that something else held the peak up.
	relief = 3

	// pause is the quiet time that ends a busy spell.
	pause = time.Minute
	// keepLatest is how long the latest spell holds out against far quieter ones.
	keepLatest = time.Hour
	// Memory is how long a peak counts. It is over a day, so that a daily one never lapses.
	Memory = 25 * time.Hour
	// renewPeak is how often a steady volume's peak takes on its present latencies.
	renewPeak = time.Hour
)

// A Recorder turns one volume's seconds into a profile. That follows the latest
// busy seconds, so that a trial run shows at once. It stays at or above the busiest
// minute of the last day, so that a steady volume's hardly ever changes.
type Recorder struct {
	latest, peak Profile

	// The rest is of the present spell.
	seconds  []Second
	count    int
	windows  []Profile
	lastBusy time.Time
}

// NewRecorder goes on from an earlier Recorder's profile, which may be zero.
func NewRecorder(earlier Profile) *Recorder {
	if earlier.Seconds >= sustained*window {
		return &Recorder{peak: earlier}
	}
	return &Recorder{latest: earlier}
}

// Profile is zero until the volume has been busy. Idleness never changes it.
func (r *Recorder) Profile() Profile {
	if r.latest.above(r.peak.Rates, surge) {
		return r.peak.Covering(r.latest)
	}
	p := r.peak
	if !p.above(r.latest.Rates, surge) && relief*r.latest.Worst() < p.Worst() {
		p.Tails = r.latest.Tails
	}
	return p
}

// Add takes in the second that ends now, and reports whether it was a busy one.
func (r *Recorder) Add(now time.Time, s *Second) bool {
	if now.Sub(r.lastBusy) > pause {
		r.seconds, r.count, r.windows = nil, 0, nil
	}
	if !r.busy(now, s.Rates) {
		return false
	}
	if len(r.seconds) < window {
		r.seconds = append(r.seconds, *s)
	} else {
		r.seconds[r.count%window] = *s
	}
	r.count, r.lastBusy = r.count+1, now
	if len(r.seconds) < max(leastSeconds, min(r.latest.Seconds, settled)) {
		return true
	}
	r.latest = summarise(now, r.seconds)
	if now.Sub(r.peak.At) > Memory {
		r.peak = Profile{}
	}
	if r.count%window == 0 {
		r.windows = append(r.windows[max(0, len(r.windows)+1-sustained):], r.latest)
		r.raisePeak(now)
	}
	return true
}

func (r *Recorder) busy(now time.Time, rates Rates) bool {
	dwarfs := func(p Profile, keep time.Duration) bool {
		return p.Seconds >= settled && now.Sub(p.At) <= keep && !rates.above(p.Rates, 1.0/quiet)
	}
	return max(rates.Requests, rates.Bytes/latency.Unit) >= leastBusy && !dwarfs(r.latest, keepLatest) && !dwarfs(r.peak, Memory)
}

// raisePeak takes the rates that all of the last windows have about reached, and the middle one's latencies.
func (r *Recorder) raisePeak(now time.Time) {
	if len(r.windows) < sustained {
		return
	}
	held := slices.SortedFunc(slices.Values(r.windows), func(a, b Profile) int { return cmp.Compare(a.Worst(), b.Worst()) })[sustained/2]
	held.At, held.Seconds = now, sustained*window
	least := held.Rates
	for _, w := range r.windows {
		least = Rates{min(least.Requests, w.Requests), min(least.Bytes, w.Bytes)}
	}
	held.Rates = least
	for _, w := range r.windows {
		if !w.above(least, surge) {
			held.Rates = held.atLeast(w.Rates)
		}
	}
	if !r.peak.Exceeds(held) && now.Sub(r.peak.At) >= renewPeak {
		held.Rates = held.atLeast(r.peak.Rates)
		r.peak = held
	} else {
		r.peak = r.peak.Covering(held)
	}
}
