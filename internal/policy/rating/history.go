package rating

import (
	"slices"
	"time"
)

const (
	// remembered is the number of probes behind an estimate. It is the second best of them: a
	// disturbance only ever makes a probe slower, and the very best may be luck. So it falls once
	// all but one of them say so, and rises once two do.
	remembered = 6
	// settledAfter is the number of probes of an idle device that make an estimate one to go by.
	settledAfter = 4
	// surprising is the factor by which a probe's rate must be off the estimate for the next to come soon.
	surprising = 1.5

	unsettledPause = time.Second
	surprisedPause = time.Minute
	longestPause   = time.Hour
)

// A History is the latest probes of one device. The zero value has none.
type History struct {
	probes []Figures
	// calm counts those that were made while the device was idle.
	calm int
}

// Resume returns a history whose estimate is one that was stored.
func Resume(estimate Figures, settled bool) History {
	if !settled {
		return History{probes: []Figures{estimate}}
	}
	return History{probes: slices.Repeat([]Figures{estimate}, settledAfter), calm: settledAfter}
}

// Add takes in a probe, and whether the device was idle as it began.
func (h *History) Add(probe Figures, calm bool) {
	h.probes = append(h.probes[max(len(h.probes)+1-remembered, 0):], probe)
	if calm {
		h.calm++
	}
}

// Correct takes in that live traffic has got a factor of the estimated rates. Less counts as
// one probe. More replaces an estimate that has not settled, as on a device that is never idle.
func (h *History) Correct(factor float64) {
	switch estimate, known := h.Estimate(); {
	case !known:
	case factor < 1:
		h.Add(estimate.Scaled(factor), false)
	case !h.Settled() && factor*trusted > 1:
		h.probes = []Figures{estimate.Scaled(factor * trusted)}
	}
}

// Settled reports whether the estimate rests on enough undisturbed probes to overrule what is stated.
func (h *History) Settled() bool { return h.calm >= settledAfter }

// Estimate returns the device's figures, once there has been a probe.
func (h *History) Estimate() (f Figures, known bool) {
	if len(h.probes) == 0 {
		return f, false
	}
	rank := 0
	if len(h.probes) > 2 {
		rank = 1
	}
	for i, rate := range f.rates() {
		*rate = sorted(h.probes, (*Figures).rates, i)[len(h.probes)-1-rank]
	}
	for i, t := range f.times() {
		*t = sorted(h.probes, (*Figures).times, i)[rank]
	}
	return f, true
}

func sorted[T ~int64](probes []Figures, figures func(*Figures) []*T, index int) (all []T) {
	for i := range probes {
		all = append(all, *figures(&probes[i])[index])
	}
	slices.Sort(all)
	return all
}

// Pause is the least time from the last probe to the next.
func (h *History) Pause() time.Duration {
	if !h.Settled() {
		return unsettledPause
	}
	estimate, _ := h.Estimate()
	last := h.probes[len(h.probes)-1]
	last.Latency, last.Flush = estimate.Latency, estimate.Flush
	if last.Differs(estimate, surprising-1) {
		return surprisedPause
	}
	return min(5*surprisedPause<<min(2*(h.calm-settledAfter), 4), longestPause)
}
