package readplan

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/latency"
)

const ms = time.Millisecond

var (
	target95 = Target{Fraction: 0.95, Within: 20 * ms}
	cheap    = Replica{Name: "cheap", Cost: 1, Latency: CDF{{0.99, 20 * ms}}}
	dear     = Replica{Name: "dear", Cost: 10, Latency: CDF{{0.99, 2 * ms}}}
)

// A rig plays the engine: it follows chains, cancels the losers and sends probes.
type rig struct {
	*Tracker
	random  *rand.Rand
	now     time.Duration
	latency []func() time.Duration
}

func newRig(target Target, replicas ...Replica) *rig {
	r := &rig{Tracker: NewTracker(), random: rand.New(rand.NewPCG(1, 2)), latency: make([]func() time.Duration, len(replicas))}
	r.Configure(target, replicas)
	r.SetReadable(1<<len(replicas) - 1)
	return r
}

// tailed is a latency of about usual, except for a share of reads that take 100 ms.
func (r *rig) tailed(usual time.Duration, share float64) func() time.Duration {
	return func() time.Duration {
		if r.random.Float64() < share {
			return 100 * ms
		}
		return time.Duration(float64(usual) * (0.5 + r.random.Float64()))
	}
}

func (r *rig) run(seconds, rate int) figures {
	var late, cost float64
	for range seconds {
		for range rate {
			chain, done := r.Pick(r.random.Float64(), 4096), time.Duration(math.MaxInt64)
			var ends []time.Duration
			for _, ask := range chain.Asks[:chain.Len] {
				if ask.After < done {
					ends = append(ends, ask.After+r.latency[ask.Replica]())
					done = min(done, ends[len(ends)-1])
				}
			}
			for i, end := range ends {
				ask := chain.Asks[i]
				cost += r.replicas[ask.Replica].Cost
				if end == done {
					r.Answered(ask.Replica, done-ask.After, 4096)
				} else {
					r.Abandoned(ask.Replica, done-ask.After, 4096)
				}
			}
			r.ReadDone(done, 4096)
			if done > r.target.Within {
				late++
			}
		}
		r.now += time.Second
		probe := r.Tick(r.now)
		for i := range r.replicas {
			if probe.Has(i) {
				r.Answered(i, r.latency[i](), 4096)
			}
		}
	}
	reads := float64(seconds * rate)
	return figures{1 - late/reads, cost / reads}
}

func (r *rig) expect(t *testing.T, when string, got figures, mostCost float64) {
	t.Helper()
	if got.attainment < r.target.Fraction || got.cost > mostCost || r.Status().Missed {
		t.Errorf("%s: got %+v, want the target at a cost of at most %v; status %+v", when, got, mostCost, r.Status())
	}
}

func TestTrackerFollowsAReplicaThatSlowsAndRecovers(t *testing.T) {
	for _, rate := range []int{60, 2000} {
		r := newRig(target95, cheap, dear)
		r.latency[0], r.latency[1] = r.tailed(8*ms, 0.15), r.tailed(ms, 0)
		r.run(10, rate)
		r.expect(t, "with a tail that was not stated", r.run(60, rate), 2.5)

		r.latency[0] = r.tailed(16*ms, 0.15)
		r.run(10, rate)
		r.expect(t, "twice as slow", r.run(60, rate), 6.5)

		r.latency[0] = r.tailed(80*ms, 0)
		r.run(10, rate)
		r.expect(t, "always late", r.run(60, rate), 10)

		r.latency[0] = r.tailed(8*ms, 0)
		r.run(60, rate)
		r.expect(t, "recovered", r.run(20, rate), 1)
	}
}

func TestTrackerDoesItsBestAndSaysSoWhenTheTargetCannotBeMet(t *testing.T) {
	r := newRig(target95, cheap, dear)
	r.latency[0], r.latency[1] = r.tailed(8*ms, 0.5), r.tailed(ms, 0.4)
	r.run(20, 500)
	got := r.run(20, 500)
	if s := r.Status(); !s.Missed || s.Feasible || got.attainment < 0.78 || math.Abs(s.Attainment-0.8) > 0.03 {
		t.Errorf("got %+v with status %+v, want 80%% and a miss", got, s)
	}
	r.run(window, 0)
	if s := r.Status(); s.Missed || s.Attainment != 1 || s.Requests != 20000 {
		t.Errorf("idle: %+v", s)
	}
}

