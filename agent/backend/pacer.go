package backend

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/iosched"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/lockedmap"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

const (
	sampleEvery = 2 * time.Second
	// reportEvery and notable keep a changing load from flooding the API server.
	// The metrics have the exact figures.
	reportEvery = 10 * time.Second
	notable     = 5
	// A change of use by sharp is reported after reportSoon, since load is shed by it.
	sharp      = 20
	reportSoon = 4 * time.Second
)

// Schedulers is the part of the data plane that gives out the backends' time.
type Schedulers interface {
	SetSchedule(backend string, s dataplane.Schedule) error
	SetAllotments(backend string, byTenant map[string]scheduler.Allotment) error
	Load(backend string) (iosched.Stats, error)
	Use(backend string) ([]dataplane.VolumeUse, error)
	Backends() []dataplane.Backend
}

// Pacer hands each backend's rates and shares to its scheduler, and reports its
// load. Unlike the Reconciler it never waits for the backend's disk, whose
// slowness it has to report.
type Pacer struct {
	Schedulers Schedulers
	Client     client.Client
	// Cached returns a backend of this node that may be stale, or nil.
	Cached func(name string) *api.StorageBackend
	Now    func() time.Time

	gauges lockedmap.Map[string, *gauge]
}

// Reconcile writes nothing while a backend is idle or its load is steady.
func (p *Pacer) Reconcile(ctx context.Context, name string) (time.Duration, error) {
	cached := p.Cached(name)
	if cached == nil {
		p.gauges.Delete(name)
		return 0, nil
	}
	load, notOpen := p.Schedulers.Load(name)
	if notOpen != nil || meta.FindStatusCondition(cached.Status.Conditions, api.ConditionUsable) == nil {
		return sampleEvery, nil
	}
	if err := errors.Join(p.Schedulers.SetSchedule(name, scheduleOf(cached)), p.Schedulers.SetAllotments(name, admission.Allotments(cached))); err != nil {
		return 0, err
	}

	use, err := p.Schedulers.Use(name)
	if err != nil {
		return 0, err
	}
	g, now := p.gauges.Ensure(name, func() *gauge { return &gauge{} }), p.Now()
	volumes := g.sample(now, use)
	b := cached.DeepCopy()
	b.Status.Load, b.Status.DeliveredPercent = percentsOf(load)
	b.Status.Load.Busiest, b.Status.Load.Trend = busiest(volumes), percent(g.trend(now, load.RealTime+load.BestEffort))
	b.Status.Flushes = g.flushes.sample(now, cached, use)
	if slices.Equal(cached.Status.Flushes, b.Status.Flushes) && !worthReporting(cached.Status, b.Status, volumes, now.Sub(g.reported)) {
		return sampleEvery, nil
	}
	written, err := swapStatus(ctx, p.Client, cached, b)
	if written {
		g.reported = p.Now()
	}
	return sampleEvery, err
}

func scheduleOf(b *api.StorageBackend) dataplane.Schedule {
	part := func(percent *int32, otherwise float64) float64 {
		if percent == nil {
			return otherwise
		}
		return float64(*percent) / 100
	}
	stated := admission.Stated(b)
	s := dataplane.Schedule{
		BytesPerSecond: stated.BytesPerSecond, IOPS: stated.IOPS, Measured: admission.Costs(admission.Binding(b)),
		MinShare: part(b.Spec.RealTimeShare.Min, 0),
		MaxShare: part(b.Spec.RealTimeShare.Max, 1),
	}
	if b.Status.Measured == nil && b.Status.Bandwidth != nil {
		s.Measured.Read, s.Measured.Write = admission.Rates(b), admission.Rates(b)
	}
	if pooled := b.Status.PooledSharePercent; pooled != nil {
		s.PooledShare = new(part(pooled, 0))
	}
	return s
}

func percent(part float64) int32 { return int32(math.Round(100 * part)) }

func apart(a, b int32) int32 { return max(a-b, b-a) }

func percentsOf(load iosched.Stats) (classes *api.BackendLoad, delivered *int32) {
	if load.Delivery.Limited {
		delivered = new(min(percent(load.Delivery.Fraction), 100))
	}
	return &api.BackendLoad{
		RealTimeShare: percent(load.RealTimeShare),
		RealTime:      percent(load.RealTime), BestEffort: percent(load.BestEffort), Background: percent(load.Background),
		RealTimeNeed: percent(load.Estimate.RealTime), BestEffortNeed: percent(load.Estimate.BestEffort),
	}, delivered
}

// worthReporting does not delay the start or the end of a slow spell, since admission depends on it.
func worthReporting(was, now api.StorageBackendStatus, volumes percents, sinceLast time.Duration) bool {
	if was.Load == nil || (was.DeliveredPercent == nil) != (now.DeliveredPercent == nil) {
		return true
	}
	// A fall to zero counts however small it is, so that an idle backend shows as idle.
	moved := func(was, now int32) bool { return apart(was, now) >= notable || (now == 0 && was != 0) }
	a, b := was.Load, now.Load
	if sinceLast >= reportSoon && apart(a.RealTime+a.BestEffort, b.RealTime+b.BestEffort) >= sharp {
		return true
	}
	return sinceLast >= reportEvery && (a.RealTimeShare != b.RealTimeShare ||
		apart(a.Trend, b.Trend) >= notable || busiestChanged(a.Busiest, volumes) ||
		moved(a.RealTime, b.RealTime) || moved(a.BestEffort, b.BestEffort) || moved(a.Background, b.Background) ||
		moved(a.RealTimeNeed, b.RealTimeNeed) || moved(a.BestEffortNeed, b.BestEffortNeed) ||
		(was.DeliveredPercent != nil && moved(*was.DeliveredPercent, *now.DeliveredPercent)))
}
