package placement

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// allowErasure lets the images go of a placement that someone has deleted, once no
// PersistentVolume names it. DeleteVolume does not wait for that. A snapshot is left
// to package removal.
func (r *reconciler) allowErasure(ctx context.Context, p *api.VolumePlacement) error {
	if p.Spec.Snapshot != nil {
		return nil
	}
	if has, err := inventory.HasCachedVolume(ctx, r, p); p.Spec.Erase || has || err != nil {
		return err
	}
	if pv, err := kube.Find[corev1.PersistentVolume](ctx, r.Live, kube.Named(p.Name)); err != nil || pv != nil && index.HandleOf(pv) == p.Name {
		return err
	}
	taken, err := crds.VolumePlacements.Took(ctx, r.Live, p)
	p.Spec.Erase = err == nil && !taken
	return err
}

// forgetLostImages stands in for an agent that will never remove an unwanted
// image, because its Node or its backend has been deleted.
func (r *reconciler) forgetLostImages(ctx context.Context, p *api.VolumePlacement) error {
	var lost []string
	for _, replica := range p.Spec.Replicas {
		if !volume.Unwanted(p, replica) || volume.Image(p, replica.Backend) == nil {
			continue
		}
		if gone, err := inventory.Gone(ctx, r.Cluster, replica); err != nil {
			return err
		} else if gone {
			lost = append(lost, replica.Backend)
		}
	}
	if len(lost) == 0 {
		return nil
	}
	p.Status.Images = slices.DeleteFunc(p.Status.Images, func(image api.Image) bool { return slices.Contains(lost, image.Backend) })
	return r.Status().Update(ctx, p)
}
