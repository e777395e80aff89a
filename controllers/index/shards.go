package index

import (
	"context"
	"errors"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// shardField is on each kind that is shared among the controller's replicas.
const shardField = "shard"

func addShards(ctx context.Context, mgr manager.Manager) (err error) {
	for _, kind := range []client.Object{&api.VolumePlacement{}, &api.QoSVolume{}, &corev1.PersistentVolumeClaim{}} {
		err = errors.Join(err, mgr.GetFieldIndexer().IndexField(ctx, kind, shardField, func(o client.Object) []string {
			return []string{strconv.Itoa(int(ownership.ShardOf(client.ObjectKeyFromObject(o))))}
		}))
	}
	return err
}

// InShard selects the objects in a shard.
func InShard(shard balance.Shard) client.ListOption {
	return client.MatchingFields{shardField: strconv.Itoa(int(shard))}
}

// InShards lists the objects of some kinds by shard.
func InShards(c kube.Cluster, kinds ...client.ObjectList) func(context.Context, []balance.Shard) ([]reconcile.Request, error) {
	return func(ctx context.Context, shards []balance.Shard) (all []reconcile.Request, err error) {
		for _, kind := range kinds {
			for _, shard := range shards {
				requests, err := c.RequestsFor(ctx, kind, InShard(shard))
				if err != nil {
					return nil, err
				}
				all = append(all, requests...)
			}
		}
		return all, nil
	}
}
