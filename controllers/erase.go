package controllers

import (
	"context"
	"slices"

	corev1 "k8s.io/api/core/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
)

// unwanted reports whether a replica's data may go.
func unwanted(p *api.VolumePlacement, replica api.ReplicaLocation) bool {
	if kube.Deleting(p) {
		return p.Spec.Erase
	}
	return replica.Retiring && !isMember(p, replica.Backend)
}

// allowErasure lets the images go of a placement that someone has deleted, once no
// PersistentVolume names it. DeleteVolume does not wait for that. A snapshot is left
// to the removalReconciler.
func (r *placementReconciler) allowErasure(ctx context.Context, p *api.VolumePlacement) error {
	if p.Spec.Snapshot != nil {
		return nil
	}
	if has, err := r.hasCachedVolume(ctx, p); p.Spec.Erase || has || err != nil {
		return err
	}
	if pv, err := kube.Find[corev1.PersistentVolume](ctx, r.Live, kube.Named(p.Name)); err != nil || pv != nil && handleOf(pv) == p.Name {
		return err
	}
	taken, err := crds.VolumePlacements.Took(ctx, r.Live, p)
	p.Spec.Erase = err == nil && !taken
	return err
}

// dropRemoved takes out the unwanted replicas whose images are gone, which lets
// their reservations be given back.
func dropRemoved(p *api.VolumePlacement) {
	p.Spec.Replicas = slices.DeleteFunc(p.Spec.Replicas, func(replica api.ReplicaLocation) bool {
		return unwanted(p, replica) && imageOf(p, replica.Backend) == nil && !slices.Contains(joiners(p), replica.Backend)
	})
}

// forgetLostImages stands in for an agent that will never remove an unwanted
// image, because its Node or its backend has been deleted.
func (r *placementReconciler) forgetLostImages(ctx context.Context, p *api.VolumePlacement) error {
	var lost []string
	for _, replica := range p.Spec.Replicas {
		if !unwanted(p, replica) || imageOf(p, replica.Backend) == nil {
			continue
		}
		if gone, err := r.gone(ctx, replica); err != nil {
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
