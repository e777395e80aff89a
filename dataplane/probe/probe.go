// Package probe times a scratch replica through a real engine, in about a second. It takes the place of the
// frontend, since a process must not wait for a block device that it serves itself.
// It touches only the replica that it is given.
package probe

import (
	"context"
	"crypto/rand"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/policy/rating"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	small, smallDepth = 4 << 10, 32
	large, largeDepth = block.MaxTransfer, 8
	// commit is the write that goes before each timed flush.
	commit = 8 << 10

	// MostFilled is the most of a scratch replica that is written.
	MostFilled = 64 << 20
	// Blank is the part at its end that never is, so that reading it costs the disk nothing.
	Blank = 16 << 20

	long, short = 160 * time.Millisecond, 40 * time.Millisecond
)

// Dial starts a session with the scratch replica.
type Dial func(wire.Hello, wire.Receiver) wire.Conn

// Replica is a blank replica, and the two ways to it.
type Replica struct {
	ID string
	// Size is a whole number of MiB, above Blank.
	Size          int64
	Local, Remote Dial
}

// Run returns what the replica reaches. It sends no more requests once ctx has ended.
func Run(ctx context.Context, r Replica) (f rating.Figures, err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	// Random bytes cannot be compressed. They never change, as a closed link may still be reading them.
	d := &driver{ctx: ctx, fail: fail, data: buffer.Aligned(large), span: r.Size - Blank}
	_, _ = rand.Read(d.data)

	remote := attach(r, r.Remote, 1, engine.FirstView([]lineage.Member{{Backend: backend, ID: r.ID}}, nil))
	d.device = remote.engine
	// The first write to a block allocates it, which a volume pays only once.
	filled, _ := d.run(load{op: block.Write, size: large, depth: largeDepth / 2, most: d.span / large, length: 2 * long, offset: d.inOrder})
	d.span = max(filled, 1) * large
	f.Write = d.rates(block.Write, long, d.anywhere)
	f.Latency, f.Flush = d.latencies()
	f.Wire = d.rates(block.Read, short, func(n, size int64) int64 { return r.Size - Blank + n*size%Blank })
	view := remote.stop()

	if ctx.Err() == nil {
		local := attach(r, r.Local, 2, engine.FirstView(view.Members, view.Lineage))
		d.device = local.engine
		f.Read = d.rates(block.Read, 3*short, d.anywhere)
		local.stop()
	}
	return f, context.Cause(ctx)
}

func (d *driver) inOrder(n, size int64) int64  { return n * size % d.span }
func (d *driver) anywhere(_, size int64) int64 { return mathrand.Int64N(d.span/size) * size }

func (d *driver) rates(op block.Op, length time.Duration, offset func(n, size int64) int64) scheduler.Rates {
	perSecond := func(size int64, depth int) float64 {
		// The first requests pay for their buffers.
		d.run(load{op: op, size: size, depth: depth, most: int64(depth), length: short, offset: offset})
		count, took := d.run(load{op: op, size: size, depth: depth, length: length, offset: offset})
		return float64(count) / took.Seconds()
	}
	bytes, iops := int64(perSecond(large, largeDepth)*large), max(int64(perSecond(small, smallDepth)), 1)
	// The small requests show a bandwidth too, which matters if the large ones met a stall.
	return scheduler.Rates{BytesPerSecond: max(bytes, iops*small), IOPS: iops}
}

// latencies also returns the time of a flush that nothing held up.
func (d *driver) latencies() (t rating.Tables, flush time.Duration) {
	var reads, writes, flushes []time.Duration
	for start := time.Now(); len(flushes) == 0 || time.Since(start) < long+short && d.ctx.Err() == nil; {
		// A replica would foresee flushes that came in a steady rhythm, and hide their time.
		for range 1 + len(flushes)%2 {
			writes = append(writes, d.once(block.Write, commit))
		}
		flushes, reads = append(flushes, d.once(block.Flush, 0)), append(reads, d.once(block.Read, small))
	}
	t = rating.Tables{Read: rating.TableOf(reads), Write: rating.TableOf(writes), Flush: rating.TableOf(flushes)}
	slices.Sort(flushes)
	return t, flushes[len(flushes)/4]
}
