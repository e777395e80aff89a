package recovery

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/kube"
)

// goneUID stands for a deleted object whose UID is not known, so that nothing binds in its place.
const goneUID = "deleted"

// renamed is what is to be saved in a recovered placement, so that a run that is cut short can be finished from it.
func (v *volume) renamed() *api.Recovery {
	saved, name := v.saved(), v.name()
	saved.Released = v.released()
	if v.isSnapshot() {
		saved.Snapshot = cmp.Or(saved.Snapshot, &api.SavedSnapshot{DeletionPolicy: corev1.PersistentVolumeReclaimRetain})
		saved.Snapshot.Namespace, saved.Snapshot.Name = name.Namespace, name.Name
		return &saved
	}
	if saved.Claim != nil {
		claim := metaOf(saved.Claim.SavedMeta)
		origin := api.OriginOf(&claim)
		if claim.Name = name.Name; origin != "" {
			api.SetOrigin(&claim, origin)
		}
		saved.Claim.Namespace, saved.Claim.Name, saved.Claim.Annotations, saved.Claim.Temporary = name.Namespace, name.Name, claim.Annotations, ""
	}
	return &saved
}

func metaOf(saved api.SavedMeta) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: saved.Namespace, Name: saved.Name, Labels: maps.Clone(saved.Labels), Annotations: maps.Clone(saved.Annotations)}
}

// claimSide is a volume's PersistentVolume and its claim.
type claimSide struct {
	*run
	*volume
	spec api.VolumePlacementSpec
}

// persistentVolume is the cluster's, or the one that is to be made. That is kept for one claim from the start.
func (c claimSide) persistentVolume() *corev1.PersistentVolume {
	if pv := c.volumes[c.id]; pv != nil {
		return pv
	}
	saved, name := c.renamed().Volume, c.name()
	if saved == nil {
		saved = &api.SavedPersistentVolume{
			SavedMeta:   api.SavedMeta{Name: c.id, Annotations: map[string]string{"pv.kubernetes.io/provisioned-by": api.DriverName}},
			AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}, Class: "sluice", ReclaimPolicy: corev1.PersistentVolumeReclaimRetain,
		}
		if c.spec.ReadOnlyMany {
			saved.AccessModes[0] = corev1.ReadOnlyMany
		}
	}
	pv := &corev1.PersistentVolume{ObjectMeta: metaOf(saved.SavedMeta), Spec: corev1.PersistentVolumeSpec{
		Capacity: corev1.ResourceList{corev1.ResourceStorage: c.spec.Size}, AccessModes: saved.AccessModes, VolumeMode: &c.spec.VolumeMode,
		StorageClassName: saved.Class, VolumeAttributesClassName: saved.AttributesClass, MountOptions: saved.MountOptions,
		PersistentVolumeReclaimPolicy: saved.ReclaimPolicy,
		PersistentVolumeSource: corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{
			Driver: api.DriverName, VolumeHandle: c.id, ReadOnly: saved.ReadOnly, FSType: saved.FSType,
		}},
		ClaimRef: &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: name.Namespace, Name: name.Name},
	}}
	if c.released() {
		pv.Spec.ClaimRef.UID, pv.Spec.PersistentVolumeReclaimPolicy = goneUID, corev1.PersistentVolumeReclaimRetain
	}
	return pv
}

func (c claimSide) standing(ctx context.Context) (standing, error) {
	pv, name := c.persistentVolume(), c.name()
	s := standing{holder: pv.UID != "", released: c.released()}
	if ref := pv.Spec.ClaimRef; s.holder && (ref == nil || ref.UID != "") {
		key := name
		if ref != nil {
			key = types.NamespacedName{Namespace: ref.Namespace, Name: ref.Name}
		}
		claim, err := c.claim(ctx, key)
		if bound := claim != nil && ref != nil && claim.UID == ref.UID; bound && key != name {
			return s, refusal("it has the claim %v, which cannot be renamed", key)
		} else if err != nil || bound {
			s.named = true
			return s, err
		}
		s.released = c.options().Name == nil
	}
	if s.released {
		return s, nil
	}
	claim, err := c.claim(ctx, name)
	if s.named = claim != nil && claim.Spec.VolumeName == pv.Name; claim == nil || s.named {
		return s, err
	}
	other := c.placementBoundTo(claim)
	switch {
	case claim.Spec.VolumeName == "":
		s.taken, s.empty = "waits for a new volume", true
		s.mayBind = claim.Spec.Resources.Requests.Storage().Cmp(*pv.Spec.Capacity.Storage()) <= 0 && ptr.Equal(claim.Spec.VolumeMode, pv.Spec.VolumeMode) &&
			!slices.ContainsFunc(claim.Spec.AccessModes, func(mode corev1.PersistentVolumeAccessMode) bool { return !slices.Contains(pv.Spec.AccessModes, mode) })
	case other != nil && other.Status.Contents == api.ContentsBlank:
		s.taken, s.empty = "has a new volume that was never used", true
	default:
		s.taken = "has another volume, which may hold data"
	}
	return s, nil
}

