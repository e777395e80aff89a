// Package uptime estimates a backend's availability from its probes. The estimate
// is an exponentially weighted average over time, in which the stated figure
// stands for all the time before the first probe.
// The package does no I/O and reads no clock.
package uptime

import (
	"math"
	"time"
)

// memory is the age at which time counts for 1/e of what it did.
const memory = 30 * 24 * time.Hour

// Record is all that the estimate needs of the past.
type Record struct {
	// Since is the first probe, and Changed the last that differed from the one before.
	Since, Changed time.Time
	Up             bool
	// Downtime is the weighted part of the time until Changed for which it was down.
	Downtime float64
}

// Observe returns r after a probe. That is r itself unless the backend has gone
// down or come back. The record starts when it is first up.
func (r Record) Observe(now time.Time, up bool) Record {
	switch {
	case up == r.Up:
		return r
	case r.Since.IsZero():
		return Record{Since: now, Changed: now, Up: true}
	}
	return Record{Since: r.Since, Changed: now, Up: up, Downtime: r.downtime(now)}
}

// Estimate is the availability, in percent like the stated one. It moves in steps
// of a few percent of the downtime, so that it is seldom written, and is exactly
// the stated figure until there is that much evidence against it.
func (r Record) Estimate(now time.Time, stated float64) float64 {
	if r.Since.IsZero() {
		return stated
	}
	promised := 100 - stated
	// However long a backend has been up, it may fail.
	ratio := max(weight(now.Sub(r.Since))+100*r.downtime(now)/promised, 0.1)
	step := math.Pow(10, math.Floor(math.Log10(ratio))-1)
	if ratio = math.Round(ratio/step) * step; math.Abs(ratio-1) < 1e-9 {
		return stated
	}
	const digits = 1e10
	return max(math.Round((100-promised*ratio)*digits), 1) / digits
}

func (r Record) downtime(now time.Time) float64 {
	kept := weight(now.Sub(r.Changed))
	if r.Up {
		return r.Downtime * kept
	}
	return r.Downtime*kept + 1 - kept
}

func weight(age time.Duration) float64 {
	return math.Exp(-max(age, 0).Seconds() / memory.Seconds())
}
