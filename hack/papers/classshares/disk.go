package classshares

import (
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// The paper's Seagate Elite-3.
const (
	seek         = 11 * time.Millisecond
	rotation     = 5550 * time.Microsecond
	transferRate = 4.6e6
)

func serviceTime(bytes int) time.Duration {
	return seek + rotation + time.Duration(float64(bytes)/transferRate*float64(time.Second))
}

// rates are what the disk does with each class's requests, rounded up so that
// the disk and not the pacing is the limit.
var rates = scheduler.Rates{
	BytesPerSecond: int64(videoBlock/serviceTime(videoBlock).Seconds()) + 1,
	IOPS:           int64(1/serviceTime(textBlock).Seconds()) + 1,
}

// A disk serves one request at a time, behind a scheduler and an allocator
// that are joined as a backend's I/O scheduler joins them.
type disk struct {
	scheduler *scheduler.Scheduler[class]
	shares    *shares.Allocator
	flows     [classCount]*scheduler.Flow[class]

	now time.Duration
	// queue is the disk's own. Its first request ends at doneAt.
	queue  []scheduler.Request[class]
	doneAt time.Duration

	// outstanding counts the requests that have arrived and not finished, and
	// waited is its integral over time.
	outstanding [classCount]int
	waited      [classCount]time.Duration
}

func newDisk(bounds shares.Bounds) *disk {
	d := &disk{scheduler: scheduler.New[class](rates), doneAt: scheduler.Never}
	d.shares = shares.New(d.scheduler, bounds)
	for c := range classCount {
		d.flows[c] = d.scheduler.NewFlow(0, scheduler.Contract{RealTime: c == realTime})
	}
	d.applyShare()
	return d
}

func (d *disk) applyShare() { d.scheduler.SetShare(d.shares.Share(), d.shares.Bounds().Max) }

// second runs the disk for one sampling interval, in which arrivals come.
func (d *disk) second(arrivals []arrival) shares.Case {
	start := d.now
	for _, a := range arrivals {
		d.runUntil(start + a.at)
		d.outstanding[a.class]++
		d.scheduler.Add(d.now, d.flows[a.class], a.class, scheduler.Write, blockSize[a.class])
	}
	d.runUntil(start + shares.Interval)
	rule := d.shares.Record(d.scheduler.Sample(d.now))
	d.applyShare()
	return rule
}

func (d *disk) runUntil(end time.Duration) {
	for {
		for r, ok := d.scheduler.Next(d.now); ok; r, ok = d.scheduler.Next(d.now) {
			d.queue = append(d.queue, r)
		}
		if d.doneAt == scheduler.Never && len(d.queue) > 0 {
			d.doneAt = d.now + serviceTime(blockSize[d.queue[0].Item])
		}
		next := min(end, d.doneAt, d.scheduler.Wake())
		for c, n := range d.outstanding {
			d.waited[c] += time.Duration(n) * (next - d.now)
		}
		d.now = next
		if d.now == d.doneAt {
			d.scheduler.Done(d.now, d.queue[0])
			d.outstanding[d.queue[0].Item]--
			d.queue, d.doneAt = append(d.queue[:0], d.queue[1:]...), scheduler.Never
		}
		if d.now == end {
			return
		}
	}
}
