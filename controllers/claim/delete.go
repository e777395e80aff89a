package claim

import (
	"context"
	"fmt"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
)

// A deletion with --cascade=orphan leaves one lasting trace: the garbage collector
// takes the owner reference off each dependent. The claim is none, so a QoSVolume
// that a user made owns an empty ControllerRevision in its place, the witness.
// Tenants cannot write that kind, and nothing else minds one.

// witnessAnnotation is the UID of the QoSVolume that has a witness. A restored one has none.
const witnessAnnotation = "storage.sluice.dev/witnessed"

// +kubebuilder:rbac:groups=apps,resources=controllerrevisions,verbs=get;create;delete

// WitnessOf is the witness of a QoSVolume.
func WitnessOf(v *api.QoSVolume) *appsv1.ControllerRevision {
	return &appsv1.ControllerRevision{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: v.Namespace, Name: "qosvolume-" + string(v.UID),
			Labels:          map[string]string{"app.kubernetes.io/managed-by": "sluice", "velero.io/exclude-from-backup": "true"},
			OwnerReferences: []metav1.OwnerReference{referenceTo(v, api.GroupVersion.String(), api.OriginQoSVolume)},
		},
		Data: runtime.RawExtension{Raw: []byte("{}")},
	}
}

func held(v *api.QoSVolume) bool {
	return v.Annotations[witnessAnnotation] == string(v.UID) && controllerutil.ContainsFinalizer(v, kube.Finalizer)
}

// hold makes a QoSVolume that a user made wait for finalize when it is deleted.
func (r *reconciler) hold(ctx context.Context, v *api.QoSVolume) error {
	if held(v) {
		return nil
	}
	if err := r.Create(ctx, WitnessOf(v)); client.IgnoreAlreadyExists(err) != nil {
		return fmt.Errorf("making the QoSVolume's ControllerRevision: %w", err)
	}
	return kube.Patch(ctx, r, v, func() {
		metav1.SetMetaDataAnnotation(&v.ObjectMeta, witnessAnnotation, string(v.UID))
		controllerutil.AddFinalizer(v, kube.Finalizer)
	})
}

// finalize deletes a QoSVolume's own claim if that is what was meant, and holds the QoSVolume
// until it is gone. What becomes of the data is up to the PersistentVolume's reclaim policy.
func (r *reconciler) finalize(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim) error {
	if !controllerutil.ContainsFinalizer(v, kube.Finalizer) {
		return nil
	}
	taken, err := crds.QoSVolumes.Took(ctx, r.Live, v)
	if err != nil {
		return err
	}
	if err := kube.CheckCurrent(ctx, r.Live, v); err != nil {
		return err
	}
	orphaned, err := r.orphaned(ctx, v)
	if err != nil {
		return err
	}
	switch {
	case claim == nil || originOnClaim(claim) != api.OriginQoSVolume:
	case orphaned:
		err = r.markClaim(ctx, v, claim, api.OriginClaim)
	case taken || !held(v) && !metav1.IsControlledBy(claim, v):
		// The second may be the garbage collector's work, on one that was restored with a stale owner.
		err = r.markClaim(ctx, v, claim, api.OriginQoSVolume)
	case !kube.Deleting(claim):
		return kube.DeleteUnchanged(ctx, r, claim)
	default:
		_, err := r.mirror(ctx, v, claim)
		return err
	}
	if err != nil {
		return err
	}
	if orphaned {
		if err := r.Delete(ctx, WitnessOf(v)); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	return kube.RemoveFinalizer(ctx, r, v)
}

// orphaned reports whether v was deleted with --cascade=orphan. The garbage
// collector takes its finalizer off only once it has been to the witness.
func (r *reconciler) orphaned(ctx context.Context, v *api.QoSVolume) (bool, error) {
	if controllerutil.ContainsFinalizer(v, metav1.FinalizerOrphanDependents) {
		return true, nil
	}
	witness, err := kube.Find[appsv1.ControllerRevision](ctx, r.Live, client.ObjectKeyFromObject(WitnessOf(v)))
	return witness != nil && !metav1.IsControlledBy(witness, v), err
}
