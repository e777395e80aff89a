// Package storagequota holds a namespace's claims, snapshots and caches together to its
// ResourceQuotas' requests.storage, of which Kubernetes counts only the claims. It only reads.
//
// There is no ledger. Instead all that is asked for counts until it has been refused, so of
// two that are new the later to look sees the other.
package storagequota

import (
	"context"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// Usage is what counts against a namespace's quota.
type Usage struct{ Claims, Snapshots, Caches placement.Bytes }

// Total is the sum.
func (u Usage) Total() placement.Bytes { return u.Claims + u.Snapshots + u.Caches }

// A Counter adds up one namespace.
type Counter struct {
	Namespace string
	// Cache must have ResourceQuotas, claims, VolumePlacements and CachePlacements. Live is
	// asked only about those that Cache may not yet show as admitted.
	Cache, Live client.Reader
}

// CheckVolume says why a volume or a snapshot may not have a size, or returns "".
func (c Counter) CheckVolume(ctx context.Context, p *api.VolumePlacement, size placement.Bytes) (refusal string, err error) {
	return c.check(ctx, p, size)
}

// CheckCache says why a cache may not be admitted, or returns "".
func (c Counter) CheckCache(ctx context.Context, p *api.CachePlacement) (refusal string, err error) {
	return c.check(ctx, p, placement.Bytes(p.Spec.Size.Value()))
}

func (c Counter) check(ctx context.Context, asker client.Object, size placement.Bytes) (string, error) {
	limit, bounded, err := c.Limit(ctx)
	if !bounded || err != nil {
		return "", err
	}
	p, _ := asker.(*api.VolumePlacement)
	isClaim := p != nil && p.Spec.Claim != nil
	if isClaim {
		var claim corev1.PersistentVolumeClaim
		if err := c.Cache.Get(ctx, p.ClaimKey(), &claim); client.IgnoreNotFound(err) != nil {
			return "", err
		} else if err == nil {
			size = min(size, requestOf(&claim))
		}
	}
	for _, live := range []client.Reader{nil, c.Live} {
		c.Live = live
		u, err := c.Count(ctx, func(o client.Object) bool {
			return o.GetUID() == asker.GetUID() || isClaim && o.GetUID() == p.Spec.Claim.UID
		})
		if err != nil {
			return "", err
		}
		// Claims alone are for Kubernetes to judge.
		if u.Total()+size > limit && (!isClaim || u.Snapshots+u.Caches > 0) {
			// A snapshot's refusal ends up in an event that other namespaces can read, so it has no names.
			return fmt.Sprintf("the namespace's ResourceQuota has requests.storage %v, and its other claims take %v, snapshots %v and caches %v. "+
				"Delete some, or ask for a larger quota.", limit, u.Claims, u.Snapshots, u.Caches), nil
		}
	}
	return "", nil
}

// Limit is the least requests.storage that the namespace has, if it has any.
func (c Counter) Limit(ctx context.Context) (least placement.Bytes, bounded bool, err error) {
	if c.Namespace == "" {
		return 0, false, nil
	}
	var quotas corev1.ResourceQuotaList
	err = c.Cache.List(ctx, &quotas, client.InNamespace(c.Namespace), client.UnsafeDisableDeepCopy)
	for i := range quotas.Items {
		// One with a scope counts only claims that have a VolumeAttributesClass.
		if hard, set := quotas.Items[i].Spec.Hard[corev1.ResourceRequestsStorage]; set && quotas.Items[i].Spec.ScopeSelector == nil {
			if bytes := placement.Bytes(hard.Value()); !bounded || bytes < least {
				least, bounded = bytes, true
			}
		}
	}
	return least, bounded, err
}

// Count adds up all that is not left out. Live may be nil.
func (c Counter) Count(ctx context.Context, leftOut func(client.Object) bool) (u Usage, err error) {
	var claims corev1.PersistentVolumeClaimList
	var placements api.VolumePlacementList
	var caches api.CachePlacementList
	if err := errors.Join(
		c.Cache.List(ctx, &claims, client.InNamespace(c.Namespace), client.UnsafeDisableDeepCopy),
		c.Cache.List(ctx, &placements, client.UnsafeDisableDeepCopy), c.Cache.List(ctx, &caches, client.UnsafeDisableDeepCopy),
	); err != nil {
		return u, err
	}
	byClaim := map[types.UID]placement.Bytes{}
	for i := range placements.Items {
		p := &placements.Items[i]
		if NamespaceOf(p) != c.Namespace || leftOut(p) {
			continue
		}
		if c.Live != nil && (sizeOf(p) == 0 || p.Spec.RequestedSize != nil) {
			p = &api.VolumePlacement{}
			err = errors.Join(err, client.IgnoreNotFound(c.Live.Get(ctx, client.ObjectKeyFromObject(&placements.Items[i]), p)))
		}
		if p.Spec.Claim != nil {
			byClaim[p.Spec.Claim.UID] = sizeOf(p)
		} else if p.DeletionTimestamp == nil {
			u.Snapshots += sizeOf(p)
		}
	}
	for i := range claims.Items {
		claim := &claims.Items[i]
		if leftOut(claim) {
			continue
		}
		// A volume may be rounded up from its request, or not yet have grown to it.
		size := requestOf(claim)
		if has, ours := byClaim[claim.UID]; ours {
			size = min(size, has)
		}
		u.Claims += size
	}
	for i := range caches.Items {
		p := &caches.Items[i]
		if p.Spec.Namespace != c.Namespace || p.DeletionTimestamp != nil || leftOut(p) {
			continue
		}
		if c.Live != nil && refused(p.Status.Conditions) {
			p = &api.CachePlacement{}
			err = errors.Join(err, client.IgnoreNotFound(c.Live.Get(ctx, client.ObjectKeyFromObject(&caches.Items[i]), p)))
		}
		if !refused(p.Status.Conditions) {
			u.Caches += placement.Bytes(p.Spec.Size.Value())
		}
	}
	return u, err
}

// NamespaceOf is that of p's claim or snapshot, or "".
func NamespaceOf(p *api.VolumePlacement) string {
	switch {
	case p.Spec.Claim != nil:
		return p.Spec.Claim.Namespace
	case p.Spec.Snapshot != nil:
		return p.Spec.Snapshot.Namespace
	}
	return ""
}

func requestOf(claim *corev1.PersistentVolumeClaim) placement.Bytes {
	return placement.Bytes(claim.Spec.Resources.Requests.Storage().Value())
}

func sizeOf(p *api.VolumePlacement) placement.Bytes {
	if len(p.Spec.Replicas) == 0 && refused(p.Status.Conditions) {
		return 0
	}
	return placement.Bytes(p.Spec.Size.Value())
}

func refused(conditions []metav1.Condition) bool {
	return meta.IsStatusConditionFalse(conditions, api.ConditionAdmitted)
}
