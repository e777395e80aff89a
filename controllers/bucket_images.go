package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/s3backend"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/ownership"
)

const (
	// bucketPatience bounds one step, so that a large removal lets others have a turn.
	bucketPatience = time.Minute
	retryBucket    = 5 * time.Second
	// recheckImage is how often an image that is in doubt is looked at.
	recheckImage = time.Minute
)

// bucketImageReconciler makes and removes the images of S3 replicas, by the rules
// that agents keep for disks: the entry in status.images comes before the image
// and goes after it, and nothing is made or removed on the cache's word.
type bucketImageReconciler struct {
	cluster
	namespace string
	// described has, for each volume, a digest of what its buckets were last given.
	described sync.Map
}

func (r *bucketImageReconciler) addTo(mgr manager.Manager) error {
	inS3 := predicate.NewPredicateFuncs(func(p client.Object) bool {
		return slices.ContainsFunc(p.(*api.VolumePlacement).Spec.Replicas, func(r api.ReplicaLocation) bool { return r.S3 != nil })
	})
	b := builder.ControllerManagedBy(mgr).Named("bucketimage").For(&api.VolumePlacement{}, builder.WithPredicates(inS3))
	return r.Member.Share(b, ownership.Shared{Reconciler: r, Workers: 8, In: r.inShards(&api.VolumePlacementList{}), Untimed: true})
}

func (r *bucketImageReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := kube.Find[api.VolumePlacement](ctx, r, req.NamespacedName)
	if err != nil {
		return kube.Outcome(0, err)
	}
	again := r.describe(ctx, req.Name, p)
	if p == nil {
		return kube.Outcome(0, nil)
	}
	for _, replica := range p.Spec.Replicas {
		if !needsAttention(p, replica) {
			continue
		}
		pause, err := r.attend(ctx, req.Name, replica.Backend)
		if err != nil {
			log.FromContext(ctx).Error(err, "Cannot see to an image in a bucket", "backend", replica.Backend)
			pause = retryBucket
		}
		again = kube.Sooner(again, pause)
	}
	return kube.Outcome(again, nil)
}

// needsAttention is false for a sound image, since a look at one is paid for.
func needsAttention(p *api.VolumePlacement, replica api.ReplicaLocation) bool {
	image := imageOf(p, replica.Backend)
	switch {
	case replica.S3 == nil, kube.Deleting(p) && !p.Spec.Erase:
		return false
	case (p.RecordMissing() || p.Status.InDoubt) && !kube.Deleting(p):
		return true
	case unwanted(p, replica):
		// While no member is at hand, a replica that was given up may be all there is.
		return image != nil && (kube.Deleting(p) || p.DataAtHand())
	}
	return image == nil || image.ID == "" ||
		slices.ContainsFunc(p.Status.Unreachable, func(u api.Unreachable) bool { return u.Backend == replica.Backend })
}

// attend takes one replica a step on, and says when to come back.
func (r *bucketImageReconciler) attend(ctx context.Context, volume, backend string) (time.Duration, error) {
	b, err := kube.Find[api.StorageBackend](ctx, r, kube.Named(backend))
	if err != nil || b == nil || readiness(b) != api.ReasonAvailable && readiness(b) != api.ReasonBucketMissing {
		return retryBucket, err
	}
	p, err := kube.Find[api.VolumePlacement](ctx, r.Live, kube.Named(volume))
	if err != nil || p == nil {
		return 0, err
	}
	i := slices.IndexFunc(p.Spec.Replicas, func(r api.ReplicaLocation) bool { return r.Backend == backend })
	if i < 0 || !needsAttention(p, p.Spec.Replicas[i]) || !locates(b, p.Spec.Replicas[i]) {
		return 0, nil
	}
	bucket, err := r.bucketOf(ctx, r.namespace, b)
	if err != nil {
		return 0, err
	}
	if !kube.Deleting(p) {
		switch outcome, err := r.consult(ctx, p, bucket); {
		case err != nil, outcome == forward.Behind:
			return retryBucket, err
		case outcome == forward.Forked:
			return recheckImage, r.leaveFork(ctx, p, p.Spec.Replicas[i])
		case p.RecordMissing(), p.Status.InDoubt && unwanted(p, p.Spec.Replicas[i]):
			return recheckImage, nil
		}
	}
	if unwanted(p, p.Spec.Replicas[i]) {
		return r.remove(ctx, p, backend, bucket)
	}
	if imageOf(p, backend) == nil {
		p.Status.Images = append(p.Status.Images, api.Image{Backend: backend})
		if err := r.Status().Update(ctx, p); err != nil {
			result, err := kube.Outcome(0, err)
			return result.RequeueAfter, err
		}
	}
	return recheckImage, r.ensure(ctx, p, backend, bucket)
}

func (r *bucketImageReconciler) ensure(ctx context.Context, p *api.VolumePlacement, backend string, bucket objectstore.Config) error {
	patient, cancel := context.WithTimeout(ctx, bucketPatience)
	defer cancel()
	member := slices.IndexFunc(p.Status.InSync, func(m api.Member) bool { return m.Backend == backend })
	id, err := s3backend.Ensure(patient, bucket, p.Name, p.Spec.Size.Value(), member >= 0)
	found := api.Image{Backend: backend}
	switch {
	case errors.Is(err, s3backend.ErrLost):
		found.Fault = fmt.Sprintf("%.500v", err)
	case err != nil:
		return err
	case member >= 0 && p.Status.InSync[member].ID != id:
		found.Fault = "the bucket holds another replica than the one that was in sync"
	default:
		found.ID = id
	}
	return r.editImages(ctx, p, func(p *api.VolumePlacement) bool {
		image := imageOf(p, backend)
		if image == nil || *image == found {
			return false
		}
		*image = found
		return true
	})
}

func (r *bucketImageReconciler) remove(ctx context.Context, p *api.VolumePlacement, backend string, bucket objectstore.Config) (time.Duration, error) {
	patient, cancel := context.WithTimeout(ctx, bucketPatience)
	defer cancel()
	if holder := p.Status.Holder; holder != nil && kube.Deleting(p) && r.agents.Runs(holder.Node) {
		return retryBucket, nil
	}
	if err := s3backend.Remove(patient, bucket, p.Name); err != nil && !errors.Is(err, objectstore.ErrNoBucket) {
		return 0, err
	}
	return 0, r.editImages(ctx, p, func(p *api.VolumePlacement) bool {
		dropImage(p, backend)
		return true
	})
}

func dropImage(p *api.VolumePlacement, backend string) {
	p.Status.Images = slices.DeleteFunc(p.Status.Images, func(image api.Image) bool { return image.Backend == backend })
}

// editImages writes what a slow step has found into the placement as it is by now.
func (r *bucketImageReconciler) editImages(ctx context.Context, seen *api.VolumePlacement, edit func(*api.VolumePlacement) bool) error {
	return retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		p, err := kube.Find[api.VolumePlacement](ctx, r.Live, kube.Named(seen.Name))
		if err != nil || p == nil || p.UID != seen.UID || !edit(p) {
			return err
		}
		return r.Status().Update(ctx, p)
	})
}
