package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// The cache's indexes. With them, no reconcile lists every volume.
const (
	// anyByShard is on each kind that is shared among the controller's replicas.
	anyByShard = "shard"
	// backendsByNode has S3 backends under noNode.
	backendsByNode        = "node"
	backendsByVolume      = "volume"
	backendsByDevice      = "device"
	backendsByPool        = "pool"
	quotasByVolume        = "volume"
	placementsByNamespace = "namespace"
	placementsByBackend   = "backend"
	placementsByClaim     = "claim"
	// placementsByUser has them under the nodes whose pods write or read them.
	placementsByUser = "user"
	// placementsBySource has the copies that have yet to end.
	placementsBySource = "source"
	// placementsWanting has those that more room might help, under their claim's
	// namespace and under anyNamespace.
	placementsWanting = "wanting"
	// placementsMoving has those with a move under anyNamespace. The next two are by backend.
	placementsMoving        = "moving"
	placementsAwaitingRoom  = "awaiting"
	placementsFollowingLoad = "following"
	volumesByHandle         = "handle"

	anyNamespace = "*"
	noNode       = "-"
)

func addIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	return errors.Join(
		indexer.IndexField(ctx, &api.VolumePlacement{}, anyByShard, shardKeys),
		indexer.IndexField(ctx, &api.QoSVolume{}, anyByShard, shardKeys),
		indexer.IndexField(ctx, &corev1.PersistentVolumeClaim{}, anyByShard, shardKeys),
		index(ctx, indexer, &api.StorageBackend{}, backendsByNode, func(b *api.StorageBackend) []string {
			return []string{cmp.Or(b.Spec.Disk.Node, noNode)}
		}),
		index(ctx, indexer, &api.StorageBackend{}, backendsByPool, func(b *api.StorageBackend) []string {
			return unlessEmpty(b.Spec.Pool)
		}),
		index(ctx, indexer, &api.StorageBackend{}, backendsByDevice, func(b *api.StorageBackend) []string {
			return unlessEmpty(b.Status.Device)
		}),
		index(ctx, indexer, &api.StorageBackend{}, backendsByVolume, func(b *api.StorageBackend) []string {
			return volumesOf(b.Status.Reservations)
		}),
		index(ctx, indexer, &api.QoSQuota{}, quotasByVolume, func(q *api.QoSQuota) []string {
			return volumesOf(q.Status.Reservations)
		}),
		index(ctx, indexer, &api.VolumePlacement{}, placementsByNamespace, namespaceOf),
		index(ctx, indexer, &api.VolumePlacement{}, placementsByBackend, backendNames),
		index(ctx, indexer, &api.VolumePlacement{}, placementsByClaim, func(p *api.VolumePlacement) []string {
			if p.Spec.Claim == nil {
				return nil
			}
			return []string{claimKey(p).String()}
		}),
		index(ctx, indexer, &api.VolumePlacement{}, placementsWanting, func(p *api.VolumePlacement) []string {
			replicated := meta.FindStatusCondition(p.Status.Conditions, api.ConditionReplicated)
			if replicated != nil && replicated.Reason == api.ReasonInSync && requestOf(p) == nil && p.Spec.RequestedSize == nil &&
				!slices.ContainsFunc(p.Spec.Grants, lacksFloor) {
				return nil
			}
			return append(namespaceOf(p), anyNamespace)
		}),
		index(ctx, indexer, &api.VolumePlacement{}, placementsByUser, usersOf),
		index(ctx, indexer, &api.VolumePlacement{}, placementsBySource, sourceOf),
		index(ctx, indexer, &api.VolumePlacement{}, placementsMoving, moving),
		index(ctx, indexer, &api.VolumePlacement{}, placementsAwaitingRoom, awaitsRoom),
		index(ctx, indexer, &api.VolumePlacement{}, placementsFollowingLoad, followsLoad),
		index(ctx, indexer, &corev1.PersistentVolume{}, volumesByHandle, func(pv *corev1.PersistentVolume) []string {
			return unlessEmpty(handleOf(pv))
		}),
	)
}

func unlessEmpty(key string) []string {
	if key == "" {
		return nil
	}
	return []string{key}
}

func namespaceOf(p *api.VolumePlacement) []string {
	return unlessEmpty(ptr.Deref(p.Spec.Claim, api.ClaimReference{}).Namespace)
}

func volumesOf(reservations []api.Reservation) []string {
	volumes := make([]string, len(reservations))
	for i := range reservations {
		volumes[i] = reservations[i].Volume
	}
	return volumes
}

func index[T client.Object](ctx context.Context, indexer client.FieldIndexer, kind T, name string, keys func(T) []string) error {
	return indexer.IndexField(ctx, kind, name, func(object client.Object) []string { return keys(object.(T)) })
}

// placementsIn asks for a reconcile of each placement under one key of an index.
func (c cluster) placementsIn(ctx context.Context, index, key string) []reconcile.Request {
	var list api.VolumePlacementList
	if err := c.List(ctx, &list, client.MatchingFields{index: key}, client.UnsafeDisableDeepCopy); err != nil {
		log.FromContext(ctx).Error(err, "Cannot look up placements", "index", index, "key", key)
	}
	requests := make([]reconcile.Request, len(list.Items))
	for i := range list.Items {
		requests[i].Name = list.Items[i].Name
	}
	return requests
}

// backendsIn returns the backends under one key of an index. They are the
// cache's own, and must not be changed.
func (c cluster) backendsIn(ctx context.Context, index, key string) ([]api.StorageBackend, error) {
	var list api.StorageBackendList
	err := c.List(ctx, &list, client.MatchingFields{index: key}, client.UnsafeDisableDeepCopy)
	return list.Items, err
}

// handleOf is the name of the placement behind a PersistentVolume, or is empty
// if the volume is not Sluice's.
func handleOf(pv *corev1.PersistentVolume) string {
	if pv.Spec.CSI == nil || pv.Spec.CSI.Driver != api.DriverName {
		return ""
	}
	return pv.Spec.CSI.VolumeHandle
}

func claimKey(p *api.VolumePlacement) client.ObjectKey {
	return client.ObjectKey{Namespace: p.Spec.Claim.Namespace, Name: p.Spec.Claim.Name}
}
