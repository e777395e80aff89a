package defence

import (
	"math/rand/v2"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	ms  = time.Millisecond
	sec = time.Second
)

var disk = scheduler.Rates{BytesPerSecond: 200 * mib, IOPS: 4000}

// A rig runs closed-loop clients, their guards and a scheduler in simulated time,
// over a disk that does one thing at a time, first come, first served.
type rig struct {
	scheduler *scheduler.Scheduler[job]
	random    *rand.Rand
	// slowness multiplies the time that the disk takes.
	slowness            float64
	now, freeAt, wakeAt time.Duration
	events              []event // latest first
}

type job struct {
	takes time.Duration
	then  func()
}

type event struct {
	at time.Duration
	do func()
}

func newRig(stated scheduler.Rates) *rig {
	r := &rig{scheduler: scheduler.New[job](stated), random: rand.New(rand.NewPCG(1, 2)), slowness: 1, now: sec, wakeAt: scheduler.Never}
	r.scheduler.SetCosts(r.now, scheduler.Costs{Read: disk, Write: disk, Flush: ms})
	r.scheduler.SetShare(0.5, 0.9)
	return r
}

func (r *rig) after(d time.Duration, do func()) {
	at := r.now + d
	r.events = slices.Insert(r.events, sort.Search(len(r.events), func(i int) bool { return r.events[i].at <= at }), event{at, do})
}

func (r *rig) every(d time.Duration, do func()) {
	r.after(d, func() {
		do()
		r.every(d, do)
	})
}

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
	for request, ok := r.scheduler.Next(r.now); ok; request, ok = r.scheduler.Next(r.now) {
		done := r.now
		if takes := request.Item.takes; takes > 0 {
			r.freeAt = max(r.freeAt, r.now) + scale(takes, r.slowness*(0.9+r.random.Float64()/5))
			done = r.freeAt
		}
		r.after(done-r.now, func() {
			r.scheduler.Done(r.now, request)
			request.Item.then()
		})
	}
	if at := r.scheduler.Wake(); at < r.wakeAt {
		r.wakeAt = at
		r.after(max(at-r.now, 0)+ms/4, func() {
			if r.wakeAt == at {
				r.wakeAt = scheduler.Never
			}
		})
	}
}

// A load is what a client does: depth requests at a time, of one size, each after a pause.
type load struct {
	size, depth int
	pause       time.Duration
	// commit follows each request with a flush, and repair pays for each first.
	commit, repair bool
}

var (
	committer = load{size: 8 * kib, depth: 1, commit: true}
	greedy    = map[string]load{
		"streams": {size: mib, depth: 8},
		"random":  {size: 4 * kib, depth: 32},
		"fsync":   {size: 4 * kib, depth: 4, commit: true},
		"rebuild": {size: mib, depth: 2, repair: true},
	}
)

// terms are a contract, with a floor in IOPS.
type terms struct {
	floor  int64
	soft   bool
	within time.Duration
}

type client struct {
	load
	rig     *rig
	flow    *scheduler.Flow[job]
	guard   Guard
	worth   time.Duration
	stopped bool
	tally
}

// A tally is what a client has done of late.
type tally struct {
	ended, timed, late int
	owed, longest      time.Duration
}

func (r *rig) start(t terms, l load) *client {
	c := &client{load: l, rig: r}
	c.flow = r.scheduler.NewFlow(r.now, scheduler.Contract{Floor: scheduler.Rates{IOPS: t.floor}, Firm: !t.soft, RealTime: t.within > 0})
	c.guard.SetContract(Contract{Floor: t.floor > 0, Fraction: 0.99, Within: t.within})
	if t.floor > 0 {
		c.worth = sec / time.Duration(t.floor)
	}
	r.every(50*ms, c.press)
	r.every(sec, func() {
		c.guard.Advance(r.now)
		c.owed += c.guard.Owed(false)
	})
	for range l.depth {
		c.issue()
	}
	return c
}

func (r *rig) crowd(t terms, l load) []*client {
	return []*client{r.start(t, l), r.start(t, l), r.start(t, l)}
}

func (c *client) press() {
	c.guard.Advance(c.rig.now)
	c.rig.scheduler.Press(c.rig.now, c.flow, c.guard.Pressure())
}

func (c *client) issue() {
	r := c.rig
	end := func() {
		c.ended++
		r.after(c.pause+ms/20, c.issue)
	}
	switch takes := disk.Cost(c.size); {
	case c.stopped:
	case c.repair:
		r.scheduler.Add(r.now, c.flow, job{0, func() { r.scheduler.Add(r.now, c.flow, job{takes, end}, scheduler.Prepaid, c.size) }}, scheduler.Permit, c.size)
	case c.commit:
		c.send(Write, scheduler.Write, c.worth, job{takes, func() { c.send(Flush, scheduler.Flush, 0, job{ms, end}) }})
	default:
		c.send(Write, scheduler.Write, c.worth, job{takes, end})
	}
}

func (c *client) send(op Op, kind scheduler.Kind, worth time.Duration, j job) {
	r := c.rig
	c.press()
	began, ticket := r.now, c.guard.Begin(op, int64(c.size))
	r.scheduler.Add(r.now, c.flow, job{j.takes, func() {
		c.guard.Advance(r.now)
		if c.timed++; c.guard.End(ticket, r.now-began, int64(c.size), worth) {
			c.late++
		}
		if worth > 0 {
			c.guard.Deliver(worth)
		}
		c.longest = max(c.longest, r.now-began)
		j.then()
	}}, kind, c.size)
}

// rates runs for a while, and returns the requests a second of the first client, and of the others together.
func (r *rig) rates(d time.Duration, first *client, others ...*client) (ofFirst, ofOthers float64) {
	for _, c := range append(others, first) {
		c.tally = tally{}
	}
	r.run(d)
	for _, c := range others {
		ofOthers += float64(c.ended) / d.Seconds()
	}
	return float64(first.ended) / d.Seconds(), ofOthers
}

// alone is the rate of so many clients that have a disk to themselves.
func alone(l load, clients int) float64 {
	r := newRig(scheduler.Rates{})
	all := make([]*client, clients)
	for i := range all {
		all[i] = r.start(terms{}, l)
	}
	first, others := r.rates(2*sec, all[0], all[1:]...)
	return first + others
}

func between(t *testing.T, what string, got, low, high float64) {
	t.Helper()
	if !(got >= low && got <= high) {
		t.Errorf("%s is %.4f, want %.4f to %.4f", what, got, low, high)
	}
}
