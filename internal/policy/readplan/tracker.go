package readplan

import (
	"math"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/latency"
)

const (
	// probeAfter is how long a replica may go without answering a read.
	probeAfter = 5 * time.Second
	// busyReads is the number of reads in a tick beside which a probe costs little.
	busyReads = 50
	// plannedSteps bounds the steps of a measured distribution.
	plannedSteps = 16
	// timerLateness is how late a wait may end on a busy machine.
	timerLateness = 2 * time.Millisecond

	// The tracker steers for fewer late reads than are allowed, as a margin against
	// chance and change: for aim times as many, or mostMargin of all reads fewer,
	// whichever is nearer.
	aim        = 0.8
	mostMargin = 0.003
	// leastSpend bounds the caution that a bad spell leaves behind, and mostSpend
	// how far a good one makes up for distributions being read conservatively.
	leastSpend = 0.02
	mostSpend  = 1.25
	// clearExcess is by how many standard deviations a target is clearly missed.
	clearExcess = 3
)

// A Set has bit i for replica i.
type Set uint16

// Has reports whether a replica is in the set.
func (s Set) Has(replica int) bool { return s&(1<<replica) != 0 }

// Status is how a Tracker's target is faring.
type Status struct {
	// Missed is set once clearly too many requests of the last ten ticks were
	// late, and cleared when no more than the allowed part were.
	Missed bool
	// Attainment is the part of those requests that was in time. It is the worst of
	// reads, writes and flushes, but reads and writes count together if the target has a ReadShare.
	Attainment float64
	// Feasible is unset while no plan is expected to get enough reads in time.
	Feasible bool
	// Requests and Late count from the start, up to the last tick.
	Requests, Late int64
	Plan           Plan
}

// A Tracker keeps one volume's read plan in step with its replicas' latencies.
// It is not safe for concurrent use. Only Configure, SetReadable and Tick allocate.
type Tracker struct {
	target   Target
	replicas []tracked
	readable Set

	reads, writes, flushes outcomes
	// spend is the part of the allowed late reads that plans are made for. It
	// falls while more are late than plans expect, whatever the reason: replicas
	// that stall together, say.
	spend  float64
	status Status
}

type tracked struct {
	Replica
	*estimate
	// heard and cut say whether a read was answered, or abandoned, in this tick.
	heard, cut bool
	// probeAt is zero until the first tick.
	probeAt time.Duration
}

// NewTracker returns a Tracker with no replicas.
func NewTracker() *Tracker {
	return &Tracker{spend: aim, status: Status{Attainment: 1}}
}

// Configure sets the target and up to MaxReplicas replicas, of which earlier ones
// win ties. What was measured of a replica is kept by its name, as is whether it
// is readable, unless its stated latency or the target's time has changed.
func (t *Tracker) Configure(target Target, replicas []Replica) {
	same := func(a tracked, b Replica) bool {
		return a.Name == b.Name && a.Cost == b.Cost && slices.Equal(a.Latency, b.Latency)
	}
	if t.target.equal(target) && slices.EqualFunc(t.replicas, replicas, same) {
		return
	}
	next, readable := make([]tracked, len(replicas)), Set(0)
	for i, r := range replicas {
		if was := slices.IndexFunc(t.replicas, func(old tracked) bool { return old.Name == r.Name }); was >= 0 {
			if t.readable.Has(was) {
				readable |= 1 << i
			}
			if old := t.replicas[was]; old.within == target.Within && slices.Equal(old.Latency, r.Latency) {
				next[i] = old
			}
		}
		next[i].Replica = r
		if next[i].estimate == nil {
			next[i].estimate = newEstimate(r.Latency, target.Within)
		}
	}
	if !t.target.equal(target) {
		t.reads.past, t.writes.past, t.flushes.past, t.spend = [window]count{}, [window]count{}, [window]count{}, aim
	}
	t.target, t.replicas, t.readable = target, next, readable
	t.replan()
}

func (t Target) equal(u Target) bool {
	a, b := t.ReadShare, u.ReadShare
	return t.Fraction == u.Fraction && t.Within == u.Within && (a == b || a != nil && b != nil && *a == *b)
}

// SetReadable says which replicas can be read. At first none can.
func (t *Tracker) SetReadable(readable Set) {
	if readable != t.readable {
		t.readable = readable
		t.replan()
	}
}

func units(bytes int64) time.Duration {
	return time.Duration(max((bytes+latency.Unit-1)/latency.Unit, 1))
}

// Pick returns the chain for a read, given a random number in [0, 1). It is empty
// if no replica is readable.
func (t *Tracker) Pick(random float64, bytes int64) Chain {
	chain := t.status.Plan.Chains[0]
	if random >= t.status.Plan.Share {
		chain = t.status.Plan.Chains[1]
	}
	for i := 1; i < chain.Len; i++ {
		chain.Asks[i].After *= units(bytes)
	}
	return chain
}

// Answered records how long a replica took over a read, from when it was asked.
func (t *Tracker) Answered(replica int, took time.Duration, bytes int64) {
	r := &t.replicas[replica]
	r.answered(took / units(bytes))
	r.heard = true
}

