package iosched

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/scheduler"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

const mib = 1 << 20

var (
	stated = scheduler.Rates{BytesPerSecond: 50 * mib, IOPS: 2000}
	bounds = shares.Bounds{Min: 0.1, Max: 0.9}
	floor  = scheduler.Contract{Floor: scheduler.Rates{BytesPerSecond: 30 * mib}, Firm: true}
)

type task func()

func (t task) Run() { t() }

// inBubble runs a test with a scheduler, on a clock that moves only when everything
// waits. It fails if a goroutine outlives Close.
func inBubble(t *testing.T, rates scheduler.Rates, test func(*testing.T, *Scheduler)) {
	synctest.Test(t, func(t *testing.T) {
		g := New(rates, bounds)
		defer g.Close()
		test(t, g)
	})
}

// greedy keeps eight 1 MiB tasks in a flow, each of which takes a while, until stop.
func greedy(g *Scheduler, c scheduler.Contract, takes time.Duration) (f *Flow, stop func()) {
	f = g.NewFlow(c)
	var stopped atomic.Bool
	var again task
	again = func() {
		if time.Sleep(takes); !stopped.Load() {
			f.Go(again, scheduler.Write, mib)
		}
	}
	for range 8 {
		f.Go(again, scheduler.Write, mib)
	}
	return f, func() { stopped.Store(true) }
}

func mibPerSecond(f *Flow, over time.Duration) float64 {
	before := f.Stats().Bytes
	time.Sleep(over)
	return float64(f.Stats().Bytes-before) / mib / over.Seconds()
}

func between(t *testing.T, what string, got, low, high float64) {
	t.Helper()
	if !(got >= low && got <= high) {
		t.Errorf("%s is %.3f, want %.3f to %.3f", what, got, low, high)
	}
}

func TestFloorsRatesAndSharesApply(t *testing.T) {
	inBubble(t, stated, func(t *testing.T, g *Scheduler) {
		other, stopOther := greedy(g, scheduler.Contract{Weight: 10000}, time.Millisecond)
		defer stopOther()
		holder, stop := greedy(g, floor, time.Millisecond)
		defer stop()
		between(t, "the holder's rate", mibPerSecond(holder, 10*time.Second), 29.7, 32)
		between(t, "the other's rate", mibPerSecond(other, 10*time.Second), 18, 20.3)
		stats := g.Stats()
		between(t, "the share", stats.RealTimeShare, 0.599, 0.601)
		between(t, "the load", stats.RealTime+stats.BestEffort, 0.99, 1)

		g.SetPooled(0.8)
		between(t, "the rate under a pooled share", mibPerSecond(holder, 10*time.Second), 39, 41)
		g.ClearPooled()
		g.SetBounds(shares.Bounds{Max: 0.2})
		holder.SetContract(scheduler.Contract{RealTime: true})
		between(t, "the rate under a bound", mibPerSecond(holder, 10*time.Second), 9, 11)
		g.SetRates(scheduler.Rates{BytesPerSecond: 100 * mib})
		between(t, "the rate on a faster backend", mibPerSecond(holder, 10*time.Second), 19, 21)
	})
}

func TestSharesFollowTheLoadAndAnIdleSchedulerSleeps(t *testing.T) {
	inBubble(t, stated, func(t *testing.T, g *Scheduler) {
		_, stop := greedy(g, scheduler.Contract{}, time.Millisecond)
		time.Sleep(101 * time.Second)
		between(t, "the share", g.Stats().RealTimeShare, 0.1, 0.1)
		between(t, "the estimate", g.Stats().Estimate.BestEffort, 0.99, 1)

		stop()
		time.Sleep(time.Second)
		if g.timer.Stop() {
			t.Error("the timer is set with nothing to do")
		}
		time.Sleep(1000 * time.Hour)
		between(t, "the estimate after an idle time", g.Stats().Estimate.BestEffort, 0, 0.01)
		between(t, "the load after an idle time", g.Stats().BestEffort, 0, 0)
	})
}

func TestSlowDiskIsReported(t *testing.T) {
	inBubble(t, stated, func(t *testing.T, g *Scheduler) {
		_, stop := greedy(g, floor, 400*time.Millisecond)
		defer stop()
		time.Sleep(10 * time.Second)
		between(t, "the fraction delivered", g.Stats().Delivery.Fraction, 0.15, 0.3)
	})
}

