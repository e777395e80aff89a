package scheduler

import (
	"fmt"
	"testing"
	"time"
)

func TestWeights(t *testing.T) {
	small := load{size: 4 * kib, depth: 32}
	cases := map[string]struct {
		rates Rates
		disk  disk
		loads [3]load
		gaps  bool
	}{
		"streams":     {rates: stated, disk: fastDisk, loads: [3]load{stream, stream, stream}},
		"mixed sizes": {rates: stated, disk: fastDisk, loads: [3]load{stream, {size: 64 * kib, depth: 8}, small}},
		"with gaps":   {rates: stated, disk: fastDisk, loads: [3]load{small, small, small}, gaps: true},
		"slow disk":   {rates: stated, disk: slowDisk(0.5), loads: [3]load{stream, stream, stream}},
		"unrated":     {disk: slowDisk(1), loads: [3]load{small, small, small}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRig(c.rates, c.disk)
			var clients []*client
			for i, l := range c.loads {
				clients = append(clients, r.start(Contract{Weight: 100 << i}, l))
			}
			if c.gaps {
				clients[2].pauseEvery(sec, 250*ms)
			}
			got := r.measure(30*sec, clients...)
			between(t, "2:1", got[1]/got[0], 1.94, 2.06)
			between(t, "4:1", got[2]/got[0], 3.88, 4.12)
		})
	}
}

func TestSmallRequestsStartInShortRuns(t *testing.T) {
	s := New[rune](Rates{IOPS: 100_000})
	add := func(name rune, count int) {
		f := s.NewFlow(0, Contract{})
		for range count {
			s.Add(sec, f, name, Write, 4*kib)
		}
	}
	add('a', 10)
	add('b', 10)
	var order []rune
	for r, ok := s.Next(sec); ok; r, ok = s.Next(sec) {
		if order = append(order, r.Item); len(order) == 7 {
			add('c', 1)
		}
	}
	// A newcomer waits for no more than the run that is under way.
	if got := string(order); got != "aaaaabbbbbcaaaaabbbbb" {
		t.Errorf("the order is %s", got)
	}
}

func TestIdlenessEarnsNoWeight(t *testing.T) {
	r := newRig(stated, fastDisk)
	steady, late := r.start(Contract{}, randomIO), r.start(Contract{}, randomIO)
	r.run(sec)
	late.paused = true
	r.run(30 * sec)
	late.resume()
	between(t, "the steady flow's part", r.measure(sec, steady)[0], 0.47, 0.53)
}

func TestClassesGetTheirShares(t *testing.T) {
	for _, share := range []float64{0.1, 0.5, 0.8} {
		t.Run(fmt.Sprint(share), func(t *testing.T) {
			r := newRig(stated, fastDisk)
			r.shares.SetPooled(share)
			clients := append(r.startMany(5, Contract{Weight: 1000}, stream), r.start(Contract{RealTime: true}, randomIO))
			between(t, "the real-time class", r.measure(30*sec, clients...)[5], share-0.01, share+0.01)
			between(t, "its load", r.Load().RealTime, share-0.02, share+0.02)
			between(t, "the other's load", r.Load().BestEffort, 1-share-0.02, 1-share+0.02)
		})
	}
}

func TestFloorsCountTowardsTheShareButNotTheWeight(t *testing.T) {
	r := newRig(stated, fastDisk)
	r.shares.SetPooled(0.7)
	got := r.measure(30*sec,
		r.start(bandwidthFloor(30, true), randomIO),
		r.start(Contract{RealTime: true}, randomIO),
		r.start(Contract{}, randomIO))
	for i, want := range []float64{0.5, 0.2, 0.3} {
		between(t, fmt.Sprint("flow ", i), got[i], want-0.01, want+0.01)
	}
}

func TestRepairTakesAnIdleBackendAndIsFairAmongVolumes(t *testing.T) {
	r := newRig(stated, fastDisk)
	got := r.measure(10*sec,
		r.start(Contract{Weight: 1000}, rebuild),
		r.start(Contract{}, load{size: 64 * kib, depth: 8, repair: true}))
	between(t, "one volume", got[0], 0.48, 0.52)
	between(t, "the other", got[1], 0.48, 0.52)
	between(t, "the background load", r.Load().Background, 0.98, 1)
}

func TestUnratedDimensionIsNotPaced(t *testing.T) {
	cases := []struct {
		rates Rates
		size  int
		want  float64 // requests a second
	}{
		{Rates{BytesPerSecond: mib}, 512, 2048},
		{Rates{IOPS: 50}, 4 * mib, 50},
		{Rates{}, 4 * kib, 32000},
	}
	for _, c := range cases {
		r := newRig(c.rates, fastDisk)
		flow := r.start(Contract{}, load{size: c.size, depth: 32}).flow
		r.run(4 * sec)
		between(t, fmt.Sprintf("IOPS at %+v", c.rates), float64(flow.Stats(r.now).Ops)/4, c.want*0.98, c.want*1.02)
	}
}

func TestStuckFlushesHoldUpNobodyElse(t *testing.T) {
	s := New[string](stated)
	started := func() map[string]int {
		count := map[string]int{}
		for r, ok := s.Next(0); ok; r, ok = s.Next(0) {
			count[r.Item]++
		}
		return count
	}
	storm := func() {
		f := s.NewFlow(0, Contract{})
		for range 32 {
			s.Add(0, f, "storm", Flush, 0)
		}
	}
	storm()
	s.Add(0, s.NewFlow(0, Contract{}), "other flush", Flush, 0)
	if got := started(); got["storm"] != flowFlushes || got["other flush"] != 1 {
		t.Errorf("beside one storm, started %v", got)
	}
	for range 20 {
		storm()
	}
	started()
	s.Add(0, s.NewFlow(0, iopsFloor), "firm flush", Flush, 0)
	s.Add(0, s.NewFlow(0, Contract{}), "write", Write, 4*kib)
	if got := started(); got["firm flush"] != 1 || got["write"] != 1 || got["storm"] != 0 {
		t.Errorf("beside many storms, started %v", got)
	}
}

func TestAPageIsOneRequestUnlessStatedRatesSayOtherwise(t *testing.T) {
	slowBytes := Rates{BytesPerSecond: 4 * mib, IOPS: 1024}
	for rates, want := range map[Rates]time.Duration{{}: 1, slowBytes: 4} {
		s := New[int](rates)
		s.SetCosts(0, Costs{Read: slowBytes, Write: slowBytes})
		if got := (s.Rates().Cost(16*kib) + 1) / s.Rates().Cost(4*kib); got != want {
			t.Errorf("with the stated rates %v a page counts as %d requests", rates, got)
		}
	}
}
