package controllers

import (
	"context"
	"errors"
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

const (
	// placementAnnotation on an OrphanedImage changes when its volume's placement comes, goes or
	// changes its replicas. An agent sees only the placements that list it, and this makes it look.
	placementAnnotation = "storage.sluice.dev/placement"

	orphansByVolume  = "volume"
	orphansByBackend = "backend"
	orphansByNode    = "node"
)

// orphanReconciler tells each OrphanedImage of its volume's placement, and deletes those whose
// Node or bucket backend has gone. That erases nothing, and they come back with it.
type orphanReconciler struct {
	cluster
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=orphanedimages,verbs=get;list;watch;create;update;delete

func addOrphans(ctx context.Context, mgr manager.Manager, c cluster, namespace string) error {
	by := func(name string, key func(api.OrphanedImageStatus) string) error {
		return index(ctx, mgr.GetFieldIndexer(), &api.OrphanedImage{}, name, func(o *api.OrphanedImage) []string { return unlessEmpty(key(o.Status)) })
	}
	return errors.Join(
		by(orphansByVolume, func(s api.OrphanedImageStatus) string { return s.Volume }),
		by(orphansByBackend, func(s api.OrphanedImageStatus) string { return s.Backend }),
		by(orphansByNode, func(s api.OrphanedImageStatus) string { return s.Node }),
		(&recoveryReconciler{cluster: c}).addTo(mgr),
		(&orphanReconciler{c}).addTo(mgr),
		(&bucketSpaceReconciler{c}).addTo(mgr),
		(&bucketOrphanReconciler{cluster: c, namespace: namespace}).addTo(mgr),
	)
}

func (r *orphanReconciler) addTo(mgr manager.Manager) error {
	under := func(index string) handler.EventHandler {
		return handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, object client.Object) []reconcile.Request {
			requests, err := r.RequestsFor(ctx, &api.OrphanedImageList{}, client.MatchingFields{index: object.GetName()})
			if err != nil {
				log.FromContext(ctx).Error(err, "Cannot look up orphaned images", "index", index, "key", object.GetName())
			}
			return requests
		})
	}
	b := builder.ControllerManagedBy(mgr).
		For(&api.OrphanedImage{}).
		Watches(&api.VolumePlacement{}, under(orphansByVolume), builder.WithPredicates(changes(standingOf))).
		Watches(&api.StorageBackend{}, under(orphansByBackend), builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Watches(nodeMetadata(), under(orphansByNode), builder.WithPredicates(predicate.LabelChangedPredicate{}))
	return r.WhileLeading(b, 2, r, &api.OrphanedImageList{})
}

// standingOf is empty for a placement that is nil.
func standingOf(p *api.VolumePlacement) string {
	if p == nil {
		return ""
	}
	return fmt.Sprintf("%s on %v, %d in sync, in doubt: %t", p.UID, backendNames(p), len(p.Status.InSync), p.Status.InDoubt)
}

func (r *orphanReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	o, err := kube.Find[api.OrphanedImage](ctx, r, req.NamespacedName)
	if err != nil || o == nil {
		return kube.Outcome(0, err)
	}
	if gone, err := r.siteGone(ctx, o); err != nil {
		return kube.Outcome(0, err)
	} else if gone {
		return kube.Outcome(0, kube.DeleteUnchanged(ctx, r, o))
	}
	p, err := kube.Find[api.VolumePlacement](ctx, r, kube.Named(o.Status.Volume))
	if err != nil || o.Annotations[placementAnnotation] == standingOf(p) {
		return kube.Outcome(0, err)
	}
	metav1.SetMetaDataAnnotation(&o.ObjectMeta, placementAnnotation, standingOf(p))
	return kube.Outcome(0, r.Update(ctx, o))
}

func (r *orphanReconciler) siteGone(ctx context.Context, o *api.OrphanedImage) (bool, error) {
	for _, from := range []client.Reader{r, r.Live} {
		if o.Status.Bucket == nil {
			if exists, err := nodeExists(ctx, from, o.Status.Node); exists || err != nil {
				return false, err
			}
			continue
		}
		b, err := kube.Find[api.StorageBackend](ctx, from, kube.Named(o.Status.Backend))
		if err != nil || b != nil && locates(b, api.ReplicaLocation{S3: &api.BucketReplica{Bucket: *o.Status.Bucket}}) {
			return false, err
		}
	}
	return true, nil
}