// Two fast replicas that race each lose half the time, which must not pass for a tail.
func TestTrackerStopsRacingReplicasThatHaveRecovered(t *testing.T) {
	r := newRig(target95, cheap, dear)
	r.latency[0], r.latency[1] = r.tailed(ms/10, 0.5), r.tailed(ms/10, 0.5)
	r.run(30, 500)
	r.latency[0], r.latency[1] = r.tailed(ms/10, 0), r.tailed(ms/10, 0)
	r.run(30, 500)
	r.expect(t, "recovered", r.run(10, 500), 1)
}

func TestTrackerMakesUpForDelayThatNoReplicaShows(t *testing.T) {
	r := newRig(target95, cheap, dear)
	r.latency[0], r.latency[1] = r.tailed(8*ms, 0.15), r.tailed(ms, 0)
	for range 40 {
		for range 30 {
			r.ReadDone(time.Second, 4096)
		}
		r.run(1, 970)
	}
	if s := r.Status(); s.Attainment < 0.95 {
		t.Errorf("with 3%% of reads held up elsewhere: %+v", s)
	}
}

func TestTrackerLearnsReplicasOfWhichNothingIsStated(t *testing.T) {
	r := newRig(target95, Replica{Name: "slow"}, Replica{Name: "fast"})
	r.latency[0], r.latency[1] = r.tailed(80*ms, 0), r.tailed(ms, 0)
	r.run(5, 100)
	r.expect(t, "after five seconds", r.run(30, 100), 0)
}

func TestWritesAreJudgedApartUnlessTheMixIsStated(t *testing.T) {
	for share, missed := range map[*float64]bool{nil: true, new(0.9): false} {
		r := newRig(Target{0.95, 20 * ms, share}, dear)
		r.latency[0] = r.tailed(ms, 0)
		for i := range 100 {
			r.WriteDone(time.Duration(i)*ms/4, 4096)
		}
		r.run(1, 900)
		if s := r.Status(); s.Missed != missed || s.Late != 19 {
			t.Errorf("mix stated %v: %+v", share != nil, s)
		}
	}
}

func TestLargeRequestsHaveLonger(t *testing.T) {
	r := newRig(target95, Replica{Name: "tailed", Cost: 1, Latency: CDF{{0.8, 5 * ms}}}, dear)
	small, large := r.Pick(0.999, latency.Unit), r.Pick(0.999, 3*latency.Unit+1)
	if small.Len != 2 || small.Asks[1].After == 0 || large.Asks[1].After != 4*small.Asks[1].After {
		t.Errorf("got %+v and %+v", small, large)
	}
	r.ReadDone(80*ms, 4*latency.Unit)
	r.ReadDone(81*ms, 4*latency.Unit)
	if r.Tick(0); r.Status().Late != 1 {
		t.Errorf("got %+v, want one late", r.Status())
	}
}

func TestOnlyReadableReplicasAreAskedAndIdleOnesProbed(t *testing.T) {
	r := newRig(target95, cheap, dear)
	r.SetReadable(0b10)
	if chain := r.Pick(0.5, 4096); chain.Len != 1 || chain.Asks[0].Replica != 1 {
		t.Errorf("got %+v", chain)
	}
	for second := range 11 {
		want := Set(0)
		if second%5 == 0 {
			want = 0b10
		}
		if got := r.Tick(time.Duration(second) * time.Second); got != want {
			t.Errorf("second %d: probes %b, want %b", second, got, want)
		}
	}
	r.SetReadable(0)
	if chain := r.Pick(0.5, 4096); chain.Len != 0 {
		t.Errorf("got %+v with none readable", chain)
	}
}

func TestMeasurementsFollowAReplicaToItsNewIndex(t *testing.T) {
	r := newRig(target95, cheap, dear)
	r.latency[0], r.latency[1] = r.tailed(80*ms, 0), r.tailed(ms, 0)
	r.run(10, 100)
	r.Configure(target95, []Replica{dear, cheap})
	if chain := r.Pick(0.5, 4096); chain.Len != 1 || chain.Asks[0].Replica != 0 {
		t.Errorf("got %+v, want the dear replica alone", chain)
	}
}

func TestRequestsAllocateNothing(t *testing.T) {
	r := newRig(target95, cheap, dear)
	if n := testing.AllocsPerRun(100, func() {
		r.Pick(0.3, 4096)
		r.Answered(0, ms, 4096)
		r.Abandoned(1, ms, 4096)
		r.ReadDone(ms, 4096)
		r.WriteDone(ms, 4096)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
