package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// VolumePlacement records where a volume's data is and who may write it. It is
// to a QoSVolume what a PersistentVolume is to a claim, and is written by
// Sluice alone. Its name is the CSI volume ID.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,shortName=vp,categories=sluice
// +kubebuilder:subresource:status
// +kubebuilder:selectablefield:JSONPath=`.spec.claim.namespace`
// +kubebuilder:printcolumn:name=Namespace,type=string,JSONPath=`.spec.claim.namespace`
// +kubebuilder:printcolumn:name=Claim,type=string,JSONPath=`.spec.claim.name`
// +kubebuilder:printcolumn:name=Size,type=string,JSONPath=`.spec.size`
// +kubebuilder:printcolumn:name=Ready,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name=Replicated,type=string,JSONPath=`.status.conditions[?(@.type=="Replicated")].status`
// +kubebuilder:printcolumn:name=Holder,type=string,JSONPath=`.status.holder.node`
// +kubebuilder:printcolumn:name=Epoch,type=integer,JSONPath=`.status.epoch`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="self.?status.?epoch.orValue(0) >= oldSelf.?status.?epoch.orValue(0)",message="the epoch never falls",fieldPath=".status.epoch"
// +kubebuilder:validation:XValidation:rule="size(self.?status.?inSync.orValue([])) > 0 || size(oldSelf.?status.?inSync.orValue([])) == 0",message="the in-sync set never becomes empty",fieldPath=".status.inSync"
// +kubebuilder:validation:XValidation:rule="self.?status.?contents.orValue('Blank') == 'InUse' || oldSelf.?status.?contents.orValue('Blank') != 'InUse'",message="a volume that has been used stays InUse, so that it is never formatted again",fieldPath=".status.contents"
// +kubebuilder:validation:XValidation:rule="has(self.spec.snapshot) == has(oldSelf.spec.snapshot)",message="a volume cannot become a snapshot, nor a snapshot a volume",fieldPath=".spec.snapshot"
// +kubebuilder:validation:XValidation:rule="has(self.spec.source) == has(oldSelf.spec.source) && (!has(self.spec.source) || self.spec.source.volume == oldSelf.spec.source.volume)",message="the source cannot be changed",fieldPath=".spec.source"
// +kubebuilder:validation:XValidation:rule="!oldSelf.spec.?source.?cut.hasValue() || self.spec.?source.?cut.hasValue() && self.spec.source.cut.id == oldSelf.spec.source.cut.id",message="a copy keeps its cut, so that it is of one moment",fieldPath=".spec.source.cut"
// +kubebuilder:validation:XValidation:rule="!has(self.spec.source) || oldSelf.?status.?contents.hasValue() || self.?status.?contents.orValue('Filling') != 'Blank'",message="a copy starts as Filling, so that it is never formatted in place of being filled",fieldPath=".status.contents"
// +kubebuilder:validation:XValidation:rule="self.spec.?readOnlyMany.orValue(false) == oldSelf.spec.?readOnlyMany.orValue(false)",message="the access mode cannot be changed",fieldPath=".spec.readOnlyMany"
// +kubebuilder:validation:XValidation:rule="self.?status.?writeEpoch.orValue(0) == oldSelf.?status.?writeEpoch.orValue(0) || self.?status.?writeEpoch.orValue(0) == self.?status.?epoch.orValue(0) || oldSelf.?status.?epoch.orValue(0) == 0",message="the write epoch only ever rises to the epoch",fieldPath=".status.writeEpoch"
// +kubebuilder:validation:XValidation:rule="self.?status.?sealedEpoch.orValue(0) == oldSelf.?status.?sealedEpoch.orValue(0) || self.?status.?sealedEpoch.orValue(0) == self.?status.?writeEpoch.orValue(0) || oldSelf.?status.?epoch.orValue(0) == 0",message="the sealed epoch only ever rises to the write epoch",fieldPath=".status.sealedEpoch"
// +kubebuilder:validation:XValidation:rule="self.?status.?sealedEpoch.orValue(0) <= self.?status.?writeEpoch.orValue(0) && self.?status.?writeEpoch.orValue(0) <= self.?status.?epoch.orValue(0)",message="the sealed epoch is never above the write epoch, nor that above the epoch",fieldPath=".status.writeEpoch"
type VolumePlacement struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec is the controller's decision.
	Spec VolumePlacementSpec `json:"spec"`
	// Status is the record of who has the data.
	// +optional
	Status VolumePlacementStatus `json:"status,omitzero"`
}

