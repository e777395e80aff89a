package controllers

import (
	"cmp"
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/shelf"
)

// recheckCRD is how often an object that is being deleted looks at its CRD. Deleting
// that does not change such an object, and waits for it.
const recheckCRD = 15 * time.Second

// removalReconciler sees to placements that have been deleted. A deletion cannot be
// withdrawn, so one that must not erase the data is shelved, let go and made again.
type removalReconciler struct {
	cluster
	namespace string
	// undoAfter is how long a person who has deleted a placement has to delete what uses it.
	undoAfter time.Duration
}

// +kubebuilder:rbac:groups="",namespace=sluice-system,resources=configmaps,verbs=get;list;create;update;delete

func (r *removalReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("removal").
		For(&api.VolumePlacement{}, builder.WithPredicates(predicate.NewPredicateFuncs(func(object client.Object) bool {
			p := object.(*api.VolumePlacement)
			return kube.Deleting(p) || p.Spec.Erase || returning(p)
		})))
	return r.Member.Share(b, ownership.Shared{Reconciler: r, Workers: 1, In: r.inShards(&api.VolumePlacementList{}), Untimed: true})
}

func (r *removalReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := kube.Find[api.VolumePlacement](ctx, r, req.NamespacedName)
	switch {
	case err != nil || p == nil:
		return kube.Outcome(0, err)
	case returning(p):
		return kube.Outcome(0, r.finishReturn(ctx, p))
	case !kube.Deleting(p) && p.Spec.Erase:
		// It was restored from a backup that caught it on its way out.
		p.Spec.Erase = false
		return kube.Outcome(0, r.Update(ctx, p))
	case !kube.Deleting(p) || !controllerutil.ContainsFinalizer(p, kube.Finalizer):
		return kube.Outcome(0, nil)
	}
	age := time.Since(p.DeletionTimestamp.Time)
	if p.Spec.Erase && age < recheckCRD {
		// Most have gone by then.
		return kube.Outcome(recheckCRD, nil)
	}
	taken, err := crds.VolumePlacements.Took(ctx, r.Live, p)
	switch {
	case err != nil:
		return kube.Outcome(0, err)
	case taken:
		_, err := r.shelve(ctx, r.namespace, shelf.Placements, p)
		return kube.Outcome(0, err)
	case p.Spec.Erase:
		return kube.Outcome(recheckCRD, nil)
	}
	return kube.Outcome(min(max(age/2, 500*time.Millisecond), recheckCRD), r.judge(ctx, p, age))
}

// judge takes a placement that someone has deleted. allowErasure decides when a volume's data goes.
func (r *removalReconciler) judge(ctx context.Context, p *api.VolumePlacement, age time.Duration) (err error) {
	var used bool
	if p.Spec.Snapshot != nil {
		var named bool
		if named, used, err = r.snapshotUse(ctx, p.Name); err == nil && !named {
			p.Spec.Erase = true
			return r.Update(ctx, p)
		}
	} else {
		used, err = r.claimed(ctx, p)
	}
	if err != nil || !used || age < r.undoAfter {
		return err
	}
	entry, err := r.shelve(ctx, r.namespace, shelf.Placements, p)
	if apierrors.IsConflict(err) && entry.Name() != "" {
		// What has changed may be that it is to be erased, and then it must not come back.
		return cmp.Or(r.shelf(r.namespace).Remove(ctx, entry), err)
	} else if err != nil {
		return err
	}
	return r.unshelve(ctx, r.namespace, entry)
}

// claimed reports whether a claim that is not being deleted is bound to p.
func (c cluster) claimed(ctx context.Context, p *api.VolumePlacement) (bool, error) {
	if p.Spec.Claim == nil {
		return false, nil
	}
	claim, err := kube.Find[corev1.PersistentVolumeClaim](ctx, c, claimKey(p))
	if claim == nil || kube.Deleting(claim) {
		return false, err
	}
	pv, err := c.volumeBoundTo(ctx, claim)
	return pv != nil && handleOf(pv) == p.Name, err
}

func (c cluster) shelf(namespace string) shelf.Shelf {
	return shelf.Shelf{Live: c.Live, Writer: c, Namespace: namespace}
}

// shelve lets a deleted object go, once the shelf has the very version that goes.
func (c cluster) shelve(ctx context.Context, namespace string, kind shelf.Kind, object client.Object) (shelf.Entry, error) {
	// One that has gone already may have been made again, and an entry would bring back its ghost.
	if err := c.checkCurrent(ctx, object); err != nil {
		return shelf.Entry{}, err
	}
	entry, err := c.shelf(namespace).Put(ctx, kind, object)
	if err != nil {
		return entry, err
	}
	return entry, c.PatchMetadata(ctx, object, controllerutil.RemoveFinalizer, kube.Finalizer)
}

// shelveWithCRD shelves a backend that goes with its CRD, and reports whether it is such.
func (c cluster) shelveWithCRD(ctx context.Context, namespace string, b *api.StorageBackend) (bool, error) {
	if !kube.Deleting(b) || !controllerutil.ContainsFinalizer(b, kube.Finalizer) {
		return false, nil
	}
	taken, err := crds.StorageBackends.Took(ctx, c.Live, b)
	if taken {
		_, err = c.shelve(ctx, namespace, shelf.Backends, b)
	}
	return taken, err
}
