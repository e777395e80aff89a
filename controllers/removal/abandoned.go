package removal

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/volume"
)

// abandonedReconciler deletes the placement of a claim that went away before it
// got a PersistentVolume, for which nobody will call DeleteVolume. It never
// deletes a volume that has been used, or may have been.
type abandonedReconciler struct {
	kube.Cluster
}

func (r *abandonedReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("abandoned").
		For(&api.VolumePlacement{}).
		Watches(&corev1.PersistentVolumeClaim{}, index.PlacementsByClaim.Handler(r))
	return r.Member.Share(b, ownership.Shared{Reconciler: kube.Each(r, r.reconcile), Workers: 1, In: index.InShards(r.Cluster, &api.VolumePlacementList{})})
}

func (r *abandonedReconciler) reconcile(ctx context.Context, p *api.VolumePlacement) (time.Duration, error) {
	if volume.Deleting(p) || p.Spec.Claim == nil || volume.MayBeUsed(p) {
		return 0, nil
	}
	if has, err := inventory.HasCachedVolume(ctx, r, p); err != nil || has {
		return 0, err
	}
	for _, from := range []client.Reader{r, r.Live} {
		if exists, err := inventory.ClaimExists(ctx, from, p); err != nil || exists {
			return 0, err
		}
	}
	// The provisioner names a PersistentVolume as it named the placement.
	if pv, err := kube.Find[corev1.PersistentVolume](ctx, r.Live, kube.Named(p.Name)); err != nil || pv != nil {
		return 0, err
	}
	return 0, kube.DeleteUnchanged(ctx, r, p)
}
