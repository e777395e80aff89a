package placement

import (
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
	"github.com/sluice-storage/sluice/internal/volume"
)

// watch says which changes wake which placements.
func (r *reconciler) watch(mgr manager.Manager) *builder.Builder {
	return builder.ControllerManagedBy(mgr).
		For(&api.VolumePlacement{}).
		Watches(&api.VolumePlacement{}, handler.EnqueueRequestsFromMapFunc(r.relatives)).
		Watches(&api.StorageBackend{}, r.backendEvents()).
		Watches(&api.StorageBackend{}, r.loadEvents()).
		Watches(&api.StorageBackend{}, index.PlacementsByBackend.Handler(r), builder.WithPredicates(kube.OnChange(volume.DrainOf))).
		Watches(&corev1.Node{}, handler.EnqueueRequestsFromMapFunc(r.concernedByNode), builder.WithPredicates(kube.OnChange(inventory.StayOf))).
		Watches(&api.QoSQuota{}, r.quotaEvents()).
		WatchesRawSource(r.agents.Changes(func(ctx context.Context, node string) []reconcile.Request {
			return placementsByUser.Requests(ctx, r, node)
		})).
		Watches(&corev1.PersistentVolume{}, handler.Funcs{DeleteFunc: func(_ context.Context, e event.DeleteEvent, q kube.Queue) {
			if handle := index.HandleOf(e.Object.(*corev1.PersistentVolume)); handle != "" {
				q.Add(reconcile.Request{NamespacedName: kube.Named(handle)})
			}
		}})
}

// concernedByNode are the volumes on a node whose future has changed, and those that it might help.
func (r *reconciler) concernedByNode(ctx context.Context, node client.Object) (requests []reconcile.Request) {
	backends, _ := index.BackendsByNode.List(ctx, r, node.GetName()) // A cache that has started does not fail.
	for i := range backends {
		requests = slices.Concat(requests, index.PlacementsByBackend.Requests(ctx, r, backends[i].Name), placementsWanting.Requests(ctx, r, index.Any))
	}
	return requests
}

// placedOrBookedIn adds to the placements in some shards the volumes that only
// the ledger still knows. Their last owner may have died before it gave back their room.
func (r *reconciler) placedOrBookedIn(ctx context.Context, shards []balance.Shard) ([]reconcile.Request, error) {
	var backends api.StorageBackendList
	var quotas api.QoSQuotaList
	requests, err := index.InShards(r.Cluster, &api.VolumePlacementList{})(ctx, shards)
	err = errors.Join(err, r.List(ctx, &backends, client.UnsafeDisableDeepCopy), r.List(ctx, &quotas, client.UnsafeDisableDeepCopy))

	var wanted [balance.Shards]bool
	for _, shard := range shards {
		wanted[shard] = true
	}
	add := func(reservations []api.Reservation) {
		for i := range reservations {
			if key := kube.Named(reservations[i].Volume); wanted[ownership.ShardOf(key)] {
				requests = append(requests, reconcile.Request{NamespacedName: key})
			}
		}
	}
	for i := range backends.Items {
		add(backends.Items[i].Status.Reservations)
	}
	for i := range quotas.Items {
		add(quotas.Items[i].Status.Reservations)
	}
	return requests, err
}

// relatives are the unfinished copies of a placement, and the source of one that is such a copy.
func (r *reconciler) relatives(ctx context.Context, object client.Object) []reconcile.Request {
	// This sees an object as it was, too, and so the end of a copy.
	return append(placementsBySource.Requests(ctx, r, object.GetName()), kube.Requests(sourceOf(object.(*api.VolumePlacement))...)...)
}

// loadEvents wakes the volumes whose readers or extra replicas a backend's load bears on.
func (r *reconciler) loadEvents() handler.EventHandler {
	return handler.Funcs{UpdateFunc: func(ctx context.Context, e event.UpdateEvent, q kube.Queue) {
		was, now := e.ObjectOld.(*api.StorageBackend), e.ObjectNew.(*api.StorageBackend)
		if equality.Semantic.DeepEqual(was.Status.Load, now.Status.Load) && was.Status.FirmPercent == now.Status.FirmPercent {
			return
		}
		placementsFollowingLoad.Wake(ctx, r, now.Name, q)
	}}
}
