package rating

import (
	"math"
	"slices"
	"time"
)

const (
	halfDay = 12 * time.Hour
	// leastProbes is how many a half-day needs for anything to be predicted from it.
	leastProbes = 3
	// mostPull bounds the factor by which one probe may differ from the half-day's mean so far.
	mostPull = 4
)

// A HalfDay is the latency that a device had from midnight or noon, UTC.
type HalfDay struct {
	Start  time.Time
	Probes int
	// Latency is their geometric mean.
	Latency Tables
}

// A Profile is a device's latency by time of day, after Le, Bianchini and Nguyen: the half-day of
// its last probe, and the two before, oldest first. Unlike a History it keeps what disturbs
// probes for hours on end, as the other users of a shared array do.
type Profile []HalfDay

// With returns the profile with one more probe. A half-day starts from the usual tables, so that its first probe has no more say than a later one.
func (p Profile) With(now time.Time, probe, usual Tables) Profile {
	start := now.Truncate(halfDay)
	p = slices.DeleteFunc(slices.Clone(p), func(h HalfDay) bool { return h.Start.After(start) || start.Sub(h.Start) > 2*halfDay })
	if len(p) == 0 || !p[len(p)-1].Start.Equal(start) {
		p = append(p, HalfDay{Start: start, Latency: usual})
	}
	h := &p[len(p)-1]
	h.Probes++
	times := probe.times()
	for i, mean := range h.Latency.times() {
		pull := min(max(float64(*times[i])/float64(*mean), 1.0/mostPull), mostPull)
		*mean = time.Duration(float64(*mean) * math.Pow(pull, 1/float64(h.Probes)))
	}
	return p
}

// Predict returns the tables of the same half-day of the day before, or else the usual ones.
func (p Profile) Predict(now time.Time, usual Tables) Tables {
	for _, h := range p {
		if h.Probes >= leastProbes && h.Start.Equal(now.Truncate(halfDay).Add(-2*halfDay)) {
			return h.Latency
		}
	}
	return usual
}

// AllDay returns tables that hold at any hour: the slowest of the usual ones and the half-days that are over.
func (p Profile) AllDay(usual Tables) Tables {
	for _, h := range p[:max(len(p)-1, 0)] {
		if h.Probes >= leastProbes {
			usual = Tables{usual.Read.Slower(h.Latency.Read), usual.Write.Slower(h.Latency.Write), usual.Flush.Slower(h.Latency.Flush)}
		}
	}
	return usual
}
