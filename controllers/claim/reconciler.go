// Package claim pairs each QoSVolume with the PersistentVolumeClaim of its name, makes whichever is
// missing, and shows the placement in the QoSVolume's status. pair.go says what makes them a pair.
// It writes those two kinds, and hands edits down to the placement's spec.
package claim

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
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/controllers/index"
	"github.com/sluice-storage/sluice/controllers/inventory"
	"github.com/sluice-storage/sluice/internal/crds"
	"github.com/sluice-storage/sluice/internal/kube"
	"github.com/sluice-storage/sluice/internal/ownership"
	"github.com/sluice-storage/sluice/internal/snapshots"
)

const (
	// storageClass is the class of the claims that QoSVolumes make.
	storageClass = "sluice"
	// retryRefusedClaim is how often a claim that a quota refuses is tried again.
	retryRefusedClaim = 5 * time.Second
)

type reconciler struct {
	kube.Cluster
}

// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosvolumes,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups=storage.sluice.dev,resources=qosvolumes/status,verbs=update
// +kubebuilder:rbac:groups="",resources=persistentvolumeclaims,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=get;list;watch

// Add has each replica of the controller reconcile the pairs in its shards.
func Add(mgr manager.Manager, c kube.Cluster) error {
	r := &reconciler{c}
	b := builder.ControllerManagedBy(mgr).
		For(&api.QoSVolume{}).
		Watches(&corev1.PersistentVolumeClaim{}, &handler.EnqueueRequestForObject{}).
		Watches(&api.StorageBackend{}, r.offerEvents()).
		Watches(&api.QoSQuota{}, handler.EnqueueRequestsFromMapFunc(r.offeredIn), builder.WithPredicates(predicate.GenerationChangedPredicate{})).
		Watches(&api.VolumePlacement{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []reconcile.Request {
			if p := o.(*api.VolumePlacement); p.Spec.Claim != nil {
				return []reconcile.Request{{NamespacedName: p.ClaimKey()}}
			}
			return nil
		})).
		Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, o client.Object) []reconcile.Request {
			if pv := o.(*corev1.PersistentVolume); index.HandleOf(pv) != "" && pv.Spec.ClaimRef != nil {
				return []reconcile.Request{{NamespacedName: client.ObjectKey{Namespace: pv.Spec.ClaimRef.Namespace, Name: pv.Spec.ClaimRef.Name}}}
			}
			return nil
		}))
	return r.Member.Share(b, ownership.Shared{Reconciler: r, Workers: 4, In: index.InShards(r.Cluster, &api.QoSVolumeList{}, &corev1.PersistentVolumeClaimList{})})
}

func (r *reconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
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
		return kube.Outcome(crds.Recheck, r.finalize(ctx, v, claim))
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
func (r *reconciler) provide(ctx context.Context, v *api.QoSVolume, claim *corev1.PersistentVolumeClaim) (time.Duration, error) {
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
		err = r.Create(ctx, For(v))
	}
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		return retryRefusedClaim, r.reportNoPlacement(ctx, v, api.ReasonClaimRefused, fmt.Sprintf("cannot make the claim: %.1000v", err))
	}
	return 0, err
}

// makeVolume gives a QoSVolume to a claim that has a placement behind it.
func (r *reconciler) makeVolume(ctx context.Context, claim *corev1.PersistentVolumeClaim) error {
	if claim == nil || kube.Deleting(claim) {
		return nil
	}
	p, err := r.placementOf(ctx, claim)
	if err != nil || p == nil {
		return err
	}
	// The claim may have just been deleted with its QoSVolume.
	if err := kube.CheckCurrent(ctx, r.Live, claim); err != nil {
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
func (r *reconciler) placementOf(ctx context.Context, claim *corev1.PersistentVolumeClaim) (*api.VolumePlacement, error) {
	if pv, err := inventory.VolumeBoundTo(ctx, r, claim); err != nil {
		return nil, err
	} else if pv != nil {
		return kube.Find[api.VolumePlacement](ctx, r, kube.Named(index.HandleOf(pv)))
	}
	var list api.VolumePlacementList
	if err := r.List(ctx, &list, index.PlacementsByClaim.Is(client.ObjectKeyFromObject(claim).String())); err != nil {
		return nil, err
	}
	for i, p := range list.Items {
		if p.Spec.Claim.UID == claim.UID {
			return &list.Items[i], nil
		}
	}
	return nil, nil
}

// For is the claim that a QoSVolume makes.
func For(v *api.QoSVolume) *corev1.PersistentVolumeClaim {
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
		reference.APIGroup = new(snapshots.GroupVersion.Group)
	}
	return reference
}
