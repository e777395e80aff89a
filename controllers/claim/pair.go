package claim

import (
	"context"
	"encoding/json"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// The claim is the half of a pair that stands for the data, so it must need nothing
// of the other. It says which of the two a user made, and carries a copy of the
// QoSVolume. The QoSVolume never owns it, since the garbage collector would then
// delete it with the CRD, or when it is restored with a stale reference.
// A name alone never makes a pair.

// mostSavedMetadata bounds, in bytes, the annotations of a QoSVolume that its claim carries.
const mostSavedMetadata = 16 << 10

// originOf says which of the two a user made. It is empty if they are no pair.
func (r *reconciler) originOf(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim) (api.Origin, error) {
	switch {
	case claim == nil:
		return "", nil
	case originOnClaim(claim) != "":
		return originOnClaim(claim), nil
	case metav1.IsControlledBy(v, claim):
		return api.OriginClaim, nil
	}
	// The claim has been replaced from a manifest, and so has lost its annotations.
	p, err := r.placementOf(ctx, claim)
	if p == nil || api.OriginOf(v) != api.OriginClaim && v.Status.Placement != p.Name {
		return "", err
	}
	if api.OriginOf(v) == "" {
		return api.OriginQoSVolume, nil
	}
	return api.OriginOf(v), nil
}

// originOnClaim also knows the stored claims that their QoSVolumes still own.
func originOnClaim(claim *corev1.PersistentVolumeClaim) api.Origin {
	if ownerOf(claim, api.OriginQoSVolume) != nil {
		return api.OriginQoSVolume
	}
	return api.OriginOf(claim)
}

// marked reports whether v has what pair gives it.
func marked(v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, origin api.Origin) bool {
	if origin == api.OriginClaim {
		return api.OriginOf(v) == origin && metav1.IsControlledBy(v, claim) && !controllerutil.ContainsFinalizer(v, kube.Finalizer)
	}
	return held(v) && (api.OriginOf(v) == origin || claim.Spec.VolumeName == "")
}

// pair brings what marks the two as a pair up to date.
func (r *reconciler) pair(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, origin api.Origin) error {
	if origin == api.OriginQoSVolume {
		// Whatever refuses that, the claim must cease to be owned.
		if err := r.hold(ctx, v); err != nil && !apierrors.IsForbidden(err) {
			return err
		}
	}
	err := kube.Patch(ctx, r, v, func() {
		if origin == api.OriginQoSVolume {
			disown(v, api.OriginClaim)
			// Until it is bound there is no data, and a claim that is deleted is made again.
			if claim.Spec.VolumeName != "" {
				api.SetOrigin(&v.ObjectMeta, origin)
			}
			return
		}
		if metav1.IsControlledBy(v, claim) && api.OriginOf(v) == "" && v.Generation == 1 {
			metav1.SetMetaDataAnnotation(&v.ObjectMeta, copiedAnnotation, firstVersion(claim))
		}
		api.SetOrigin(&v.ObjectMeta, origin)
		controllerutil.RemoveFinalizer(v, kube.Finalizer)
		if metav1.GetControllerOfNoCopy(v) == nil {
			v.OwnerReferences = append(v.OwnerReferences, referenceTo(claim, "v1", api.OriginClaim))
		}
	})
	if err != nil {
		return err
	}
	return r.markClaim(ctx, v, claim, origin)
}

func (r *reconciler) markClaim(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, origin api.Origin) error {
	return kube.Patch(ctx, r, claim, func() {
		disown(claim, api.OriginQoSVolume)
		api.SetOrigin(&claim.ObjectMeta, origin)
		saveIn(claim, v)
	})
}

// saveIn gives a claim its copy of a QoSVolume.
func saveIn(claim *corev1.PersistentVolumeClaim, v *api.QoSVolume) {
	saved := api.SavedVolume{
		Spec: v.Spec, Labels: usersOwn(v.Labels), Annotations: usersOwn(v.Annotations),
		StorageClass: ptr.Deref(claim.Spec.StorageClassName, ""), AttributesClass: ptr.Deref(claim.Spec.VolumeAttributesClassName, ""),
	}
	size := 0
	for key, value := range saved.Annotations {
		size += len(key) + len(value)
	}
	if size > mostSavedMetadata {
		saved.Annotations = nil
	}
	text, _ := json.Marshal(saved) // It holds only what has been read from JSON.
	metav1.SetMetaDataAnnotation(&claim.ObjectMeta, api.SavedVolumeAnnotation, string(text))
}

// savedVolumeFor is the QoSVolume that a claim had.
func savedVolumeFor(claim *corev1.PersistentVolumeClaim, p *api.VolumePlacement, saved *api.SavedVolume) *api.QoSVolume {
	v := volumeFor(claim, p)
	v.Labels = usersOwn(saved.Labels)
	maps.Copy(v.Annotations, usersOwn(saved.Annotations))
	v.Spec.FSType, v.Spec.DataSource = saved.Spec.FSType, saved.Spec.DataSource
	switch {
	case p.Spec.Claim == nil || p.Spec.Claim.UID != claim.UID:
		// The claim has been restored, and its contract with it.
		v.Spec.Contract = saved.Spec.Contract
		delete(v.Annotations, copiedAnnotation)
	case p.Spec.Requested != nil && api.OriginOf(claim) == api.OriginQoSVolume:
		v.Spec.Contract = *p.Spec.Requested
	}
	return v
}

// usersOwn leaves out the labels or annotations that hold only for one object.
func usersOwn(all map[string]string) map[string]string {
	own := maps.Clone(all)
	maps.DeleteFunc(own, func(key, _ string) bool { return kube.OwnKey(key) || key == corev1.LastAppliedConfigAnnotation })
	return own
}

func referenceTo(owner client.Object, apiVersion string, kind api.Origin) metav1.OwnerReference {
	return metav1.OwnerReference{APIVersion: apiVersion, Kind: string(kind), Name: owner.GetName(), UID: owner.GetUID(), Controller: new(true)}
}

// ownerOf is the reference to an owner of one kind that has the object's name, or nil.
func ownerOf(object client.Object, kind api.Origin) *metav1.OwnerReference {
	if owner := metav1.GetControllerOf(object); owner != nil && owner.Kind == string(kind) && owner.Name == object.GetName() {
		return owner
	}
	return nil
}

func disown(object client.Object, kind api.Origin) {
	if owner := ownerOf(object, kind); owner != nil {
		object.SetOwnerReferences(slices.DeleteFunc(object.GetOwnerReferences(), func(r metav1.OwnerReference) bool { return r.UID == owner.UID }))
	}
}
