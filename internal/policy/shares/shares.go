// Package shares divides a backend between the real-time and best-effort
// classes by watching their load, after Sundaram and Shenoy, "Bandwidth
// Allocation in a Self-Managing Multimedia File Server".
// The package does no I/O and reads no clock.
//
// Sluice adds two rules to the paper's. The real-time share never falls
// below the sum of the Firm floors. And admission counts against the share's
// upper bound, not the share, so that the same request gets the same answer on
// a busy day: nothing here is an input to admission.
package shares

import "time"

const (
	// Interval is the time between two samples.
	Interval = time.Second
	// Window is the number of samples after which shares are worked out anew.
	Window = 100

	initialShare = 0.5
	// longQueue is the paper's Q: a class with this many requests waiting is overloaded.
	longQueue = 64
)

// Bounds are the administrator's limits on the real-time share, from 0 to 1.
type Bounds struct {
	Min, Max float64
}

// Usage is what one class did in one interval.
type Usage struct {
	// Arrivals is in requests a second, and MeanSize in bytes.
	Arrivals, MeanSize float64
	// Queue is the number of requests waiting at the end.
	Queue float64
	// Utilisation is the part of the backend's time that the class used.
	Utilisation float64
}

// Sample is what both classes did in one interval.
type Sample struct {
	RealTime, BestEffort Usage
}

// Case is the rule by which shares were worked out.
type Case uint8

const (
	// Undecided means that the window has not ended.
	Undecided Case = iota
	// NeitherFull leaves the shares as they are.
	NeitherFull
	// BestEffortFull gives that class what it uses, and the other the rest.
	BestEffortFull
	// RealTimeFull does the same for the real-time class.
	RealTimeFull
	// Overload divides the backend in the ratio of the classes' needs.
	Overload
)

// Backend is what an Allocator needs to know of its backend.
type Backend interface {
	// Cost returns the backend's time that a request takes.
	Cost(bytes int) time.Duration
	// FirmFloors returns the part of the backend that Firm floors take together.
	FirmFloors() float64
}

// An Allocator works out one backend's shares. It is not safe for concurrent use.
type Allocator struct {
	backend              Backend
	bounds               Bounds
	realTime, bestEffort monitor
	// own is the share that this backend's load calls for. While isPooled is set,
	// pooled is used in its place.
	own, pooled float64
	isPooled    bool
	estimate    Estimate
}

// New returns an allocator whose shares start at one half.
func New(backend Backend, bounds Bounds) *Allocator {
	return &Allocator{
		backend:    backend,
		bounds:     bounds,
		realTime:   monitor{percentile: 90},
		bestEffort: monitor{percentile: 50},
		own:        initialShare,
	}
}

// SetBounds changes the bounds.
func (a *Allocator) SetBounds(bounds Bounds) { a.bounds = bounds }

// Bounds returns the bounds.
func (a *Allocator) Bounds() Bounds { return a.bounds }

// SetPooled replaces the backend's own share by one from Pool, until ClearPooled.
func (a *Allocator) SetPooled(share float64) { a.pooled, a.isPooled = share, true }

// ClearPooled returns the backend to its own share.
func (a *Allocator) ClearPooled() { a.isPooled = false }

// Share returns the real-time share. The best-effort class has the rest. Firm
// floors outrank the upper bound, which they pass when a backend's rates are lowered.
func (a *Allocator) Share() float64 {
	share := a.own
	if a.isPooled {
		share = a.pooled
	}
	return min(1, max(min(share, a.bounds.Max), a.bounds.Min, a.backend.FirmFloors()))
}

// Estimate returns what the classes needed when the last window ended.
func (a *Allocator) Estimate() Estimate { return a.estimate }

// Record adds a sample. When that ends a window it works out the shares, and
// returns the rule that it used. Otherwise it returns Undecided.
func (a *Allocator) Record(s Sample) Case {
	a.realTime.record(s.RealTime)
	a.bestEffort.record(s.BestEffort)
	if a.realTime.samples < Window {
		return Undecided
	}
	rt, be := a.realTime.close(), a.bestEffort.close()
	a.estimate = Estimate{RealTime: rt.Utilisation, BestEffort: be.Utilisation}

	share := a.Share()
	rtFull, beFull := rt.Utilisation >= share, be.Utilisation >= 1-share
	switch {
	case rtFull && beFull || rt.Queue >= longQueue || be.Queue >= longQueue:
		// A saturated disk's utilisation says what each class got, not what it needs.
		rtNeed, beNeed := a.need(rt), a.need(be)
		if rtNeed+beNeed > 0 {
			a.own = rtNeed / (rtNeed + beNeed)
			a.estimate = Estimate{RealTime: a.own, BestEffort: 1 - a.own}
		}
		return Overload
	case rtFull:
		a.own = rt.Utilisation
		return RealTimeFull
	case beFull:
		a.own = 1 - be.Utilisation
		return BestEffortFull
	}
	return NeitherFull
}

func (a *Allocator) need(u Usage) float64 {
	return u.Arrivals * a.backend.Cost(int(u.MeanSize)).Seconds()
}
