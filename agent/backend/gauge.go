package backend

import (
	"cmp"
	"slices"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// gaugeWindow is the time over which the scheduler gives the classes' load, so that the figures agree.
const gaugeWindow = 8 * time.Second

// percents holds each volume's part of a backend's time. Idle ones are left out.
type percents map[string]int32

// gauge turns one backend's running totals into rates.
type gauge struct {
	// steps are the last window's, oldest first. The newest ended at totals.
	steps   []step
	totals  map[string]time.Duration
	sampled time.Time
	// history counts a nanosecond of the backend's time as a byte, since a request of any size takes time.
	history  bidding.History
	reported time.Time
	flushes  flushWatch
}

// step is the time that volumes took between two samples.
type step struct {
	began time.Time
	used  map[string]time.Duration
}

// sample takes in the latest totals, and returns the use over the last window.
func (g *gauge) sample(now time.Time, use []dataplane.VolumeUse) percents {
	latest := step{began: g.sampled, used: map[string]time.Duration{}}
	totals := make(map[string]time.Duration, len(use))
	var sum time.Duration
	// A volume that wakes up is the request that the bid's history counts.
	woken := 0
	for _, u := range use {
		totals[u.Volume] = u.Time
		more := u.Time - g.totals[u.Volume]
		if more < 0 {
			more = u.Time
		}
		if more == 0 {
			continue
		}
		latest.used[u.Volume], sum = more, sum+more
		if !slices.ContainsFunc(g.steps, func(s step) bool { return s.used[u.Volume] > 0 }) {
			woken++
		}
	}
	g.history.Record(now, placement.Bytes(sum), woken)
	g.totals, g.sampled = totals, now
	if latest.began.IsZero() {
		return nil
	}
	g.steps = append(g.steps, latest)
	for len(g.steps) > 1 && now.Sub(g.steps[1].began) >= gaugeWindow {
		g.steps = slices.Delete(g.steps, 0, 1)
	}
	return g.percents(max(now.Sub(g.steps[0].began), gaugeWindow))
}

func (g *gauge) percents(length time.Duration) percents {
	used := map[string]time.Duration{}
	for _, s := range g.steps {
		for volume, took := range s.used {
			used[volume] += took
		}
	}
	volumes := percents{}
	for volume, took := range used {
		if part := min(percent(took.Seconds()/length.Seconds()), 100); part > 0 {
			volumes[volume] = part
		}
	}
	return volumes
}

// trend takes and gives parts of the backend's time.
func (g *gauge) trend(now time.Time, used float64) float64 {
	const whole = float64(time.Second)
	return float64(g.history.Trend(now, placement.BytesPerSecond(used*whole))) / whole
}

func busiest(volumes percents) []api.VolumeLoad {
	var loads []api.VolumeLoad
	for volume, part := range volumes {
		loads = append(loads, api.VolumeLoad{Volume: volume, Percent: part})
	}
	slices.SortFunc(loads, func(a, b api.VolumeLoad) int {
		return cmp.Or(cmp.Compare(b.Percent, a.Percent), cmp.Compare(a.Volume, b.Volume))
	})
	return loads[:min(len(loads), api.MaxBusiest)]
}

// busiestChanged passes over volumes of about the same load that only trade places.
func busiestChanged(reported []api.VolumeLoad, volumes percents) bool {
	var leftOut int32
	if len(reported) == api.MaxBusiest {
		leftOut = reported[len(reported)-1].Percent
	}
	for volume, part := range volumes {
		if part >= leftOut+notable && !slices.ContainsFunc(reported, func(l api.VolumeLoad) bool { return l.Volume == volume }) {
			return true
		}
	}
	return slices.ContainsFunc(reported, func(l api.VolumeLoad) bool { return apart(l.Percent, volumes[l.Volume]) >= notable })
}
