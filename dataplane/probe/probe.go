// Package probe times scratch replicas through real engines, in under two seconds. It takes the place of the
// frontend, since a process must not wait for a block device that it serves itself.
// It touches only the replicas that it is given.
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

	// Replicas is the number that a probe writes to at once. One alone keeps neither a disk nor the processors busy.
	Replicas = 3
	// Memory is the most that its requests take.
	Memory = Replicas * largeDepth * large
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
	// Drain does the work that its write-ahead log has put off.
	Drain func() error
}

// Run returns what some replicas of one size reach. It sends no more requests once ctx has ended.
func Run(ctx context.Context, replicas [Replicas]Replica) (f rating.Figures, err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r := replicas[0]
	// Random bytes cannot be compressed. They never change, as a closed link may still be reading them.
	d := &driver{ctx: ctx, fail: fail, data: buffer.Aligned(large), span: r.Size - Blank}
	_, _ = rand.Read(d.data)

	// As in a volume, all replicas but one are remote.
	var all []*host
	for i, dial := range [Replicas]Dial{r.Remote, replicas[1].Remote, replicas[2].Local} {
		all = append(all, attach(replicas[i], dial, 1, engine.FirstView([]lineage.Member{{Backend: backend, ID: replicas[i].ID}}, nil)))
	}
	first := all[0]
	// The first write to a block allocates it, which a volume pays only once.
	filled, _ := d.together(all, load{op: block.Write, size: large, depth: largeDepth / 2, most: d.span / large, length: 2 * long, offset: d.inOrder})
	d.span = max(slices.Min(filled), 1) * large
	f.ParallelWrite = d.rates(all, block.Write, long, d.anywhere)
	for _, other := range all[1:] {
		other.stop()
	}
	f.Write = d.rates(all[:1], block.Write, long, d.anywhere)
	f.Latency, f.Flush = d.latencies(first)
	f.Wire = d.rates(all[:1], block.Read, short, func(n, size int64) int64 { return r.Size - Blank + n*size%Blank })
	view := first.stop()

	if ctx.Err() == nil {
		local := attach(r, r.Local, 2, engine.FirstView(view.Members, view.Lineage))
		f.Read = d.rates([]*host{local}, block.Read, 3*short, d.anywhere)
		local.stop()
	}
	return f, context.Cause(ctx)
}

func (d *driver) inOrder(n, size int64) int64  { return n * size % d.span }
func (d *driver) anywhere(_, size int64) int64 { return mathrand.Int64N(d.span/size) * size }

func (d *driver) rates(hosts []*host, op block.Op, length time.Duration, offset func(n, size int64) int64) scheduler.Rates {
	perSecond := func(size int64, depth int) (total float64) {
		// The first requests pay for their buffers.
		d.together(hosts, load{op: op, size: size, depth: depth, most: int64(depth), length: short, offset: offset})
		counts, took := d.together(hosts, load{op: op, size: size, depth: depth, length: length, offset: offset})
		for _, count := range counts {
			total += float64(count) / took.Seconds()
		}
		return total
	}
	bytes, iops := int64(perSecond(large, largeDepth)*large), max(int64(perSecond(small, smallDepth)), 1)
	// The small requests show a bandwidth too, which matters if the large ones met a stall.
	return scheduler.Rates{BytesPerSecond: max(bytes, iops*small), IOPS: iops}
}

// latencies also returns the time of a flush that nothing held up.
func (d *driver) latencies(h *host) (t rating.Tables, flush time.Duration) {
	var reads, writes, flushes []time.Duration
	for start := time.Now(); len(flushes) == 0 || time.Since(start) < long+short && d.ctx.Err() == nil; {
		// A replica would foresee flushes that came in a steady rhythm, and hide their time.
		for range 1 + len(flushes)%2 {
			writes = append(writes, d.once(h, block.Write, commit))
		}
		flushes, reads = append(flushes, d.once(h, block.Flush, 0)), append(reads, d.once(h, block.Read, small))
	}
	t = rating.Tables{Read: rating.TableOf(reads), Write: rating.TableOf(writes), Flush: rating.TableOf(flushes)}
	slices.Sort(flushes)
	return t, flushes[len(flushes)/4]
}
