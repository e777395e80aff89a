package controllers

import (
	"context"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// mostSavedAnnotations bounds, in bytes, the annotations of others that are saved with one object.
const mostSavedAnnotations = 16 << 10

// unsaved are the labels and annotations that say how far one object has come.
var unsaved = []string{
	corev1.LastAppliedConfigAnnotation, admittedAnnotation, selectedNodeAnnotation,
	"pv.kubernetes.io/bind-completed", "pv.kubernetes.io/bound-by-controller",
	"volume.kubernetes.io/storage-provisioner", "volume.beta.kubernetes.io/storage-provisioner",
	"volume.kubernetes.io/storage-resizer", "volume.alpha.kubernetes.io/pre-resize-capacity",
	"snapshot.storage.kubernetes.io/volumesnapshot-being-created", "snapshot.storage.kubernetes.io/volumesnapshot-being-deleted",
}

const selectedNodeAnnotation = "volume.kubernetes.io/selected-node"

// recoveryReconciler copies into each placement the objects around it. The agents
// keep that beside its replicas, from where `sluice recover` makes them again.
type recoveryReconciler struct {
	cluster
	snapshots *snapshotWatch
}

func (r *recoveryReconciler) addTo(mgr manager.Manager) (err error) {
	if r.snapshots, err = newSnapshotWatch(mgr); err != nil {
		return err
	}
	b := builder.ControllerManagedBy(mgr).
		Named("recovery").
		For(&api.VolumePlacement{}, builder.WithPredicates(changes(func(p *api.VolumePlacement) savedOfPlacement {
			return savedOfPlacement{p.Spec.Recovery, p.Spec.Claim, backendNames(p), len(p.Status.InSync) > 0}
		}))).
		Watches(&corev1.PersistentVolume{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, pv client.Object) []reconcile.Request {
			return nodeRequests(handleOf(pv.(*corev1.PersistentVolume)))
		})).
		Watches(&corev1.PersistentVolumeClaim{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, claim client.Object) []reconcile.Request {
			return r.placementsIn(ctx, placementsByClaim, client.ObjectKeyFromObject(claim).String())
		})).
		Watches(&api.StorageBackend{}, handler.EnqueueRequestsFromMapFunc(func(ctx context.Context, b client.Object) []reconcile.Request {
			return r.placementsIn(ctx, placementsByBackend, b.GetName())
		}), builder.WithPredicates(changes(saveBackend))).
		WatchesRawSource(r.snapshots)
	return r.perVolume(b, 2, r)
}

// savedOfPlacement is all of a placement that bears on what is saved in it.
type savedOfPlacement struct {
	Recovery *api.Recovery
	Claim    *api.ClaimReference
	Backends []string
	Formed   bool
}

// changes passes over the updates that leave a part of an object as it is.
func changes[T client.Object, Part any](part func(T) Part) predicate.Predicate {
	return predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool {
		return e.ObjectOld.GetUID() != e.ObjectNew.GetUID() || !equality.Semantic.DeepEqual(part(e.ObjectOld.(T)), part(e.ObjectNew.(T)))
	}}
}

func (r *recoveryReconciler) Reconcile(ctx context.Context, req reconcile.Request) (reconcile.Result, error) {
	p, err := kube.Find[api.VolumePlacement](ctx, r, req.NamespacedName)
	if err != nil || p == nil || len(p.Status.InSync) == 0 || p.Spec.Erase {
		return kube.Outcome(0, err)
	}
	saved, save := &api.Recovery{}, r.saveVolume
	if p.Spec.Recovery != nil {
		saved = p.Spec.Recovery.DeepCopy()
	}
	if p.Spec.Snapshot != nil {
		save = r.saveSnapshot
	}
	if err := save(ctx, p, saved); err != nil || saved.Volume == nil && saved.Snapshot == nil && !saved.Released {
		return kube.Outcome(0, err)
	}
	if err := r.saveBackends(ctx, p, saved); err != nil || equality.Semantic.DeepEqual(saved, p.Spec.Recovery) {
		return kube.Outcome(0, err)
	}
	p.Spec.Recovery = saved
	return kube.Outcome(0, r.Update(ctx, p))
}