// Abandoned records a read of which it is only known that it would have taken
// longer than its age.
func (t *Tracker) Abandoned(replica int, age time.Duration, bytes int64) {
	r := &t.replicas[replica]
	r.abandoned(age / units(bytes))
	r.cut = true
}

// ReadDone records how long the user waited for a read.
func (t *Tracker) ReadDone(took time.Duration, bytes int64) {
	t.reads.fresh.add(took > t.target.Within*units(bytes))
}

// WriteDone records how long the user waited for a write.
func (t *Tracker) WriteDone(took time.Duration, bytes int64) {
	t.writes.fresh.add(took > t.target.Within*units(bytes))
}

// FlushDone records how long the user waited for a flush that made so many bytes durable.
func (t *Tracker) FlushDone(took time.Duration, bytes int64) {
	t.flushes.fresh.add(took > t.target.Within*units(bytes))
}

// Status returns the state as of the last tick or change.
func (t *Tracker) Status() Status { return t.status }

// Tick judges what has been recorded and replans. It is to be called about once a
// second. Each replica that it returns is to be sent one read that is not cancelled.
func (t *Tracker) Tick(now time.Duration) (probe Set) {
	reads := t.reads.tick()
	t.writes.tick()
	t.flushes.tick()
	t.judge()
	t.steer(reads)

	for i := range t.replicas {
		r := &t.replicas[i]
		// Enough reads for fifty to be late at the target.
		r.tick(50 / t.allowed())
		if r.heard {
			r.probeAt = now + probeAfter
		}
		// A busy volume can afford to watch for a saving, and for the tail that
		// cancelled reads hide.
		curious := r.cut || !r.heard && r.Cost < t.status.Plan.Cost
		if t.readable.Has(i) && (now >= r.probeAt || curious && reads.requests >= busyReads) {
			probe |= 1 << i
			r.probeAt = now + probeAfter
		}
		r.heard, r.cut = false, false
	}
	t.replan()
	return probe
}

// allowed returns the part of all requests that may be late.
func (t *Tracker) allowed() float64 { return max(1-t.target.Fraction, tolerance) }

// allowedReads returns the part of reads that may be late. Where reads and writes
// are judged together, reads make up for late writes, and may use what writes
// leave over as far as both the stated mix and the real one bear it.
func (t *Tracker) allowedReads() float64 {
	allowed, reads, writes := t.allowed(), t.reads.recent(), t.writes.recent()
	if t.target.ReadShare == nil || reads.requests == 0 {
		return allowed
	}
	spare, writesPerRead := allowed-writes.lateShare(), float64(writes.requests)/float64(reads.requests)
	if r := *t.target.ReadShare; spare > 0 && r > 0 {
		writesPerRead = min(writesPerRead, (1-r)/r)
	}
	return min(max(allowed+spare*writesPerRead, allowed*leastSpend), 1)
}

func (t *Tracker) judge() {
	reads, writes, flushes := t.reads.recent(), t.writes.recent(), t.flushes.recent()
	if t.target.ReadShare != nil {
		reads, writes = reads.plus(writes), count{}
	}
	excess := max(reads.excess(t.allowed()), writes.excess(t.allowed()), flushes.excess(t.allowed()))
	total := t.reads.total.plus(t.writes.total).plus(t.flushes.total)
	t.status.Missed = excess > clearExcess || t.status.Missed && excess > 0
	t.status.Attainment = 1 - max(reads.lateShare(), writes.lateShare(), flushes.lateShare())
	t.status.Requests, t.status.Late = total.requests, total.late
}

// steer moves spend against the error of the last tick. Few reads move it little.
func (t *Tracker) steer(reads count) {
	allowed := t.allowedReads()
	wanted := max(aim*allowed, allowed-mostMargin) * float64(reads.requests)
	excess := (float64(reads.late) - wanted) / max(wanted, 20)
	t.spend = min(max(t.spend*math.Exp(-min(excess, 2)/2), leastSpend), mostSpend)
}

func (t *Tracker) replan() {
	allowed := t.allowedReads()
	var replicas []Replica
	var index []int
	for i, r := range t.replicas {
		if t.readable.Has(i) {
			replicas = append(replicas, Replica{Latency: r.cdf().thinned(plannedSteps, allowed*leastSpend), Cost: r.Cost})
			index = append(index, i)
		}
	}
	if len(replicas) == 0 {
		t.status.Plan, t.status.Feasible = Plan{}, false
		return
	}
	best, _ := reach(Best, t.target.Within, replicas)
	s := search{
		replicas: replicas, within: t.target.Within, lateness: min(timerLateness, t.target.Within/10),
		// The last hundredth of what can be had would send every read everywhere.
		need: min(1-t.spend*allowed, best-min(best, 1-best)/100),
	}
	plan := s.run(Best)
	for c := range plan.Chains {
		chain := &plan.Chains[c]
		for i := range chain.Len {
			chain.Asks[i].Replica = index[chain.Asks[i].Replica]
		}
	}
	t.status.Plan, t.status.Feasible = plan, best >= 1-allowed-tolerance
}
