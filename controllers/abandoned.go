package controllers

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// abandonedReconciler deletes the placement of a claim that went away before it
// got a PersistentVolume, for which nobody will call DeleteVolume. It never
// deletes a volume that has been used, or may have been.
type abandonedReconciler struct {
	cluster
}

func (r *abandonedReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("abandoned").
		For(&api.VolumePlacement{}).
		Watches(&corev1.PersistentVolumeClaim{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, claim client.Object) []reconcile.Request {
			return r.placementsIn(ctx, placementsByClaim, client.ObjectKeyFromObject(claim).String())
		}))
	return r.perVolume(b, 1, r)
}

func (r *abandonedReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := kube.Find[api.VolumePlacement](ctx, r, req.NamespacedName)
	if err != nil || p == nil || kube.Deleting(p) || p.Spec.Claim == nil || mayBeUsed(p) {
		return kube.Outcome(0, err)
	}
	if has, err := r.hasCachedVolume(ctx, p); err != nil || has {
		return kube.Outcome(0, err)
	}
	for _, from := range []client.Reader{r, r.Live} {
		if exists, err := claimExists(ctx, from, p); err != nil || exists {
			return kube.Outcome(0, err)
		}
	}
	// The provisioner names a PersistentVolume as it named the placement.
	if pv, err := kube.Find[corev1.PersistentVolume](ctx, r.Live, kube.Named(p.Name)); err != nil || pv != nil {
		return kube.Outcome(0, err)
	}
	return kube.Outcome(0, kube.DeleteUnchanged(ctx, r, p))
}

// mayBeUsed reports whether p may hold what a user has written there. A copy is
// InUse as soon as it is whole, which is before anybody has it. Replicas that were
// not placed for this very object may hold anything.
func mayBeUsed(p *api.VolumePlacement) bool {
	awaited := p.Spec.Source != nil && p.Spec.Source.Awaited
	return len(p.Spec.Replicas) > 0 && p.Spec.PlacedFor != p.UID || p.Status.InDoubt || p.Status.Contents == api.ContentsInUse && !awaited
}

func (c cluster) hasCachedVolume(ctx context.Context, p *api.VolumePlacement) (bool, error) {
	var volumes corev1.PersistentVolumeList
	err := c.List(ctx, &volumes, client.MatchingFields{volumesByHandle: p.Name}, client.UnsafeDisableDeepCopy)
	return len(volumes.Items) > 0, err
}
