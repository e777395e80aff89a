package backend

import (
	"reflect"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

func TestOnlyStatedRatesPace(t *testing.T) {
	costs := scheduler.Costs{Read: scheduler.Rates{BytesPerSecond: 20 << 20, IOPS: 900}, Write: scheduler.Rates{BytesPerSecond: 9 << 20, IOPS: 500}, Flush: time.Millisecond}
	got := scheduleOf(&api.StorageBackend{
		Spec: api.StorageBackendSpec{Bandwidth: new(resource.MustParse("1Mi")), RealTimeShare: api.RealTimeShare{Min: new(int32(25)), Max: new(int32(75))}},
		Status: api.StorageBackendStatus{
			Bandwidth: new(resource.MustParse("9Mi")), IOPS: 500, PooledSharePercent: new(int32(50)),
			Measured: &api.Measured{Read: ratesOf(costs.Read), Write: ratesOf(costs.Write), Flush: timeOf(costs.Flush)},
		},
	})
	if want := (dataplane.Schedule{BytesPerSecond: 1 << 20, Measured: costs, MinShare: 0.25, MaxShare: 0.75, PooledShare: new(0.5)}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestWhichLoadsAreReported(t *testing.T) {
	type load = iosched.Stats
	busy := func(realTime, bestEffort float64) load {
		return load{Load: scheduler.Load{RealTime: realTime, BestEffort: bestEffort}}
	}
	slow := func(part float64) load { return load{Delivery: scheduler.Delivery{Limited: true, Fraction: part}} }
	status := func(l load) (s api.StorageBackendStatus) {
		s.Load, s.DeliveredPercent = percentsOf(l)
		return s
	}
	for name, test := range map[string]struct {
		was, now load
		since    time.Duration
		want     bool
	}{
		"idle":                 {load{}, load{}, time.Hour, false},
		"steady":               {busy(0, 0.5), busy(0, 0.53), time.Hour, false},
		"a change":             {busy(0, 0.5), busy(0, 0.4), reportEvery, true},
		"too soon":             {busy(0, 0.5), busy(0, 0.1), sampleEvery, false},
		"a sharp change":       {busy(0, 0.5), busy(0.2, 0.6), reportSoon, true},
		"a slight one, soon":   {busy(0, 0.5), busy(0, 0.6), reportSoon, false},
		"gone idle":            {busy(0.02, 0), load{}, reportEvery, true},
		"a new share":          {load{RealTimeShare: 0.5}, load{RealTimeShare: 0.51}, reportEvery, true},
		"found slow":           {load{}, slow(0.4), 0, true},
		"steadily slow":        {slow(0.4), slow(0.42), time.Hour, false},
		"slower":               {slow(0.4), slow(0.2), reportEvery, true},
		"no longer found slow": {slow(0.4), load{Delivery: scheduler.Delivery{Fraction: 0.4}}, 0, true},
	} {
		if got := worthReporting(status(test.was), status(test.now), nil, test.since); got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
