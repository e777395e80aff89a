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

// A baseline is how long requests of one shape take when nothing is in their way. Zero means that it is not known.
type baseline struct {
	// alone steers the pressure. It rises only by batches for which all else had given
	// way, and sinks otherwise, so that one slow spell does not lower the volume's sights for good.
	alone time.Duration
	// best judges the contract. It does not follow a disk that has become much slower.
	best time.Duration

	began           time.Duration
	sum             time.Duration
	count, unshared int32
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
	case b.unshared < b.count*3/4:
		b.alone -= b.alone / 200
	case b.alone == 0:
		b.alone = mean / 2
	default:
		b.alone += b.alone / 7
	}
	b.alone = min(b.alone, mean)
	switch {
	case b.best == 0:
		b.best = mean
	case mean < b.best:
		b.best = (b.best + mean) / 2
	case mean < 2*b.best:
		b.best += (mean - b.best) / 32
	}
	b.sum, b.count, b.unshared = 0, 0, 0
}
