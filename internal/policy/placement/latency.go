package placement

import (
	"slices"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// leeway is how many times too slow a measured table must have become to fail a target
// that is in force. Measurements scatter, and a move costs a copy of the volume.
const leeway = 3

// judging is b as a contract's latency target counts it.
func (c Contract) judging(b *Backend) *Backend {
	if !c.InForce || c.Latency.Within == 0 || b.Flush == nil {
		return b
	}
	eased := *b
	if eased.Flush = sooner(b.Flush); b.Measured {
		eased.Latency = sooner(b.Latency)
	}
	return &eased
}

func sooner(c readplan.CDF) readplan.CDF {
	c = slices.Clone(c)
	for i := range c {
		c[i].Within /= leeway
	}
	return c
}

// flushedInTime is the part of a volume's flushes that b does not make late. A flush waits for every replica.
func (c Contract) flushedInTime(b *Backend) float64 {
	if b.Flush == nil || c.Latency.Within == 0 || c.Shared || c.ReadPercent == 100 {
		return 1
	}
	return b.Flush.At(c.Latency.Within)
}

// flushesKept reports whether so many flushes in time are enough.
func (c Contract) flushesKept(inTime float64) bool { return inTime >= c.Latency.Fraction-slack }
