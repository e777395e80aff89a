package rating

import (
	"slices"
	"time"
)

const (
	// remembered is the number of probes behind an estimate. It is the mean of their better half, without the
	// best: a disturbance only ever makes a probe slower, and the very best may be luck.
	remembered = 8
	// settledAfter is the number of probes of an idle device that make an estimate one to go by.
	settledAfter = 6
	// The next probe comes soon after one whose rates are farOff the estimate, or that moves it by more than a notable part.
	farOff, notable = 0.5, 0.15

	unsettledPause = time.Second
	surprisedPause = time.Minute
	longestPause   = time.Hour
)

// A History is the latest probes of one device. The zero value has none.
type History struct {
	probes []Figures
	// calm counts those that were made while the device was idle.
	calm int
	// surprised is set if the last one was far off the estimate, or moved it.
	surprised bool
}

// Resume returns a history whose estimate is one that was stored.
func Resume(estimate Figures, settled bool) History {
	if !settled {
		return History{probes: []Figures{estimate}}
	}
	return History{probes: slices.Repeat([]Figures{estimate}, remembered), calm: settledAfter}
}

// Add takes in a probe, and whether the device was idle as it began.
func (h *History) Add(probe Figures, calm bool) {
	before, _ := h.Estimate()
	h.probes = append(h.probes[max(len(h.probes)+1-remembered, 0):], probe)
	if calm {
		h.calm++
	}
	after, _ := h.Estimate()
	h.surprised = probe.ratesDiffer(after, farOff) || before.ratesDiffer(after, notable)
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
	for i, rate := range f.rates() {
		all := sorted(h.probes, (*Figures).rates, i)
		slices.Reverse(all)
		*rate = usual(all)
	}
	for i, t := range f.times() {
		*t = usual(sorted(h.probes, (*Figures).times, i))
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

func usual[T ~int64](bestFirst []T) (sum T) {
	better := bestFirst[:(len(bestFirst)+1)/2]
	if len(better) > 1 {
		better = better[1:]
	}
	for _, each := range better {
		sum += each
	}
	return sum / T(len(better))
}

// Pause is the least time from the last probe to the next.
func (h *History) Pause() time.Duration {
	if !h.Settled() {
		return unsettledPause
	}
	if h.surprised {
		return surprisedPause
	}
	return min(5*surprisedPause<<min(2*(h.calm-settledAfter), 4), longestPause)
}
