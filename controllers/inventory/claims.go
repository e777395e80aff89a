package inventory

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/internal/kube"
)

// HasCachedVolume reports whether the cache has a PersistentVolume that names p.
func HasCachedVolume(ctx context.Context, c client.Reader, p *api.VolumePlacement) (bool, error) {
	volumes, err := index.VolumesByHandle.List(ctx, c, p.Name)
	return len(volumes) > 0, err
}

// VolumeBoundTo returns the PersistentVolume of Sluice's that a claim has, or nil.
func VolumeBoundTo(ctx context.Context, c client.Reader, claim *corev1.PersistentVolumeClaim) (*corev1.PersistentVolume, error) {
	if claim.Spec.VolumeName == "" {
		return nil, nil
	}
	pv, err := kube.Find[corev1.PersistentVolume](ctx, c, kube.Named(claim.Spec.VolumeName))
	// A tenant can name any PersistentVolume, so it must name the claim in turn.
	if pv == nil || index.HandleOf(pv) == "" || pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != claim.UID {
		return nil, err
	}
	return pv, nil
}

// AdmittedAnnotation is put on the claim of a volume that was refused at first.
// Any change to a claim makes the provisioner try it again without delay.
const AdmittedAnnotation = "storage.sluice.dev/admitted-at"

// ClaimExists reports whether the very claim that p names exists.
func ClaimExists(ctx context.Context, from client.Reader, p *api.VolumePlacement) (bool, error) {
	if p.Spec.Claim == nil {
		return false, nil
	}
	claim, err := kube.Find[corev1.PersistentVolumeClaim](ctx, from, p.ClaimKey())
	return claim != nil && claim.UID == p.Spec.Claim.UID, err
}

// KeptBy is the kind of object for whose sake a deleted placement's data is kept.
func KeptBy(p *api.VolumePlacement) string {
	if p.Spec.Snapshot != nil {
		return "VolumeSnapshotContent"
	}
	return "PersistentVolume"
}
