package workflow

import (
	"context"
	"math"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// class is that of QoSVolumes' claims, and ofClass begins a ResourceQuota's names for them.
const (
	class                       = "sluice"
	ofClass corev1.ResourceName = class + ".storageclass.storage.k8s.io/"
)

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
	var size, count, classSize, classCount int64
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