// BelieveAnnotation on a VolumePlacement is a person's word that a node which it does not
// list has a later image of the volume. That image then brings the record forward.
const BelieveAnnotation = "storage.sluice.dev/believe"

// VolumePlacementSpec is the controller's decision for one volume.
type VolumePlacementSpec struct {
	// Size is the size of the block device, a whole number of MiB. It rises only
	// once the backends have the room booked.
	// +kubebuilder:validation:XValidation:rule="!quantity(string(self)).isLessThan(quantity(string(oldSelf)))",message="a volume cannot shrink"
	Size resource.Quantity `json:"size"`
	// RequestedSize is the size to which the volume is asked to grow, while the call that asks waits for its answer.
	RequestedSize *resource.Quantity `json:"requestedSize,omitempty"`
	// Source is set for a volume that starts as a copy of another.
	Source *Source `json:"source,omitempty"`
	// Snapshot is set for a volume that is a snapshot.
	Snapshot *Snapshot `json:"snapshot,omitempty"`
	// Cuts are the copies of this volume that are not yet whole.
	// +listType=map
	// +listMapKey=uid
	// +kubebuilder:validation:MaxItems=8
	Cuts []CutRequest `json:"cuts,omitempty"`
	// PreferredNode gets a replica at admission, if the contract is kept as well with it.
	PreferredNode string `json:"preferredNode,omitempty"`
	// VolumeMode is Filesystem, or Block for a raw device.
	// +kubebuilder:default=Filesystem
	// +kubebuilder:validation:Enum=Filesystem;Block
	// +optional
	VolumeMode corev1.PersistentVolumeMode `json:"volumeMode,omitempty"`
	// FSType is the filesystem to make and to mount. A Block volume has none.
	FSType FSType `json:"fsType,omitempty"`
	// ReadOnlyMany is set for a volume that either one node writes or many read.
	// Its floors are reserved for each attach, as Grants says.
	ReadOnlyMany bool `json:"readOnlyMany,omitempty"`
	// Claim is the PersistentVolumeClaim for which the volume was made.
	Claim *ClaimReference `json:"claim,omitempty"`
	// Recovery is a copy of the claim, the PersistentVolume or the snapshot, and of the
	// backends. It is kept beside each replica, for `sluice recover`.
	// +kubebuilder:validation:Schemaless
	// +kubebuilder:validation:Type=object
	// +kubebuilder:pruning:PreserveUnknownFields
	Recovery *Recovery `json:"recovery,omitempty"`
	// Contract is the contract in force, or before admission the one asked for.
	Contract Contract `json:"contract"`
	// Requested is the QoSVolume's contract, while that is not the one in force.
	// It stands until it is admitted or edited again.
	Requested *Contract `json:"requested,omitempty"`
	// RequestedByClass is the contract that a VolumeAttributesClass asks for, while
	// the call that asks waits for its answer. It goes before Requested.
	RequestedByClass *Contract `json:"requestedByClass,omitempty"`
	// LastEdit is the latest version of the QoSVolume that has been taken in.
	LastEdit *Edit `json:"lastEdit,omitempty"`
	// Replicas are the backends that are to hold the data. It is empty until
	// the volume is admitted.
	// +listType=map
	// +listMapKey=backend
	// +kubebuilder:validation:MaxItems=16
	Replicas []ReplicaLocation `json:"replicas,omitempty"`
	// PlacedFor is the UID that this object had when it was admitted. One with
	// another UID has been restored from a copy, and its images are not new.
	PlacedFor types.UID `json:"placedFor,omitempty"`
	// Erase lets the images of a deleted placement be removed. It is set once its
	// claim or snapshot has been deleted under the policy Delete, or someone has deleted
	// this very object and nothing names it. Deleting a CRD never sets it.
	Erase bool `json:"erase,omitempty"`
	// Copies is the number of replicas to keep in sync, where the contract calls
	// for more than its replicas.min.
	Copies int32 `json:"copies,omitempty"`
	// Grants answers status.requests.
	// +listType=map
	// +listMapKey=node
	// +kubebuilder:validation:MaxItems=256
	Grants []Grant `json:"grants,omitempty"`
	// HoldSeconds is how long a reader usually keeps the volume. Bids weigh it.
	HoldSeconds int64 `json:"holdSeconds,omitempty"`
	// Move is the copy that is under way, for a drain or to shed load.
	Move *Move `json:"move,omitempty"`
	// History is what is remembered of earlier moves.
	// +optional
	History History `json:"history,omitzero"`
	// AbandonedAttempts counts the times that reservations were taken and not
	// used. Raising it ends the generation to which they belong, so that they can
	// be given back safely.
	AbandonedAttempts int64 `json:"abandonedAttempts,omitempty"`
}