// saveVolume reads live, since the cache keeps only a part of these objects.
func (r *recoveryReconciler) saveVolume(ctx context.Context, p *api.VolumePlacement, saved *api.Recovery) error {
	var volumes corev1.PersistentVolumeList
	if err := r.List(ctx, &volumes, client.MatchingFields{volumesByHandle: p.Name}); err != nil {
		return err
	}
	if len(volumes.Items) == 0 {
		// A restored placement's objects may be yet to come.
		if p.Restored() || p.Spec.Claim == nil || saved.Volume == nil && !mayBeUsed(p) {
			return nil
		}
		exists, err := claimExists(ctx, r.Live, p)
		saved.Released = !exists
		return err
	}
	// Of several that were made by hand, one that has its claim counts.
	slices.SortFunc(volumes.Items, func(a, b corev1.PersistentVolume) int { return strings.Compare(a.Name, b.Name) })
	for _, cached := range volumes.Items {
		pv, err := kube.Find[corev1.PersistentVolume](ctx, r.Live, kube.Named(cached.Name))
		if err != nil || pv == nil || handleOf(pv) != p.Name {
			return err
		}
		saved.Volume = &api.SavedPersistentVolume{
			SavedMeta: saveMeta(pv), AccessModes: pv.Spec.AccessModes, Class: pv.Spec.StorageClassName, AttributesClass: pv.Spec.VolumeAttributesClassName,
			MountOptions: pv.Spec.MountOptions, ReclaimPolicy: pv.Spec.PersistentVolumeReclaimPolicy, FSType: pv.Spec.CSI.FSType, ReadOnly: pv.Spec.CSI.ReadOnly,
		}
		if err := r.saveClaim(ctx, pv.Spec.ClaimRef, saved); err != nil || !saved.Released {
			return err
		}
	}
	return nil
}

func (r *recoveryReconciler) saveClaim(ctx context.Context, ref *corev1.ObjectReference, saved *api.Recovery) error {
	if ref == nil {
		saved.Released = true
		return nil
	}
	if ref.UID == "" {
		// It is kept for a claim that is yet to be bound.
		return nil
	}
	key := client.ObjectKey{Namespace: ref.Namespace, Name: ref.Name}
	claim, err := kube.Find[corev1.PersistentVolumeClaim](ctx, r.Live, key)
	if err != nil {
		return err
	}
	if saved.Released = claim == nil || claim.UID != ref.UID || kube.Deleting(claim); saved.Released {
		return nil
	}
	saved.Claim = &api.SavedClaim{SavedMeta: saveMeta(claim), Spec: claim.Spec}
	saved.Claim.Spec.VolumeName = ""
	owner := metav1.GetControllerOf(claim)
	v, err := kube.Find[api.QoSVolume](ctx, r, key)
	if v != nil && api.OriginOf(claim) == api.OriginQoSVolume {
		owner = metav1.GetControllerOf(v)
	}
	if owner != nil && (owner.Kind == "Pod" && owner.APIVersion == "v1" || owner.Kind == "Workflow" && owner.APIVersion == api.GroupVersion.String()) {
		saved.Claim.Temporary = owner.Kind
	}
	return err
}

// saveBackends keeps what it has of a backend that has gone while its replica is still listed.
func (r *recoveryReconciler) saveBackends(ctx context.Context, p *api.VolumePlacement, saved *api.Recovery) error {
	replicas, err := r.observe(ctx, p)
	was := saved.Backends
	saved.Backends = nil
	for _, each := range replicas {
		if each.backend != nil {
			saved.Backends = append(saved.Backends, saveBackend(each.backend))
		} else if i := slices.IndexFunc(was, func(b api.SavedBackend) bool { return b.Name == each.Backend }); i >= 0 {
			saved.Backends = append(saved.Backends, was[i])
		}
	}
	return err
}

func saveBackend(b *api.StorageBackend) api.SavedBackend {
	saved := api.SavedBackend{SavedMeta: saveMeta(b), Spec: *b.Spec.DeepCopy(), ID: b.Status.ID}
	saved.Annotations, saved.Spec.Drain = nil, false
	delete(saved.Labels, api.ControlPlaneLabel)
	return saved
}

func saveMeta(object metav1.Object) api.SavedMeta {
	annotations, size := maps.Clone(object.GetAnnotations()), 0
	maps.DeleteFunc(annotations, func(key, _ string) bool { return slices.Contains(unsaved, key) })
	for _, key := range slices.Sorted(maps.Keys(annotations)) {
		if length := len(key) + len(annotations[key]); ownKey(key) {
			continue
		} else if size+length > mostSavedAnnotations {
			delete(annotations, key)
		} else {
			size += length
		}
	}
	return api.SavedMeta{Namespace: object.GetNamespace(), Name: object.GetName(), UID: object.GetUID(), Labels: maps.Clone(object.GetLabels()), Annotations: annotations}
}
