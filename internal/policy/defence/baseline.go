package defence

import (
	"math/bits"
	"time"
)

// Op is the kind of a request.
type Op uint8

// The kinds.
const (
	Read Op = iota
	Write
	Flush
	ops
)

// Requests of one shape have the same op, and are within a factor of two in size and in the depth of the queue.
const (
	sizes  = 9 // from 4 KiB to 1 MiB
	depths = 6 // from 1 to 32
	shapes = int(ops) * sizes * depths
)

func shapeOf(op Op, bytes int64, depth int) uint8 {
	size := min(bits.Len64(uint64(max(bytes-1, 0))>>12), sizes-1)
	return uint8((int(op)*sizes+size)*depths + min(bits.Len(uint(depth))-1, depths-1))
}

// A batch is at least this many requests, over at least this long.
const (
	batchSize   = 32
	batchLength = time.Second
)

// Once a baseline is trusted, the pressure holds requests to it, and so hides that it may be too long. It
// is therefore put to the proof again: after firstTrust, and then ever more seldom.
const (
	firstTrust  = 8 * time.Second
	trustGrowth = 8
	mostTrust   = 24 * time.Hour
	// A batch that takes less than this part of the baseline refutes it.
	refuting = 0.85
)

// A baseline is how long requests of one shape take when nothing is in their way.
type baseline struct {
	// best is the mean of the quickest batches, or zero. It never rises, or a volume
	// would get used to its neighbours, and to a disk that has slowed.
	best time.Duration
	// It is proven when all other work has given way to a batch, and that did not refute
	// it. Until then it may be far from what can be had. The proof lasts for trust.
	provenAt, trust time.Duration

	began           time.Duration
	sum             time.Duration
	count, unshared int32
}

// alone is zero while it is not known.
func (b *baseline) alone(now time.Duration) time.Duration {
	if now >= b.provenAt+b.trust {
		return 0
	}
	return b.best
}

// add takes a request's latency, and whether all other work had given way to it.
func (b *baseline) add(now, took time.Duration, unshared bool) {
	if b.count == 0 {
		b.began = now
	}
	b.sum += took
	if b.count++; unshared {
		b.unshared++
	}
	if b.count < batchSize || now-b.began < batchLength {
		return
	}
	mean := b.sum / time.Duration(b.count)
	switch {
	case b.best == 0 || mean < scale(b.best, refuting):
		b.trust = 0
	case b.unshared >= b.count*3/4 && b.alone(now) == 0:
		b.provenAt, b.trust = now, min(max(b.trust*trustGrowth, firstTrust), mostTrust)
	}
	if b.best == 0 || b.best > 2*mean {
		b.best = mean
	}
	b.best = min(b.best, (b.best+mean)/2)
	b.sum, b.count, b.unshared = 0, 0, 0
}
