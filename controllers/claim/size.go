package claim

import (
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/volume"
)

// agreedAnnotation is the size that a QoSVolume and its claim last had in common,
// followed by the one that is being handed down to the claim, if any. It tells which
// of the two a user has edited since, so that a refused size can be lowered in
// either. If both have changed, or it is absent, the larger size wins.
const agreedAnnotation = "storage.sluice.dev/agreed-size"

// followSize gives a QoSVolume and its claim one size, or returns the refusal. Only
// the claim's size makes a volume grow, so ResourceQuota applies. Any edit of v's
// contract must have been handed down.
func (r *reconciler) followSize(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim) (*metav1.Condition, error) {
	asked, record := *claim.Spec.Resources.Requests.Storage(), v.Annotations[agreedAnnotation]
	same := asked.Equal(v.Spec.Size)
	if same && (record == "" || record == asked.String()) || claim.Status.Phase != corev1.ClaimBound || kube.Deleting(claim) || kube.Deleting(v) {
		return nil, nil
	}
	// Each is written on the strength of the other, which its own version does not cover.
	if err := kube.CheckCurrent(ctx, r.Live, v, claim); err != nil {
		return nil, err
	}
	before, next := v.DeepCopy(), asked.String()
	handDown := !same && volumeLeads(v.Spec.Size, asked, record)
	if handDown {
		next += " " + v.Spec.Size.String()
	} else if !same {
		v.Spec.Size = asked
		metav1.SetMetaDataAnnotation(&v.ObjectMeta, copiedAnnotation, specVersion(v, v.Generation+1))
	}
	if metav1.SetMetaDataAnnotation(&v.ObjectMeta, agreedAnnotation, next); next != record {
		if err := r.Patch(ctx, v, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{})); err != nil {
			return refusedSize("QoSVolume", asked, err)
		}
	}
	if !handDown {
		return nil, nil
	}
	resized := claim.DeepCopy()
	resized.Spec.Resources.Requests[corev1.ResourceStorage] = v.Spec.Size
	return refusedSize("claim", v.Spec.Size, r.Patch(ctx, resized, client.MergeFromWithOptions(claim, client.MergeFromWithOptimisticLock{})))
}

// volumeLeads reports whether, of two sizes that differ, the QoSVolume's is to hold.
func volumeLeads(volume, claim resource.Quantity, record string) bool {
	var known []resource.Quantity
	for text := range strings.FieldsSeq(record) {
		if size, err := resource.ParseQuantity(text); err == nil {
			known = append(known, size)
		}
	}
	switch {
	case slices.ContainsFunc(known, claim.Equal):
		return true
	case len(known) > 0 && known[len(known)-1].Equal(volume):
		return false
	}
	return volume.Cmp(claim) > 0
}

// refusedSize tells the API server's refusal of a size from its other errors.
func refusedSize(kind string, size resource.Quantity, err error) (*metav1.Condition, error) {
	if !apierrors.IsForbidden(err) && !apierrors.IsInvalid(err) {
		return nil, err
	}
	return new(kube.Condition(api.ConditionResized, false, api.ReasonClaimRefused, fmt.Sprintf("cannot set the %s's size to %v: %.1000v", kind, &size, err))), nil
}

// resizedOf is a QoSVolume's Resized, or nil if it has never been asked to grow.
// The placement's own is the answer to a request that may have been withdrawn.
func resizedOf(v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, p *api.VolumePlacement) *metav1.Condition {
	answer := meta.FindStatusCondition(p.Status.Conditions, api.ConditionResized)
	switch wanted := admission.Size(v.Spec.Size.Value(), p.Spec.FSType); {
	case int64(wanted) > p.Spec.Size.Value() && answer != nil && answer.Status != metav1.ConditionTrue:
		return answer
	case int64(wanted) > p.Spec.Size.Value():
		return new(kube.Pending(api.ConditionResized, fmt.Sprintf("waiting to grow from %v to %v; the claim's events say more", &p.Spec.Size, wanted)))
	case answer != nil || meta.FindStatusCondition(v.Status.Conditions, api.ConditionResized) != nil:
		return new(grownAsFarAsPodsSee(v, claim, p))
	}
	return nil
}

// grownAsFarAsPodsSee is Resized for a volume whose replicas have the size. The kubelet
// raises the claim's capacity only once the node has grown the device and the filesystem.
func grownAsFarAsPodsSee(v *api.QoSVolume, claim *corev1.PersistentVolumeClaim, p *api.VolumePlacement) metav1.Condition {
	grown := kube.Condition(api.ConditionResized, true, api.ReasonGrown, fmt.Sprintf("the volume has %v", &p.Spec.Size))
	seen := admission.Size(claim.Status.Capacity.Storage().Value(), p.Spec.FSType)
	was := meta.FindStatusCondition(v.Status.Conditions, api.ConditionResized)
	what, when := "filesystem", "The kubelet grows it within a minute or so"
	if p.Spec.VolumeMode == corev1.PersistentVolumeBlock {
		what = "device"
	}
	// With no filesystem, the next pod to come finds the whole size.
	bare := what == "device" || p.Status.Contents == api.ContentsBlank
	switch failure := claimError(claim, corev1.PersistentVolumeClaimNodeResizeError); {
	case seen >= admission.Size(v.Spec.Size.Value(), p.Spec.FSType), bare && (len(volume.Users(p)) == 0 || was != nil && was.Message == grown.Message):
		return grown
	case volume.Writer(p) == "":
		when = "It grows when a pod next has the volume for writing"
	case failure != "":
		when = failure
	}
	return kube.Pending(api.ConditionResized, fmt.Sprintf("the replicas have %v, but the %s still has %v. %s", &p.Spec.Size, what, seen, when))
}

// claimError is the message of a condition that a claim has only after a failure.
func claimError(claim *corev1.PersistentVolumeClaim, kind corev1.PersistentVolumeClaimConditionType) string {
	for _, c := range claim.Status.Conditions {
		if c.Type == kind {
			return fmt.Sprintf("%.1000s", c.Message)
		}
	}
	return ""
}
