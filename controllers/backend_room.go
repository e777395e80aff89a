package controllers

import (
	"context"
	"fmt"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/placement"
	"github.com/sluice-storage/sluice/internal/policy/shares"
	"github.com/sluice-storage/sluice/internal/policy/uptime"
)

// covered says by how much a backend is short of what is firmly reserved on it.
func covered(b *api.StorageBackend, room placement.Room) metav1.Condition {
	short := room.Shortfall()
	reason := api.ReasonOverbooked
	var lacks []string
	if short.Size > 0 {
		lacks = append(lacks, fmt.Sprintf("replicas take %v and the capacity is %v, which is %v short.", room.Stored, room.Capacity, short.Size))
		if space := b.Status.Space; space != nil && !space.Unnamed.IsZero() {
			lacks = append(lacks, fmt.Sprintf("Images that no volume names take %v of that; sluice recover lists them.", &space.Unnamed))
		}
	}
	if room.Short() {
		bound := fmt.Sprintf("realTimeShare.max is %d%%", ledger.Percent(room.Share))
		if delivered := b.Status.DeliveredPercent; delivered != nil && *delivered == ledger.Percent(room.Share) {
			reason, bound = api.ReasonBackendSlow, fmt.Sprintf("the disk delivers %d%% of its rates", *delivered)
		}
		var by []string
		if short.Bandwidth > 0 {
			by = append(by, short.Bandwidth.String())
		}
		if short.IOPS > 0 {
			by = append(by, short.IOPS.String())
		}
		lack := fmt.Sprintf("Firm floors take %d%% of the backend's time and %s", ledger.Percent(room.Firm), bound)
		if len(by) > 0 {
			lack += ", which is " + strings.Join(by, " or ") + " short"
		}
		lacks = append(lacks, lack+".")
	} else if room.Firm > 0 && room.Device.Short() {
		bound := "they may fill"
		if delivered := b.Status.DeliveredPercent; delivered != nil && *delivered == ledger.Percent(room.Device.Share) {
			reason, bound = api.ReasonBackendSlow, "it delivers"
		}
		lacks = append(lacks, fmt.Sprintf("Firm floors on the backends of the device %s take %d%% of its time, and %s %d%%.",
			b.Status.Device, ledger.Percent(room.Device.Firm), bound, ledger.Percent(room.Device.Share)))
	}
	if len(lacks) == 0 {
		return kube.Condition(api.ConditionReservationsCovered, true, api.ReasonCovered, "the backend has all that is firmly reserved on it")
	}
	return kube.Condition(api.ConditionReservationsCovered, false, reason,
		strings.Join(lacks, " ")+" Nothing is evicted, and no more of what is short is admitted.")
}

// refreshAvailability is how often the estimate is worked out anew while a backend
// stays as it is.
const refreshAvailability = time.Minute

// measureAvailability takes each verdict on a backend's readiness as a probe.
func measureAvailability(b *api.StorageBackend, up bool, now time.Time) {
	var record uptime.Record
	if was := b.Status.Uptime; was != nil {
		record = uptime.Record{Since: was.Since.Time, Changed: was.Changed.Time, Up: was.Up, Downtime: was.Downtime}
	}
	if record = record.Observe(now, up); !record.Since.IsZero() {
		b.Status.Uptime = &api.Uptime{Since: metav1.NewTime(record.Since), Changed: metav1.NewTime(record.Changed), Up: record.Up, Downtime: record.Downtime}
	}
	b.Status.Availability = record.Estimate(now, b.Spec.Availability)
}

// pooled is a backend's contribution to its pool's share.
type pooled struct {
	pool     string
	counts   bool
	estimate shares.Estimate
}

func pooledOf(b *api.StorageBackend) pooled {
	load := b.Status.Load
	if load == nil || readiness(b) != api.ReasonAvailable {
		return pooled{pool: b.Spec.Pool}
	}
	return pooled{b.Spec.Pool, true, shares.Estimate{RealTime: float64(load.RealTimeNeed) / 100, BestEffort: float64(load.BestEffortNeed) / 100}}
}

// pooledShare is the real-time share of b's pool, or nil if it is in none.
func (r *backendReconciler) pooledShare(ctx context.Context, b *api.StorageBackend) (*int32, error) {
	if b.Spec.Pool == "" {
		return nil, nil
	}
	members, err := r.backendsIn(ctx, backendsByPool, b.Spec.Pool)
	var estimates []shares.Estimate
	for i := range members {
		if member := pooledOf(&members[i]); member.counts {
			estimates = append(estimates, member.estimate)
		}
	}
	return new(ledger.Percent(shares.Pool(estimates))), err
}

// poolEvents wakes the members of a pool when what one contributes has changed.
func (r *backendReconciler) poolEvents() handler.EventHandler {
	wake := func(ctx context.Context, b client.Object, q queue) {
		for _, request := range r.backendRequests(ctx, backendsByPool, b.(*api.StorageBackend).Spec.Pool) {
			q.Add(request)
		}
	}
	return handler.Funcs{
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q queue) {
			if pooledOf(e.ObjectOld.(*api.StorageBackend)) != pooledOf(e.ObjectNew.(*api.StorageBackend)) {
				wake(ctx, e.ObjectOld, q)
				wake(ctx, e.ObjectNew, q)
			}
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, q queue) { wake(ctx, e.Object, q) },
	}
}
