package claim

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/inventory"
)

// copiedAnnotation names the version of a QoSVolume's spec that Sluice wrote
// itself, so that it is not taken for a user's edit.
const copiedAnnotation = "storage.sluice.dev/contract-copied"

// A contract can be changed in the QoSVolume or by a VolumeAttributesClass, and
// the later change wins. An edit is handed down to the placement once, and what
// a class has changed there is copied up. So neither route undoes the other.

// handDown passes to the placement a user's edit, the new claim of a volume that
// was retained or restored, and the PersistentVolume that binds the two.
func (r *reconciler) handDown(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, p *api.VolumePlacement) error {
	before := p.DeepCopy()
	if edited(v, claim, p) {
		p.Spec.LastEdit = &api.Edit{UID: v.UID, Generation: v.Generation}
		if len(p.Spec.Replicas) == 0 {
			p.Spec.Contract = *v.Spec.Contract.DeepCopy()
		}
		p.Spec.Requested = v.Spec.Contract.DeepCopy()
	}
	if asked := p.Spec.Requested; asked != nil && (inventory.SameContract(*asked, p.Spec.Contract) || !inventory.SameContract(*asked, v.Spec.Contract)) {
		p.Spec.Requested = nil
	}
	p.Spec.Claim = &api.ClaimReference{Namespace: claim.Namespace, Name: claim.Name, UID: claim.UID}
	if pv, err := inventory.VolumeBoundTo(ctx, r, claim); err != nil {
		return err
	} else if pv != nil {
		metav1.SetMetaDataAnnotation(&p.ObjectMeta, api.BoundAnnotation, string(pv.UID))
	}
	if p.Spec.Source != nil && claim.Spec.VolumeName != "" {
		// A PersistentVolume that was made by hand has gone round CreateVolume.
		p.Spec.Source.Awaited = false
	}
	if equality.Semantic.DeepEqual(before, p) {
		return nil
	}
	return r.Update(ctx, p)
}

// edited reports whether a user has written v's spec since p last took it in.
func edited(v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, p *api.VolumePlacement) bool {
	if last := p.Spec.LastEdit; last != nil && last.UID == v.UID && last.Generation >= v.Generation {
		return false
	}
	madeBySluice := v.Generation == 1 && v.Annotations[copiedAnnotation] == firstVersion(claim)
	return !madeBySluice && v.Annotations[copiedAnnotation] != specVersion(v, v.Generation)
}

// copyUp writes into v a contract that a class has put in force.
func (r *reconciler) copyUp(ctx context.Context, v *api.QoSVolume, p *api.VolumePlacement) error {
	if p.Spec.Requested != nil || inventory.SameContract(v.Spec.Contract, p.Spec.Contract) {
		return nil
	}
	before := v.DeepCopy()
	v.Spec.Contract = *p.Spec.Contract.DeepCopy()
	metav1.SetMetaDataAnnotation(&v.ObjectMeta, copiedAnnotation, specVersion(v, v.Generation+1))
	return r.Patch(ctx, v, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

func specVersion(v *api.QoSVolume, generation int64) string {
	return fmt.Sprintf("%s/%d", v.UID, generation)
}

// firstVersion stands for that of a QoSVolume which Sluice is about to make, and
// which has no UID yet. A restored claim has another, so a restored contract is an edit.
func firstVersion(claim *corev1.PersistentVolumeClaim) string { return string(claim.UID) + "/1" }