// Edit names one version of a QoSVolume's spec.
// +kubebuilder:object:generate=false
type Edit struct {
	UID        types.UID `json:"uid"`
	Generation int64     `json:"generation"`
}

// Floor is the part of a volume's floors that falls on one replica.
// +kubebuilder:object:generate=false
type Floor struct {
	BytesPerSecond int64 `json:"bytesPerSecond,omitempty"`
	IOPS           int64 `json:"iops,omitempty"`
}

// ClaimReference names a PersistentVolumeClaim.
// +kubebuilder:object:generate=false
type ClaimReference struct {
	Namespace string    `json:"namespace"`
	Name      string    `json:"name"`
	UID       types.UID `json:"uid,omitempty"`
}

// ReplicaLocation says where one replica is kept.
type ReplicaLocation struct {
	// Backend is the name of a StorageBackend.
	Backend string `json:"backend"`
	// Node is the backend's node. An S3 backend has none.
	Node string `json:"node,omitempty"`
	// S3 is set for a replica in a bucket. The controller makes and removes its image.
	S3 *BucketReplica `json:"s3,omitempty"`
	// Cost is the backend's prices.
	// +optional
	Cost Prices `json:"cost,omitzero"`
	// Latency is the backend's table, if the volume has a latency target.
	// +kubebuilder:validation:MaxItems=16
	// +listType=atomic
	Latency []Latency `json:"latency,omitempty"`
	// Address is the host and port at which that node's agent serves replicas.
	Address string `json:"address,omitempty"`
	// Floor is what is reserved for the replica on its backend.
	// +optional
	Floor Floor `json:"floor,omitzero"`
	// Extra marks a replica beyond those that keep the contract: a move's copy, or
	// one that was added for readers. Engines treat it like any other.
	Extra bool `json:"extra,omitempty"`
	// Forsaken marks an extra replica that was given up while its disk was away. It has no
	// reservation, and is listed only until its agent has removed the image.
	Forsaken bool `json:"forsaken,omitempty"`
	// Superseded marks a sound replica that a better set leaves out. It serves as
	// before, and is retired once that set is in sync.
	Superseded bool `json:"superseded,omitempty"`
	// Retiring asks the epoch's holder to take the replica out of the in-sync
	// set and to stop using it. Its image is removed once it is out.
	Retiring bool `json:"retiring,omitempty"`
}

