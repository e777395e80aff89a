package scheduler

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

// busyBackend returns one decision among flows that always have work: a request
// is chosen, finishes, and is replaced. A third of the flows have Firm floors
// and a third Soft ones, which take 60% of the backend together.
func busyBackend(flows int) (decide func()) {
	rates := Rates{1000 * mib, 100_000}
	s := New[int](rates)
	s.SetShare(0.7, 0.9)
	random := rand.New(rand.NewPCG(1, 2))
	for i := range flows {
		c := Contract{Weight: 50 + random.IntN(400), Firm: i%3 == 1}
		if i%3 != 0 {
			c.Floor.BytesPerSecond = int64(float64(rates.BytesPerSecond) * 0.9 / float64(flows) * (0.5 + random.Float64()))
		}
		f, size := s.NewFlow(0, c), 4*kib<<random.IntN(5)
		for range 4 {
			s.Add(0, f, 0, Write, size)
		}
	}
	var now time.Duration
	decide = func() {
		r, ok := s.Next(now)
		for !ok {
			now = s.Wake()
			r, ok = s.Next(now)
		}
		s.Done(now, r)
		s.Add(now, r.flow, 0, Write, r.bytes)
	}
	for range 100_000 {
		decide()
	}
	return decide
}

func BenchmarkDecision(b *testing.B) {
	for _, flows := range []int{10, 1000} {
		b.Run(fmt.Sprint(flows, " flows"), func(b *testing.B) {
			decide := busyBackend(flows)
			b.ReportAllocs()
			for b.Loop() {
				decide()
			}
		})
	}
}

func TestDecisionsDoNotAllocate(t *testing.T) {
	decide := busyBackend(1000)
	if n := testing.AllocsPerRun(10, func() {
		for range 1000 {
			decide()
		}
	}); n != 0 {
		t.Errorf("%v allocations in 1,000 decisions", n)
	}
}
