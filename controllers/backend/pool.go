package backend

import (
	"context"

	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

var backendsByPool = index.Backends("pool", func(b *api.StorageBackend) []string { return index.UnlessEmpty(b.Spec.Pool) })

// pooled is a backend's contribution to its pool's share.
type pooled struct {
	pool     string
	counts   bool
	estimate shares.Estimate
}

func pooledOf(b *api.StorageBackend) pooled {
	load := b.Status.Load
	if load == nil || !b.Available() {
		return pooled{pool: b.Spec.Pool}
	}
	return pooled{b.Spec.Pool, true, shares.Estimate{RealTime: float64(load.RealTimeNeed) / 100, BestEffort: float64(load.BestEffortNeed) / 100}}
}

// pooledShare is the real-time share of b's pool, or nil if it is in none.
func (r *reconciler) pooledShare(ctx context.Context, b *api.StorageBackend) (*int32, error) {
	if b.Spec.Pool == "" {
		return nil, nil
	}
	members, err := backendsByPool.List(ctx, r, b.Spec.Pool)
	var estimates []shares.Estimate
	for i := range members {
		if member := pooledOf(&members[i]); member.counts {
			estimates = append(estimates, member.estimate)
		}
	}
	return new(ledger.Percent(shares.Pool(estimates))), err
}

// poolEvents wakes the members of a pool when what one contributes has changed.
func (r *reconciler) poolEvents() handler.EventHandler {
	wake := func(ctx context.Context, b client.Object, q kube.Queue) {
		backendsByPool.Wake(ctx, r, b.(*api.StorageBackend).Spec.Pool, q)
	}
	return handler.Funcs{
		UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q kube.Queue) {
			if pooledOf(e.ObjectOld.(*api.StorageBackend)) != pooledOf(e.ObjectNew.(*api.StorageBackend)) {
				wake(ctx, e.ObjectOld, q)
				wake(ctx, e.ObjectNew, q)
			}
		},
		DeleteFunc: func(ctx context.Context, e event.DeleteEvent, q kube.Queue) { wake(ctx, e.Object, q) },
	}
}
