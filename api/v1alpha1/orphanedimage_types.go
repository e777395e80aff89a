package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	// OrphanNodeField selects OrphanedImages by node in a list or a watch.
	OrphanNodeField = "status.node"
	// ScannedAnnotation says that OrphanedImages list all that some backends hold. On an
	// agent's Lease it names them, with commas between. On an S3 backend it is that object's UID.
	ScannedAnnotation = "storage.sluice.dev/scanned"
	// UnscannedAnnotation on an agent's Lease is the default backend's folder, while
	// that holds replicas and is no open backend's.
	UnscannedAnnotation = "storage.sluice.dev/unscanned"
)

// OrphanedImage reports an image, on a disk or in a bucket, that no VolumePlacement
// accounts for. Sluice makes and deletes these objects, and `sluice recover` acts
// on them. Deleting one erases nothing, and it comes back.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,shortName=orphan,categories=sluice
// +kubebuilder:selectablefield:JSONPath=`.status.node`
// +kubebuilder:printcolumn:name=Backend,type=string,JSONPath=`.status.backend`
// +kubebuilder:printcolumn:name=Namespace,type=string,JSONPath=`.status.description.spec.claim.namespace`
// +kubebuilder:printcolumn:name=Claim,type=string,JSONPath=`.status.description.spec.claim.name`
// +kubebuilder:printcolumn:name=Size,type=string,JSONPath=`.status.size`
// +kubebuilder:printcolumn:name=Epoch,type=integer,JSONPath=`.status.memory.epoch`
// +kubebuilder:printcolumn:name=Set-Aside,type=string,JSONPath=`.status.setAside`
// +kubebuilder:printcolumn:name=Path,type=string,JSONPath=`.status.path`,priority=1
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type OrphanedImage struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec is written by `sluice recover`.
	// +optional
	Spec OrphanedImageSpec `json:"spec,omitzero"`
	// Status is what was found.
	// +optional
	Status OrphanedImageStatus `json:"status,omitzero"`
}

// OrphanedImageSpec is what a person has asked for.
type OrphanedImageSpec struct {
	// Request is taken away once it has been refused or has lapsed.
	Request *ImageRequest `json:"request,omitempty"`
}

// ImageRequest holds for one version of an image and for a short time, so that one
// which comes back from a backup does no harm.
type ImageRequest struct {
	// Action is Erase, or SetAside to keep it where no engine uses or overwrites it.
	Action ImageAction `json:"action"`
	// Version is the status.version that was meant.
	// +kubebuilder:validation:MinLength=1
	Version string `json:"version"`
	// Until is when it lapses.
	Until metav1.Time `json:"until"`
}

// ImageAction is what is to be done with an image.
// +kubebuilder:validation:Enum=Erase;SetAside
type ImageAction string

const (
	// ImageErase removes it for good.
	ImageErase ImageAction = "Erase"
	// ImageSetAside keeps it on its disk, where no engine will use or overwrite it.
	ImageSetAside ImageAction = "SetAside"
)

// OrphanedImageStatus is written by the node's agent, or for a bucket by the controller.
type OrphanedImageStatus struct {
	// Volume is the name that its VolumePlacement had.
	Volume string `json:"volume"`
	// Backend is the name of a StorageBackend, which the cluster may not have.
	Backend string `json:"backend"`
	// Node is the backend's node. An S3 backend has none.
	Node string `json:"node,omitempty"`
	// BackendPath is a disk backend's folder.
	BackendPath string `json:"backendPath,omitempty"`
	// Bucket is where an S3 backend keeps its objects.
	Bucket *Bucket `json:"bucket,omitempty"`
	// Path is the image's folder, on its node or in its bucket.
	Path string `json:"path"`
	// SetAside is the name under which it was set aside: the time, and -fork if it holds another history.
	SetAside string `json:"setAside,omitempty"`
	// Version differs once the image has changed.
	Version string `json:"version"`
	// Fault says why it cannot be used.
	Fault string `json:"fault,omitempty"`
	// Size is the volume's.
	// +optional
	Size resource.Quantity `json:"size,omitzero"`
	// StoredBytes is the space that it takes on a disk.
	StoredBytes int64 `json:"storedBytes,omitempty"`
	// Memory is what it remembers of its volume's history.
	// +optional
	Memory ReplicaMemory `json:"memory,omitzero"`
	// Digest is the same for two images only if they hold the same bytes. One that was left in mid-write has none.
	Digest string `json:"digest,omitempty"`
	// Blank is set if it holds only zeros.
	Blank bool `json:"blank,omitempty"`
	// FSType is the filesystem that it starts with, if any.
	FSType FSType `json:"fsType,omitempty"`
	// Description is the one that is kept beside it.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:Type=object
	// +kubebuilder:pruning:PreserveUnknownFields
	Description *Description `json:"description,omitempty"`
	// Described is when that was written.
	Described *metav1.MicroTime `json:"described,omitempty"`
	// Refusal says why the last request was not carried out.
	Refusal string `json:"refusal,omitempty"`
}

// ReplicaMemory is a replica's own copy of the fields of these names in its placement's status.
type ReplicaMemory struct {
	// ID is the replica's.
	ID string `json:"id,omitempty"`
	// Epoch is the highest that it has taken.
	Epoch int64 `json:"epoch,omitempty"`
	// Attach is the owner of that epoch.
	Attach string `json:"attach,omitempty"`
	// WriteEpoch is that of the last attach for writing.
	WriteEpoch int64 `json:"writeEpoch,omitempty"`
	// InSync is empty if no engine has told it of a set.
	// +listType=atomic
	InSync []Member `json:"inSync,omitempty"`
	// Joining are the replicas that were catching up.
	// +listType=atomic
	Joining []Member `json:"joining,omitempty"`
	// Lineage has the attaches that led to that set.
	// +listType=atomic
	Lineage []SetChange `json:"lineage,omitempty"`
	// Used is set once the volume may hold a user's data.
	Used bool `json:"used,omitempty"`
}

// OrphanedImageList is a list of OrphanedImages.
// +kubebuilder:object:root=true
type OrphanedImageList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []OrphanedImage `json:"items"`
}
