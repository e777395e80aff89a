package scheduler

import (
	"math/rand/v2"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/shares"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	ms  = time.Millisecond
	sec = time.Second
)

var stated = Rates{BytesPerSecond: 50 * mib, IOPS: 2000}

// A disk serves requests first come, first served, on one or more channels.
type disk struct {
	rates    Rates // of each channel
	channels int
	flush    time.Duration
}

var fastDisk = disk{rates: Rates{400 * mib, 8000}, channels: 4, flush: 2 * ms}

// slowDisk does one thing at a time, at a part of the stated rates.
func slowDisk(part float64) disk {
	return disk{
		rates:    Rates{int64(float64(stated.BytesPerSecond) * part), int64(float64(stated.IOPS) * part)},
		channels: 1,
		flush:    2 * ms,
	}
}

// A rig runs closed-loop clients against a scheduler in simulated time, on a
// machine whose timers fire late. Each request carries what to do after it.
type rig struct {
	*Scheduler[func()]
	shares *shares.Allocator
	random *rand.Rand
	disk   disk
	freeAt [16]time.Duration
	now    time.Duration
	wakeAt time.Duration
	events []event // latest first
}

type event struct {
	at time.Duration
	do func()
}

func newRig(rates Rates, d disk) *rig {
	r := &rig{Scheduler: New[func()](rates), random: rand.New(rand.NewPCG(1, 2)), disk: d, wakeAt: Never}
	r.shares = shares.New(r.Scheduler, shares.Bounds{Min: 0.1, Max: 0.9})
	r.every(shares.Interval, func() {
		r.shares.Record(r.Sample(r.now))
		r.applyShare()
	})
	return r
}

func (r *rig) applyShare() { r.SetShare(r.shares.Share(), r.shares.Bounds().Max) }

func (r *rig) after(d time.Duration, do func()) {
	at := r.now + d
	i := sort.Search(len(r.events), func(i int) bool { return r.events[i].at <= at })
	r.events = slices.Insert(r.events, i, event{at, do})
}

func (r *rig) every(d time.Duration, do func()) {
	r.after(d, func() {
		do()
		r.every(d, do)
	})
}

func (r *rig) upTo(d time.Duration) time.Duration { return time.Duration(r.random.Int64N(int64(d))) }

func (r *rig) run(d time.Duration) {
	end := r.now + d
	for r.dispatch(); r.events[len(r.events)-1].at <= end; r.dispatch() {
		e := r.events[len(r.events)-1]
		r.events, r.now = r.events[:len(r.events)-1], e.at
		e.do()
	}
	r.now = end
}

func (r *rig) dispatch() {
	for {
		request, ok := r.Next(r.now)
		if !ok {
			break
		}
		r.after(r.serve(request), func() {
			r.Done(r.now, request)
			request.Item()
		})
	}
	if at := r.Wake(); at < r.wakeAt {
		r.wakeAt = at
		late := r.upTo(3 * ms)
		if r.random.IntN(100) == 0 {
			late = r.upTo(40 * ms)
		}
		r.after(at-r.now+late, func() {
			if r.wakeAt == at {
				r.wakeAt = Never
			}
		})
	}
}

// serve returns how long the disk takes over a request, its own queue included.
func (r *rig) serve(request Request[func()]) time.Duration {
	took := r.disk.rates.Cost(request.bytes)
	switch request.kind {
	case Permit:
		return 0
	case Flush:
		took = r.disk.flush
	}
	channels := r.freeAt[:r.disk.channels]
	free := &channels[slices.Index(channels, slices.Min(channels))]
	*free = max(*free, r.now) + took
	return *free - r.now
}

// A load is what a client does: depth requests at a time, of one size.
type load struct {
	size, depth int
	// sync follows each request with a flush, and repair pays for each first.
	sync, repair bool
}

var (
	stream     = load{size: mib, depth: 8}
	randomIO   = load{size: 4 * kib, depth: 32}
	fsyncStorm = load{size: 4 * kib, depth: 16, sync: true}
	rebuild    = load{size: mib, depth: 2, repair: true}
)

type client struct {
	load
	rig     *rig
	flow    *Flow[func()]
	paused  bool
	parked  int
	served  time.Duration
	longest time.Duration // of any one request
}

func (r *rig) start(c Contract, l load) *client {
	cl := &client{load: l, rig: r, flow: r.NewFlow(r.now, c), parked: l.depth}
	r.applyShare()
	cl.resume()
	return cl
}

func (r *rig) startMany(n int, c Contract, l load) []*client {
	clients := make([]*client, n)
	for i := range clients {
		clients[i] = r.start(c, l)
	}
	return clients
}

func (c *client) resume() {
	for c.paused = false; c.parked > 0; c.parked-- {
		c.issue()
	}
}

// pauseEvery gives the client gaps, as flushing its log does.
func (c *client) pauseEvery(period, gap time.Duration) {
	c.rig.every(period, func() {
		c.paused = true
		c.rig.after(gap, c.resume)
	})
}

func (c *client) issue() {
	if c.paused {
		c.parked++
		return
	}
	r := c.rig
	began := r.now
	again := func() { r.after(r.upTo(200*time.Microsecond), c.issue) }
	done := func() {
		c.served += r.Cost(c.size)
		c.longest = max(c.longest, r.now-began)
		if c.sync {
			r.Add(r.now, c.flow, again, Flush, 0)
		} else {
			again()
		}
	}
	if c.repair {
		r.Add(r.now, c.flow, func() { r.Add(r.now, c.flow, done, Prepaid, c.size) }, Permit, c.size)
	} else {
		r.Add(r.now, c.flow, done, Write, c.size)
	}
}

// measure runs for a while, and returns the part of the backend that each client got.
func (r *rig) measure(d time.Duration, clients ...*client) []float64 {
	for _, c := range clients {
		c.served, c.longest = 0, 0
	}
	r.run(d)
	parts := make([]float64, len(clients))
	for i, c := range clients {
		parts[i] = float64(c.served) / float64(d)
	}
	return parts
}

func sum(parts []float64) (total float64) {
	for _, p := range parts {
		total += p
	}
	return total
}

// bandwidthFloor is a part of the stated bandwidth.
func bandwidthFloor(percent int64, firm bool) Contract {
	return Contract{Floor: Rates{BytesPerSecond: stated.BytesPerSecond * percent / 100}, Firm: firm}
}

func between(t *testing.T, what string, got, low, high float64) {
	t.Helper()
	if !(got >= low && got <= high) {
		t.Errorf("%s is %.4f, want %.4f to %.4f", what, got, low, high)
	}
}
