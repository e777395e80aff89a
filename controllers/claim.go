package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
)

const (
	// storageClass is the class of the claims that QoSVolumes make.
	storageClass = "sluice"
	// snapshotGroup is the API group of VolumeSnapshots, which a cluster need not have.
	snapshotGroup = "snapshot.storage.k8s.io"
	// retryRefusedClaim is how often a claim that a quota refuses is tried again.
	retryRefusedClaim = 5 * time.Second
)

// claimReconciler pairs each QoSVolume with the claim of its name, and makes
// whichever is missing. claim_pair.go says what makes them a pair.
type claimReconciler struct {
	cluster
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosvolumes,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosvolumes/status,verbs=update
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get;list;watch

func (r *claimReconciler) addTo(mgr manager.Manager) error {
	b := builder.ControllerManagedBy(mgr).
		For(&api.QoSVolume{}).
		Watches(&corev1.PersistentVolumeClaim{}, &handler.EnqueueRequestForObject{}).
		Watches(&api.StorageBackend{}, r.offerEvents()).
		Watches(&api.VolumePlacement{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []reconcile.Request {
			if p := o.(*api.VolumePlacement); p.Spec.Claim != nil {
				return []reconcile.Request{{NamespacedName: claimKey(p)}}
			}
			return nil
		})).
		Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []reconcile.Request {
			if pv := o.(*corev1.PersistentVolume); handleOf(pv) != "" && pv.Spec.ClaimRef != nil {
				return []reconcile.Request{{NamespacedName: client.ObjectKey{Namespace: pv.Spec.ClaimRef.Namespace, Name: pv.Spec.ClaimRef.Name}}}
			}
			return nil
		}))
	return r.Member.Share(b, ownership.Shared{Reconciler: r, Workers: 4, In: r.inShards(&api.QoSVolumeList{}, &corev1.PersistentVolumeClaimList{})})
}

func (r *claimReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	v, err := kube.Find[api.QoSVolume](ctx, r, req.NamespacedName)
	if err != nil {
		return kube.Outcome(0, err)
	}
	claim, err := kube.Find[corev1.PersistentVolumeClaim](ctx, r, req.NamespacedName)
	if err == nil && v != nil && (kube.Deleting(v) || claim == nil || api.OriginOf(claim) == "" || !marked(v, claim, api.OriginOf(claim))) {
		// What follows rests on the claim being gone, or on whose it is.
		claim, err = kube.Find[corev1.PersistentVolumeClaim](ctx, r.Live, req.NamespacedName)
	}
	switch {
	case err != nil:
		return kube.Outcome(0, err)
	case v == nil:
		return kube.Outcome(0, r.makeVolume(ctx, claim))
	case kube.Deleting(v):
		return kube.Outcome(recheckCRD, r.finalize(ctx, v, claim))
	case ownerOf(v, api.OriginClaim) != nil && (claim == nil || !metav1.IsControlledBy(v, claim)):
		// It was an earlier claim's. A later one gets its own.
		return kube.Outcome(0, kube.DeleteUnchanged(ctx, r, v))
	}
	origin, err := r.originOf(ctx, v, claim)
	if err != nil {
		return kube.Outcome(0, err)
	}
	if origin == "" {
		return kube.Outcome(r.provide(ctx, v, claim))
	}
	if err := r.pair(ctx, v, claim, origin); err != nil {
		return kube.Outcome(0, err)
	}
	return kube.Outcome(r.mirror(ctx, v, claim))
}

// provide sees to a QoSVolume that has no claim. claim is another of its name, or nil.
func (r *claimReconciler) provide(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim) (time.Duration, error) {
	// A new, empty volume under the old name would pass for the old one.
	switch {
	case v.Status.Placement != "":
		return 0, r.reportNoPlacement(ctx, v, api.ReasonClaimLost,
			"the PersistentVolumeClaim is gone. Restore it, or make this QoSVolume anew for a new, empty volume.")
	case claim != nil && api.OriginOf(v) != api.OriginClaim:
		return 0, r.reportNoPlacement(ctx, v, api.ReasonClaimConflict, fmt.Sprintf(
			"a PersistentVolumeClaim named %s exists and is not this QoSVolume's. Use another name. If the two belong together, annotate the claim with %s=%s/%[1]s.",
			v.Name, api.OriginAnnotation, api.OriginQoSVolume))
	case api.OriginOf(v) != "":
		return 0, r.reportNoPlacement(ctx, v, api.ReasonPending, fmt.Sprintf(
			"this QoSVolume comes from a backup, and waits for its claim to be restored. For a new, empty volume, remove its annotation %s.", api.OriginAnnotation))
	}
	err := r.hold(ctx, v)
	if err == nil {
		err = r.Create(ctx, claimFor(v))
	}
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		return retryRefusedClaim, r.reportNoPlacement(ctx, v, api.ReasonClaimRefused, fmt.Sprintf("cannot make the claim: %.1000v", err))
	}
	return 0, err
}

