package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
)

// These types are stored on disks and in buckets, and outlive any cluster. A field
// may be added, but none may be renamed or given another meaning.

// Description is what is kept beside each replica, for `sluice recover`.
type Description struct {
	// Volume is the name of the VolumePlacement.
	Volume string `json:"volume"`
	// Spec is the placement's, without what is under way.
	Spec VolumePlacementSpec `json:"spec"`
	// InSync and Contents are the placement's. They may lag, so a replica's own memory goes before them.
	InSync   []Member `json:"inSync"`
	Contents Contents `json:"contents"`
}

// Recovery is a copy of the objects around a placement, which the agents cannot read.
// What is copied stays when its object goes.
type Recovery struct {
	Volume   *SavedPersistentVolume `json:"volume,omitempty"`
	Claim    *SavedClaim            `json:"claim,omitempty"`
	Snapshot *SavedSnapshot         `json:"snapshot,omitempty"`
	// Released is set once the claim or the VolumeSnapshot has been deleted. Its name may since have gone to another.
	Released bool `json:"released,omitempty"`
	// Backends are those of the replicas.
	Backends []SavedBackend `json:"backends,omitempty"`
}

// SavedMeta is what a user may have put in an object's metadata.
type SavedMeta struct {
	Namespace   string            `json:"namespace,omitempty"`
	Name        string            `json:"name"`
	UID         types.UID         `json:"uid,omitempty"`
	Labels      map[string]string `json:"labels,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`
}

// SavedPersistentVolume is a PersistentVolume.
type SavedPersistentVolume struct {
	SavedMeta       `json:",inline"`
	AccessModes     []corev1.PersistentVolumeAccessMode  `json:"accessModes"`
	Class           string                               `json:"class,omitempty"`
	AttributesClass *string                              `json:"attributesClass,omitempty"`
	MountOptions    []string                             `json:"mountOptions,omitempty"`
	ReclaimPolicy   corev1.PersistentVolumeReclaimPolicy `json:"reclaimPolicy"`
	FSType          string                               `json:"fsType,omitempty"`
	ReadOnly        bool                                 `json:"readOnly,omitempty"`
}

// SavedClaim is a PersistentVolumeClaim, whose annotations carry its QoSVolume.
type SavedClaim struct {
	SavedMeta `json:",inline"`
	Spec      corev1.PersistentVolumeClaimSpec `json:"spec"`
	// Temporary is the kind of the Pod or the Workflow with which it was to be deleted.
	Temporary string `json:"temporary,omitempty"`
}

// SavedSnapshot is a VolumeSnapshot and its VolumeSnapshotContent.
type SavedSnapshot struct {
	SavedMeta `json:",inline"`
	Content   SavedMeta `json:"content"`
	Class     string    `json:"class,omitempty"`
	// DeletionPolicy takes the values that a reclaim policy does.
	DeletionPolicy corev1.PersistentVolumeReclaimPolicy `json:"deletionPolicy"`
}

// SavedBackend is a StorageBackend.
type SavedBackend struct {
	SavedMeta `json:",inline"`
	Spec      StorageBackendSpec `json:"spec"`
	// ID is that of a disk backend's folder.
	ID string `json:"id,omitempty"`
}
