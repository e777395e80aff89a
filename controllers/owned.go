package controllers

import (
	"context"
	"errors"
	"strconv"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// perVolume completes a controller whose requests name placements.
func (c cluster) perVolume(b *builder.Builder, workers int, r reconcile.Reconciler) error {
	return c.member.Share(b, ownership.Shared{Reconciler: r, Workers: workers, In: c.inBuckets(&api.VolumePlacementList{})})
}

// whileLeading completes a controller that runs on the leader alone, and whose
// requests name the objects of a kind.
func (c cluster) whileLeading(b *builder.Builder, workers int, r reconcile.Reconciler, kind client.ObjectList) error {
	return c.member.WhileLeading(b, ownership.Led{Reconciler: r, Workers: workers, All: func(ctx context.Context) ([]reconcile.Request, error) {
		return c.requestsFor(ctx, kind)
	}})
}

// inBuckets lists the objects of some kinds by bucket.
func (c cluster) inBuckets(kinds ...client.ObjectList) func(context.Context, []balance.Bucket) ([]reconcile.Request, error) {
	return func(ctx context.Context, buckets []balance.Bucket) (all []reconcile.Request, err error) {
		for _, kind := range kinds {
			for _, bucket := range buckets {
				requests, err := c.requestsFor(ctx, kind, inBucket(bucket))
				if err != nil {
					return nil, err
				}
				all = append(all, requests...)
			}
		}
		return all, nil
	}
}

// placedOrBookedIn adds to the placements in some buckets the volumes that only
// the ledger still knows. Their last owner may have died before it gave back their room.
func (c cluster) placedOrBookedIn(ctx context.Context, buckets []balance.Bucket) ([]reconcile.Request, error) {
	var backends api.StorageBackendList
	var quotas api.QoSQuotaList
	requests, err := c.inBuckets(&api.VolumePlacementList{})(ctx, buckets)
	err = errors.Join(err, c.List(ctx, &backends, client.UnsafeDisableDeepCopy), c.List(ctx, &quotas, client.UnsafeDisableDeepCopy))

	var wanted [balance.Buckets]bool
	for _, bucket := range buckets {
		wanted[bucket] = true
	}
	add := func(reservations []api.Reservation) {
		for i := range reservations {
			if key := named(reservations[i].Volume); wanted[ownership.BucketOf(key)] {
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

func inBucket(bucket balance.Bucket) client.ListOption {
	return client.MatchingFields{anyByBucket: strconv.Itoa(int(bucket))}
}

func bucketKeys(object client.Object) []string {
	return []string{strconv.Itoa(int(ownership.BucketOf(client.ObjectKeyFromObject(object))))}
}

// requestsFor names the cached objects of a kind. It leaves kind as it is.
func (c cluster) requestsFor(ctx context.Context, kind client.ObjectList, options ...client.ListOption) (requests []reconcile.Request, err error) {
	list := kind.DeepCopyObject().(client.ObjectList)
	if err := c.List(ctx, list, append(options, client.UnsafeDisableDeepCopy)...); err != nil {
		return nil, err
	}
	err = meta.EachListItem(list, func(item runtime.Object) error {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(item.(client.Object))})
		return nil
	})
	return requests, err
}
