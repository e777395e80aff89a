package placement

import (
	"context"
	"slices"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/ledger"
	"github.com/sluice-storage/sluice/internal/volume"
)

var (
	backendsByVolume = index.Backends("volume", func(b *api.StorageBackend) []string { return ledger.Volumes(b.Status.Reservations) })
	quotasByVolume   = index.New(&api.QoSQuotaList{}, "volume", func(q *api.QoSQuota) []string { return ledger.Volumes(q.Status.Reservations) })

	placementsByNamespace   = index.Placements("namespace", namespaceOf)
	placementsByUser        = index.Placements("user", volume.Users)
	placementsBySource      = index.Placements("source", sourceOf)
	placementsWanting       = index.Placements("wanting", wantsRoom)
	placementsFollowingLoad = index.Placements("following", followsLoad)
)

func addIndexes(ctx context.Context, mgr manager.Manager) error {
	return index.Add(ctx, mgr, backendsByVolume, quotasByVolume, placementsByNamespace, placementsByUser, placementsBySource, placementsWanting, placementsFollowingLoad)
}

func namespaceOf(p *api.VolumePlacement) []string {
	return index.UnlessEmpty(ptr.Deref(p.Spec.Claim, api.ClaimReference{}).Namespace)
}

// sourceOf names the source of a copy that has yet to end.
func sourceOf(p *api.VolumePlacement) []string {
	if !volume.NeedsSource(p) {
		return nil
	}
	return []string{p.Spec.Source.Volume}
}

// wantsRoom has a placement that more room might help under its claim's namespace, and under index.Any.
func wantsRoom(p *api.VolumePlacement) []string {
	replicated := meta.FindStatusCondition(p.Status.Conditions, api.ConditionReplicated)
	lacksFloor := slices.ContainsFunc(p.Spec.Grants, func(g api.Grant) bool { return g.Refusal != "" || volume.WaitsForRoom(g) })
	if replicated != nil && replicated.Reason == api.ReasonInSync && volume.RequestedContract(p) == nil && p.Spec.RequestedSize == nil && !lacksFloor {
		return nil
	}
	return append(namespaceOf(p), index.Any)
}

// followsLoad names the backends whose load bears on p. With one replica, or with
// neither readers nor extra replicas, there are none.
func followsLoad(p *api.VolumePlacement) []string {
	if len(p.Spec.Replicas) < 2 || len(p.Spec.Grants) == 0 && !slices.ContainsFunc(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Extra }) {
		return nil
	}
	return volume.Backends(p)
}