func TestWhatRunsAtOnce(t *testing.T) {
	inBubble(t, scheduler.Rates{BytesPerSecond: 1}, func(t *testing.T, g *Scheduler) {
		var ran atomic.Int64
		count := task(func() { ran.Add(1) })
		expect := func(when string, want int64) {
			t.Helper()
			synctest.Wait()
			if got := ran.Swap(0); got != want {
				t.Errorf("%s: %d tasks ran, want %d", when, got, want)
			}
		}
		f := g.NewFlow(scheduler.Contract{})
		submit := func() {
			f.Go(count, scheduler.Write, mib)
			f.Go(count, scheduler.Permit, mib)
		}
		f.Go(count, scheduler.Write, mib)
		expect("on an idle backend", 1)
		submit()
		expect("ahead of the rates", 0)
		f.Go(count, scheduler.Prepaid, mib)
		f.Go(count, scheduler.Flush, 0)
		expect("prepaid and flush", 2)
		f.Close()
		submit()
		expect("in a closed flow", 4)

		f = g.NewFlow(scheduler.Contract{})
		submit()
		g.Close()
		if got := ran.Swap(0); got != 2 {
			t.Errorf("Close returned after %d of 2 tasks", got)
		}
		submit()
		f = g.NewFlow(floor)
		submit()
		expect("in a closed scheduler", 4)
	})
}

func TestEveryTaskRunsOnceUnderConcurrentUse(t *testing.T) {
	g := New(scheduler.Rates{BytesPerSecond: 2000 * mib, IOPS: 100_000}, bounds)
	var clients sync.WaitGroup
	var submitted, ran atomic.Int64
	for seed := range uint64(8) {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			f := g.NewFlow(scheduler.Contract{})
			slots := make(chan struct{}, 32)
			for range 3000 {
				slots <- struct{}{}
				submitted.Add(1)
				f.Go(task(func() { ran.Add(1); <-slots }), scheduler.Kind(random.IntN(4)), random.IntN(64<<10))
				switch random.IntN(200) {
				case 0:
					f.Press(scheduler.Pressure{})
				case 1:
					f.SetContract(scheduler.Contract{Floor: scheduler.Rates{IOPS: random.Int64N(3) * 5000}, Firm: seed%2 == 0})
				case 2:
					f.Close()
					f = g.NewFlow(floor)
				case 3:
					g.SetRates(scheduler.Rates{IOPS: random.Int64N(3) * 50_000})
					g.Stats()
				}
			}
		})
	}
	clients.Wait()
	g.Close()
	if ran.Load() != submitted.Load() {
		t.Errorf("%d tasks ran of %d", ran.Load(), submitted.Load())
	}
}

// signal is a task that does not allocate.
type signal chan struct{}

func (s signal) Run() { s <- struct{}{} }

func TestTasksDoNotAllocate(t *testing.T) {
	g := New(scheduler.Rates{}, bounds)
	defer g.Close()
	f, done := g.NewFlow(floor), make(signal, 1)
	if n := testing.AllocsPerRun(1000, func() {
		f.Go(done, scheduler.Write, 4096)
		<-done
	}); n != 0 {
		t.Errorf("%v allocations a task", n)
	}
}

func BenchmarkRoundTrip(b *testing.B) {
	g := New(scheduler.Rates{}, bounds)
	defer g.Close()
	f, done := g.NewFlow(floor), make(signal, 1)
	b.ReportAllocs()
	for b.Loop() {
		f.Go(done, scheduler.Write, 4096)
		<-done
	}
}

func TestAVolumeIsHeldToItsTenantsAllotment(t *testing.T) {
	inBubble(t, scheduler.Rates{}, func(t *testing.T, g *Scheduler) {
		g.SetCosts(scheduler.Costs{Read: stated, Write: stated})
		early, stop := greedy(g, floor, time.Millisecond)
		defer stop()
		early.SetVolume("early")
		allotments := map[string]scheduler.Allotment{"a": {Volumes: []string{"early", "late"}, Part: 0.2}, "b": {Volumes: []string{"short"}, Part: 0.8}}
		g.SetAllotments(allotments)
		late, stop := greedy(g, floor, time.Millisecond)
		defer stop()
		late.SetVolume("late")
		short := g.NewFlow(floor)
		short.SetVolume("short")

		served := func(over time.Duration) float64 {
			before := early.Stats().Served + late.Stats().Served
			for range over / (scheduler.PressureLife / 2) {
				short.Press(scheduler.Pressure{Floor: scheduler.MaxLevel})
				g.SetAllotments(allotments)
				time.Sleep(scheduler.PressureLife / 2)
			}
			return float64(early.Stats().Served+late.Stats().Served-before) / float64(over)
		}
		served(2 * time.Second)
		between(t, "the tenant's part", served(10*time.Second), 0.19, 0.23)
	})
}