func (c claimSide) claim(ctx context.Context, key types.NamespacedName) (*corev1.PersistentVolumeClaim, error) {
	if key.Name == "" {
		return nil, nil
	}
	return kube.Find[corev1.PersistentVolumeClaim](ctx, c.Cluster, key)
}

func (c claimSide) placementBoundTo(claim *corev1.PersistentVolumeClaim) *api.VolumePlacement {
	for handle, pv := range c.volumes {
		if pv.Name == claim.Spec.VolumeName {
			return c.placements[handle]
		}
	}
	return nil
}

// reserve makes the PersistentVolume. From then on Kubernetes binds a claim of its name to it, and provisions nothing.
func (c claimSide) reserve(ctx context.Context) error {
	before, name := c.persistentVolume(), c.name()
	pv := before.DeepCopy()
	if pv.UID == "" {
		// A claim that has lost its volume takes it back only if that knows its UID.
		claim, err := c.claim(ctx, name)
		if err != nil {
			return err
		} else if claim != nil && claim.Spec.VolumeName == pv.Name {
			pv.Spec.ClaimRef.UID = claim.UID
		}
		if other, err := kube.Find[corev1.PersistentVolume](ctx, c.Cluster, types.NamespacedName{Name: pv.Name}); err != nil {
			return err
		} else if other != nil && (other.Spec.CSI == nil || other.Spec.CSI.VolumeHandle != c.id) {
			return refusal("another PersistentVolume is named %s", pv.Name)
		}
		return c.Writer.Create(ctx, pv)
	}
	if ref := pv.Spec.ClaimRef; c.options().Name == nil || ref != nil && ref.UID == "" && ref.Namespace == name.Namespace && ref.Name == name.Name {
		return nil
	}
	pv.Spec.ClaimRef = &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: name.Namespace, Name: name.Name}
	return c.Writer.Patch(ctx, pv, client.MergeFromWithOptions(before, client.MergeFromWithOptimisticLock{}))
}

// bind makes the claim. Sluice makes its QoSVolume from its annotations.
func (c claimSide) bind(ctx context.Context) error {
	pv, name := c.persistentVolume(), c.name()
	claim := &corev1.PersistentVolumeClaim{}
	if saved := c.renamed().Claim; saved != nil {
		claim.ObjectMeta, claim.Spec = metaOf(saved.SavedMeta), saved.Spec
	} else {
		claim.Spec = corev1.PersistentVolumeClaimSpec{
			AccessModes: pv.Spec.AccessModes, VolumeMode: pv.Spec.VolumeMode,
			StorageClassName: &pv.Spec.StorageClassName, VolumeAttributesClassName: pv.Spec.VolumeAttributesClassName,
		}
	}
	claim.Namespace, claim.Name, claim.Spec.VolumeName = name.Namespace, name.Name, pv.Name
	// A claim that asks for more than its volume has, or for a class that it had yet to get, would never be bound.
	if asked := claim.Spec.Resources.Requests.Storage(); asked.IsZero() || asked.Cmp(*pv.Spec.Capacity.Storage()) > 0 {
		claim.Spec.Resources.Requests = corev1.ResourceList{corev1.ResourceStorage: *pv.Spec.Capacity.Storage()}
	}
	claim.Spec.StorageClassName, claim.Spec.VolumeAttributesClassName = &pv.Spec.StorageClassName, pv.Spec.VolumeAttributesClassName
	if name := pv.Spec.StorageClassName; name != "" {
		if class, err := kube.Find[storagev1.StorageClass](ctx, c.Cluster, types.NamespacedName{Name: name}); class == nil && err == nil {
			c.note("there is no StorageClass %s; its volumes work, but cannot grow until it is made again", name)
		}
	}
	return c.Writer.Create(ctx, claim)
}

func (c claimSide) unready(ctx context.Context) (string, error) {
	name := c.name()
	claim, err := c.claim(ctx, name)
	if claim == nil || claim.Status.Phase != corev1.ClaimBound {
		return fmt.Sprintf("the claim %v is not bound; its events say why", name), err
	}
	v, err := kube.Find[api.QoSVolume](ctx, c.Cluster, name)
	if v == nil || v.Status.Placement != c.id {
		return fmt.Sprintf("the QoSVolume %v has yet to be paired with its claim", name), err
	}
	return "", nil
}