// makeVolume gives a QoSVolume to a claim that has a placement behind it.
func (r *claimReconciler) makeVolume(ctx context.Context, claim *corev1.PersistentVolumeClaim) error {
	if claim == nil || kube.Deleting(claim) {
		return nil
	}
	p, err := r.placementOf(ctx, claim)
	if err != nil || p == nil {
		return err
	}
	// The claim may have just been deleted with its QoSVolume.
	if err := r.checkCurrent(ctx, claim); err != nil {
		return err
	}
	// The placement has all that is needed, should someone have spoilt what the claim carries.
	if saved, err := api.SavedVolumeOf(claim); err == nil && saved != nil && api.OriginOf(claim) != "" {
		if err := r.Create(ctx, savedVolumeFor(claim, p, saved)); !apierrors.IsInvalid(err) {
			return err
		}
	}
	return r.Create(ctx, volumeFor(claim, p))
}

// volumeFor is the QoSVolume that says what a claim and its placement do.
func volumeFor(claim *corev1.PersistentVolumeClaim, p *api.VolumePlacement) *api.QoSVolume {
	v := &api.QoSVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: claim.Namespace, Name: claim.Name, Annotations: map[string]string{copiedAnnotation: firstVersion(claim)}},
		Spec: api.QoSVolumeSpec{
			Size:       *claim.Spec.Resources.Requests.Storage(),
			Contract:   p.Spec.Contract,
			AccessMode: corev1.ReadWriteOnce,
			VolumeMode: p.Spec.VolumeMode,
			FSType:     p.Spec.FSType,
		},
	}
	if p.Spec.ReadOnlyMany {
		v.Spec.AccessMode = corev1.ReadOnlyMany
	} else if slices.Contains(claim.Spec.AccessModes, corev1.ReadWriteOncePod) {
		v.Spec.AccessMode = corev1.ReadWriteOncePod
	}
	origin := cmp.Or(originOnClaim(claim), api.OriginClaim)
	api.SetOrigin(&v.ObjectMeta, origin)
	if origin == api.OriginClaim {
		v.OwnerReferences = []metav1.OwnerReference{referenceTo(claim, "v1", api.OriginClaim)}
	}
	return v
}

// placementOf returns the placement that was made for a claim or is bound to it, or nil.
func (r *claimReconciler) placementOf(ctx context.Context, claim *corev1.PersistentVolumeClaim) (*api.VolumePlacement, error) {
	if pv, err := r.volumeBoundTo(ctx, claim); err != nil {
		return nil, err
	} else if pv != nil {
		return kube.Find[api.VolumePlacement](ctx, r, kube.Named(handleOf(pv)))
	}
	var list api.VolumePlacementList
	if err := r.List(ctx, &list, client.MatchingFields{placementsByClaim: client.ObjectKeyFromObject(claim).String()}); err != nil {
		return nil, err
	}
	for i, p := range list.Items {
		if p.Spec.Claim.UID == claim.UID {
			return &list.Items[i], nil
		}
	}
	return nil, nil
}

// volumeBoundTo returns the PersistentVolume of Sluice's that a claim has, or nil.
func (c cluster) volumeBoundTo(ctx context.Context, claim *corev1.PersistentVolumeClaim) (*corev1.PersistentVolume, error) {
	if claim.Spec.VolumeName == "" {
		return nil, nil
	}
	pv, err := kube.Find[corev1.PersistentVolume](ctx, c, kube.Named(claim.Spec.VolumeName))
	// A tenant can name any PersistentVolume, so it must name the claim in turn.
	if pv == nil || handleOf(pv) == "" || pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != claim.UID {
		return nil, err
	}
	return pv, nil
}

func claimFor(v *api.QoSVolume) *corev1.PersistentVolumeClaim {
	claim := &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: v.Name},
		Spec: corev1.PersistentVolumeClaimSpec{
			StorageClassName: new(storageClass),
			AccessModes:      []corev1.PersistentVolumeAccessMode{v.Spec.AccessMode},
			VolumeMode:       new(v.Spec.VolumeMode),
			Resources:        corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: v.Spec.Size}},
			DataSource:       dataSourceOf(v),
		},
	}
	api.SetOrigin(&claim.ObjectMeta, api.OriginQoSVolume)
	saveIn(claim, v)
	return claim
}

func dataSourceOf(v *api.QoSVolume) *corev1.TypedLocalObjectReference {
	source := v.Spec.DataSource
	if source == nil {
		return nil
	}
	reference := &corev1.TypedLocalObjectReference{Kind: string(source.Kind), Name: source.Name}
	if source.Kind == api.DataSourceSnapshot {
		reference.APIGroup = new(snapshotGroup)
	}
	return reference
}
