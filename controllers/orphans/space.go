package orphans

import (
	"context"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/bucket"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ledger"
)

// spaceReconciler counts the orphaned images in a bucket against its backend, as an agent does those on a disk.
type spaceReconciler struct {
	kube.Cluster
}

func (r *spaceReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		Named("bucketspace").
		For(&api.StorageBackend{}, builder.WithPredicates(bucket.IsBucket)).
		Watches(&api.OrphanedImage{}, kube.Wakes(func(o *api.OrphanedImage) string { return o.Status.Backend }))
	return r.WhileLeading(b, 1, kube.Each(r, r.reconcile), &api.StorageBackendList{})
}

func (r *spaceReconciler) reconcile(ctx context.Context, b *api.StorageBackend) (time.Duration, error) {
	if b.Spec.S3 == nil {
		return 0, nil
	}
	var orphans api.OrphanedImageList
	if err := r.List(ctx, &orphans, orphansByBackend.Is(b.Name), client.UnsafeDisableDeepCopy); err != nil {
		return 0, err
	}
	var unnamed int64
	for _, o := range orphans.Items {
		if o.Status.Bucket != nil && !slices.Contains(ledger.Volumes(b.Status.Reservations), o.Status.Volume) {
			unnamed += o.Status.Size.Value()
		}
	}
	var space *api.Space
	if unnamed > 0 {
		space = &api.Space{Unnamed: *resource.NewQuantity(unnamed, resource.BinarySI)}
	}
	if equality.Semantic.DeepEqual(space, b.Status.Space) {
		return 0, nil
	}
	b.Status.Space = space
	ledger.Backend{StorageBackend: b}.Tally()
	return 0, r.Status().Update(ctx, b)
}
