package scheduler

import (
	"testing"
	"time"
)

func TestTheDisksQueueIsAsShortAsItsSpeedAllows(t *testing.T) {
	for name, c := range map[string]struct {
		rates       Rates
		bytes, want int
	}{
		"a slow disk":                 {Rates{IOPS: 100}, 4 * kib, 4},
		"a middling disk":             {Rates{IOPS: 2000}, 4 * kib, 20},
		"a fast disk":                 {Rates{IOPS: 20_000}, 4 * kib, 32},
		"a faster one":                {Rates{IOPS: 50_000}, 4 * kib, 50},
		"the fastest":                 {Rates{IOPS: 1e6}, 4 * kib, 64},
		"the fastest, on large reads": {Rates{IOPS: 1e6, BytesPerSecond: 8000 * mib}, mib, 32},
		"a disk of unknown speed":     {Rates{}, 4 * kib, 33},
	} {
		s := New[int](c.rates)
		f := s.NewFlow(0, Contract{})
		for i := range 100 {
			s.Add(0, f, i, Write, c.bytes)
		}
		started := 0
		for now := time.Duration(0); now < time.Second; now += ms {
			for _, ok := s.Next(now); ok; _, ok = s.Next(now) {
				started++
			}
		}
		if started != c.want {
			t.Errorf("%s was given %d requests at once, want %d", name, started, c.want)
		}
	}
}
