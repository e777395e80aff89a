package kube

import (
	"context"
	"time"

	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Restores is how often the agents have found etcd restored from a backup, and
// when they last did. Both are zero if they never have. namespace is Sluice's.
func Restores(ctx context.Context, from client.Reader, namespace string) (count int32, last time.Time, err error) {
	lease, err := Find[coordinationv1.Lease](ctx, from, client.ObjectKey{Namespace: namespace, Name: api.RestoresLeaseName})
	if lease == nil {
		return 0, last, err
	}
	if at := lease.Spec.AcquireTime; at != nil {
		last = at.Time
	}
	return ptr.Deref(lease.Spec.LeaseTransitions, 0), last, nil
}
