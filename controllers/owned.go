package controllers

import (
	"context"
	"errors"
	"strconv"

	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// perVolume completes a controller whose requests name placements.
func (c cluster) perVolume(b *builder.Builder, workers int, r reconcile.Reconciler) error {
	return c.Member.Share(b, ownership.Shared{Reconciler: r, Workers: workers, In: c.inShards(&api.VolumePlacementList{})})
}

// inShards lists the objects of some kinds by shard.
func (c cluster) inShards(kinds ...client.ObjectList) func(context.Context, []balance.Shard) ([]reconcile.Request, error) {
	return func(ctx context.Context, shards []balance.Shard) (all []reconcile.Request, err error) {
		for _, kind := range kinds {
			for _, shard := range shards {
				requests, err := c.RequestsFor(ctx, kind, inShard(shard))
				if err != nil {
					return nil, err
				}
				all = append(all, requests...)
			}
		}
		return all, nil
	}
}

// placedOrBookedIn adds to the placements in some shards the volumes that only
// the ledger still knows. Their last owner may have died before it gave back their room.
func (c cluster) placedOrBookedIn(ctx context.Context, shards []balance.Shard) ([]reconcile.Request, error) {
	var backends api.StorageBackendList
	var quotas api.QoSQuotaList
	requests, err := c.inShards(&api.VolumePlacementList{})(ctx, shards)
	err = errors.Join(err, c.List(ctx, &backends, client.UnsafeDisableDeepCopy), c.List(ctx, &quotas, client.UnsafeDisableDeepCopy))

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

func inShard(shard balance.Shard) client.ListOption {
	return client.MatchingFields{anyByShard: strconv.Itoa(int(shard))}
}

func shardKeys(object client.Object) []string {
	return []string{strconv.Itoa(int(ownership.ShardOf(client.ObjectKeyFromObject(object))))}
}
