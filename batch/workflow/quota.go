package workflow

import (
	"cmp"
	"context"
	"math"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/storagequota"
)

// class is that of QoSVolumes' claims, and ofClass begins a ResourceQuota's names for them.
const (
	class                       = "sluice"
	ofClass corev1.ResourceName = class + ".storageclass.storage.k8s.io/"
)

// everything is more bytes than any quota has, and can still be added to.
const everything = 1 << 62

// quota is the most scratch bytes that the namespace's ResourceQuotas leave to this
// Workflow, with those that it has, or nil. Without it, pipelines that need two
// volumes could each get one and wait for ever.
func (p *pass) quota(ctx context.Context) (most *int64, err error) {
	var quotas corev1.ResourceQuotaList
	if err := p.List(ctx, &quotas, client.InNamespace(p.w.Namespace), client.UnsafeDisableDeepCopy); err != nil || len(quotas.Items) == 0 {
		return nil, err
	}
	// A quota's own count lags behind the claims, and does not say whose they are.
	var claims corev1.PersistentVolumeClaimList
	if err := p.List(ctx, &claims, client.InNamespace(p.w.Namespace), client.UnsafeDisableDeepCopy); err != nil {
		return nil, err
	}
	size, err := p.storageBesideScratch(ctx)
	if err != nil {
		return nil, err
	}
	var count, classSize, classCount int64
	own := tagOf(p.w.UID)
	for i := range claims.Items {
		claim := &claims.Items[i]
		if _, tag, _ := parseName(claim.Name); tag == own {
			continue
		}
		bytes := claim.Spec.Resources.Requests.Storage().Value()
		size, count = size+bytes, count+1
		if ptr.Deref(claim.Spec.StorageClassName, "") == class {
			classSize, classCount = classSize+bytes, classCount+1
		}
	}
	bound := func(name corev1.ResourceName, taken int64, inBytes func(int64) int64) {
		for i := range quotas.Items {
			// One with a scope counts only claims that have a VolumeAttributesClass.
			if hard, set := quotas.Items[i].Spec.Hard[name]; set && quotas.Items[i].Spec.ScopeSelector == nil {
				left := inBytes(max(hard.Value()-taken, 0))
				most = new(min(left, ptr.Deref(most, left)))
			}
		}
	}
	same := func(bytes int64) int64 { return bytes }
	bound(corev1.ResourceRequestsStorage, size, same)
	bound(ofClass+corev1.ResourceRequestsStorage, classSize, same)
	bound(corev1.ResourcePersistentVolumeClaims, count, p.bytesOfClaims)
	bound("count/"+corev1.ResourcePersistentVolumeClaims, count, p.bytesOfClaims)
	bound(ofClass+corev1.ResourcePersistentVolumeClaims, classCount, p.bytesOfClaims)
	return most, nil
}

// storageBesideScratch is what is to be left of requests.storage, beside other claims: for snapshots, for
// caches, and for the pipelines that the namespace's other Workflows have under way. A cache that
// is not open yet counts too, or scratch volumes could keep it out for ever.
func (p *pass) storageBesideScratch(ctx context.Context) (int64, error) {
	var workflows api.WorkflowList
	if err := p.List(ctx, &workflows, client.InNamespace(p.w.Namespace), client.UnsafeDisableDeepCopy); err != nil {
		return 0, err
	}
	size, counted := cachesOf(p.w), map[string]bool{string(p.w.UID): true}
	for i := range workflows.Items {
		switch other := &workflows.Items[i]; {
		case other.UID == p.w.UID || other.DeletionTimestamp != nil:
		case p.yieldsTo(other):
			return everything, nil
		case underWay(other):
			size, counted[string(other.UID)] = size+cachesOf(other), true
			for _, bytes := range other.Status.Promised {
				size += bytes
			}
		}
	}
	used, err := storagequota.Counter{Namespace: p.w.Namespace, Cache: p}.Count(ctx, func(o client.Object) bool {
		_, isCache := o.(*api.CachePlacement)
		return isCache && counted[o.GetLabels()[runLabel]]
	})
	return size + int64(used.Snapshots+used.Caches), err
}

// yieldsTo has Workflows that are made together take their first steps in turn, so that each sees what the others set aside.
func (p *pass) yieldsTo(other *api.Workflow) bool {
	older := cmp.Or(other.CreationTimestamp.Compare(p.w.CreationTimestamp.Time), cmp.Compare(other.Name, p.w.Name)) < 0
	return older && len(other.Status.Record) == 0 && !ended(other) && !underWay(p.w)
}

func underWay(w *api.Workflow) bool { return len(w.Status.Caches)+len(w.Status.Promised) > 0 }

// cachesOf is the size of all the caches that a Workflow's jobs mount.
func cachesOf(w *api.Workflow) (size int64) {
	for _, v := range w.Spec.Volumes {
		if v.Cache != nil && slices.ContainsFunc(w.Spec.Jobs, func(j api.WorkflowJob) bool { return j.Mounts[v.Name] != "" }) {
			size += cacheSize(v)
		}
	}
	return size
}

// bytesOfClaims is a limit in bytes that stands for one on the number of volumes.
// It takes them all to be of the smallest size, but lets one pipeline run if that fits.
func (p *pass) bytesOfClaims(claims int64) int64 {
	var smallest, sum, volumes int64 = largestVolume, 0, 0
	for _, v := range p.w.Spec.Volumes {
		if size := scratchSize(v.Size); v.Cache == nil {
			smallest, sum, volumes = min(smallest, size), sum+size, volumes+1
		}
	}
	if claims < volumes {
		sum = 0
	}
	return max(min(claims, math.MaxInt64/smallest)*smallest, sum)
}