// VolumePlacementStatus says who has a volume's data. Every change to it is a
// compare-and-swap. The replicas remember it too, and bring it forward if it is
// restored from a backup.
type VolumePlacementStatus struct {
	// Epoch rises at each attach. Replicas refuse lower epochs.
	Epoch int64 `json:"epoch,omitempty"`
	// Attach is a random ID of the attach that owns the epoch. After a restore, two may be given one number.
	// +kubebuilder:validation:MaxLength=32
	Attach string `json:"attach,omitempty"`
	// WriteEpoch is the epoch of a ReadOnlyMany volume's last attach for writing.
	WriteEpoch int64 `json:"writeEpoch,omitempty"`
	// SealedEpoch is set to WriteEpoch once that writer has unmounted cleanly and
	// all members are flushed and equal. Readers attach only while the two are equal.
	SealedEpoch int64 `json:"sealedEpoch,omitempty"`
	// Requests are the nodes that have a ReadOnlyMany volume, or wait for it.
	// +listType=map
	// +listMapKey=node
	// +kubebuilder:validation:MaxItems=256
	Requests []Request `json:"requests,omitempty"`
	// Holder is the node that holds the epoch. It is absent while the volume is detached.
	Holder *Holder `json:"holder,omitempty"`
	// PodNodes is the controller's note of the nodes that have a pod which uses the volume's claim.
	// Beside those with a replica, only they may attach it.
	// +listType=set
	PodNodes []string `json:"podNodes,omitempty"`
	// SilentNodes is the controller's note of the nodes whose pods have the volume, and
	// whose agents it does not hear from. Their I/O hangs.
	// +listType=set
	SilentNodes []string `json:"silentNodes,omitempty"`
	// InSync is the set of replicas that hold every flushed write. The controller
	// sets it once, at epoch 0. After that only the epoch's holder changes it, or a
	// replica that remembers a later one.
	// +listType=map
	// +listMapKey=backend
	InSync []Member `json:"inSync,omitempty"`
	// Revision counts the holder's proposals for InSync, so that a delayed one
	// cannot undo a later one. It starts again from zero in each epoch.
	Revision int64 `json:"revision,omitempty"`
	// Lineage has the latest attaches that changed InSync, oldest first.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=32
	Lineage []SetChange `json:"lineage,omitempty"`
	// InDoubt is set from when this record is found to have gone back in time until
	// an engine has heard from every member. Meanwhile none is given up, since one
	// that is away may have the newest data.
	InDoubt bool `json:"inDoubt,omitempty"`
	// Joining names the backends whose replicas a member remembers as catching up, while the
	// record is in doubt. One may have joined just before the member failed, so it is asked too.
	// +listType=set
	Joining []string `json:"joining,omitempty"`
	// Restores is how many restores of etcd this record has been checked after, or was made after.
	Restores int32 `json:"restores,omitempty"`
	// StoredSize is the size of a replica that was found larger than spec.size, which then follows it.
	StoredSize *resource.Quantity `json:"storedSize,omitempty"`
	// Contents says whether the volume may be formatted.
	Contents Contents `json:"contents,omitempty"`
	// Cuts answers spec.cuts. Only the epoch's holder adds one.
	// +listType=map
	// +listMapKey=uid
	// +kubebuilder:validation:MaxItems=8
	Cuts []Cut `json:"cuts,omitempty"`
	// Fill is set while the contents are Filling.
	Fill *Fill `json:"fill,omitempty"`
	// Images is what the backends' agents have on disk.
	// +listType=map
	// +listMapKey=backend
	Images []Image `json:"images,omitempty"`
	// Unreachable lists the replicas that the last holder could not use, such as
	// one that is cut off or whose disk is full. It outlasts a detach.
	// +listType=map
	// +listMapKey=backend
	Unreachable []Unreachable `json:"unreachable,omitempty"`
	// NoSpaceOn names the backend on which the holder has lately had a write fail for lack of space.
	NoSpaceOn string `json:"noSpaceOn,omitempty"`
	// Outages is the controller's note of the replicas that are unavailable or
	// faulty. One whose outage lasts is replaced.
	// +listType=map
	// +listMapKey=backend
	Outages []Outage `json:"outages,omitempty"`
	// Scrub is how far the background check of all replicas has come.
	Scrub *Scrub `json:"scrub,omitempty"`
	// Usage counts the volume's requests, their cost, and its time out of contract.
	// +optional
	Usage *Usage `json:"usage,omitempty"`
	// Workload is what the volume does while it is busy.
	// +optional
	Workload *Workload `json:"workload,omitempty"`
	// Storage counts the space that is booked for it and that it uses, and its cost.
	// +optional
	Storage *StorageUsage `json:"storage,omitempty"`
	// Conditions are Admitted, Ready, Replicated, ContractApplied, Resized, ContractMet, SpaceAvailable, DataIntact and HistoryIntact.
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// SetChange stands for all that one attach did to the in-sync set.
// +kubebuilder:object:generate=false
type SetChange struct {
	Epoch int64 `json:"epoch"`
	// +kubebuilder:validation:MaxLength=32
	Attach string `json:"attach,omitempty"`
	// Revision is that of its last proposal.
	Revision int64 `json:"revision"`
}

// Holder is the node whose engine serves a volume.
type Holder struct {
	Node string `json:"node"`
	// Purpose says what the engine runs for.
	Purpose Purpose `json:"purpose"`
	// Since is when the epoch was taken.
	Since metav1.Time `json:"since"`
}

// Purpose is why a volume is attached.
// +kubebuilder:validation:Enum=Workload;Maintenance
type Purpose string

const (
	// PurposeWorkload is an attach for pods.
	PurposeWorkload Purpose = "Workload"
	// PurposeMaintenance is an attach with no device, to repair or scrub a volume
	// that no pod uses. A workload takes the epoch from it without waiting.
	PurposeMaintenance Purpose = "Maintenance"
)

// Member is one replica in the in-sync set.
// +kubebuilder:object:generate=false
type Member struct {
	Backend string `json:"backend"`
	// ID is made with the image and stored in it, so an image that is made again
	// is never taken for the one that it replaces.
	ID string `json:"id"`
}

// Contents says whether a volume has ever been handed to a user.
// +kubebuilder:validation:Enum=Blank;Filling;InUse
type Contents string

const (
	// ContentsBlank is the only state in which a volume is formatted.
	ContentsBlank Contents = "Blank"
	// ContentsFilling is a copy's until it is whole. It then takes the contents of its cut.
	ContentsFilling Contents = "Filling"
	// ContentsInUse is recorded before the first mount or the first raw use.
	ContentsInUse Contents = "InUse"
)

// Image is an agent's report of one replica's files. The agent adds the entry
// before it makes the files, and takes it away after it has removed them.
// +kubebuilder:object:generate=false
type Image struct {
	Backend string `json:"backend"`
	// ID is empty until the image is made, and while it cannot be opened.
	ID string `json:"id,omitempty"`
	// Fault says why the image cannot be used.
	Fault string `json:"fault,omitempty"`
	// Missing is set if the fault is that the disk is there and the image is not.
	Missing bool `json:"missing,omitempty"`
	// Fork says where the backend keeps an image that holds another history of the volume.
	Fork string `json:"fork,omitempty"`
	// UsedBytes is what its files take of the disk. It is measured once a minute, and
	// written when it has changed by a fiftieth and by a MiB.
	UsedBytes int64 `json:"usedBytes,omitempty"`
}

// Unreachable is a replica that an engine could not use.
// +kubebuilder:object:generate=false
type Unreachable struct {
	Backend string `json:"backend"`
	// Reason is the engine's last error.
	Reason string `json:"reason,omitempty"`
}

// Outage is a replica that is out of service.
type Outage struct {
	Backend string `json:"backend"`
	// Since is when the controller first saw it so.
	Since metav1.Time `json:"since"`
}

// Scrub is the progress of the background check.
type Scrub struct {
	// Offset is where the pass under way has come to, in bytes.
	Offset int64 `json:"offset,omitempty"`
	// Completed is when the last whole pass ended.
	Completed *metav1.Time `json:"completed,omitempty"`
}

// VolumePlacementList is a list of VolumePlacements.
// +kubebuilder:object:root=true
type VolumePlacementList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []VolumePlacement `json:"items"`
}

// Restored reports whether p was made from a saved copy of a placement. Its images
// may hold data, whatever its status says or lacks.
func (p *VolumePlacement) Restored() bool { return p.Spec.PlacedFor != "" && p.Spec.PlacedFor != p.UID }

// RecordMissing reports whether nothing in p says which of its images have its data.
// Until a replica or an administrator does, nothing is changed.
func (p *VolumePlacement) RecordMissing() bool { return p.Restored() && len(p.Status.InSync) == 0 }

// ClaimKey names the claim of a placement that has one.
func (p *VolumePlacement) ClaimKey() types.NamespacedName {
	return types.NamespacedName{Namespace: p.Spec.Claim.Namespace, Name: p.Spec.Claim.Name}
}
