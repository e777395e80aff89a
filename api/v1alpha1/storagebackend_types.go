package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
)

// StorageBackend is a place that holds replicas: a folder on one node's disk, or
// a prefix in an S3 bucket.
// A deleted backend stays until it holds no replica, unless its disk is gone.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:scope=Cluster,shortName=sb,categories=sluice
// +kubebuilder:subresource:status
// +kubebuilder:selectablefield:JSONPath=`.spec.disk.node`
// +kubebuilder:selectablefield:JSONPath=`.status.device`
// +kubebuilder:printcolumn:name=Node,type=string,JSONPath=`.spec.disk.node`
// +kubebuilder:printcolumn:name=Path,type=string,JSONPath=`.spec.disk.path`,priority=1
// +kubebuilder:printcolumn:name=Bucket,type=string,JSONPath=`.spec.s3.bucket`,priority=1
// +kubebuilder:printcolumn:name=Ready,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Replicas,type=integer,JSONPath=`.status.replicas`
// +kubebuilder:printcolumn:name=Drain,type=string,JSONPath=`.status.conditions[?(@.type=="Drained")].reason`
// +kubebuilder:printcolumn:name=Reserved,type=string,JSONPath=`.status.reserved.size`
// +kubebuilder:printcolumn:name=Free,type=string,JSONPath=`.status.free.size`
// +kubebuilder:printcolumn:name=Space,type=string,JSONPath=`.status.conditions[?(@.type=="SpaceAvailable")].reason`,priority=1
// +kubebuilder:printcolumn:name=Free-Bandwidth,type=string,JSONPath=`.status.free.bandwidth`
// +kubebuilder:printcolumn:name=Free-IOPS,type=integer,JSONPath=`.status.free.iops`
// +kubebuilder:printcolumn:name=Firm%,type=integer,JSONPath=`.status.firmPercent`,priority=1
// +kubebuilder:printcolumn:name=Over-Allocated%,type=integer,JSONPath=`.status.overAllocatedPercent`,priority=1
// +kubebuilder:printcolumn:name=Real-Time-Share%,type=integer,JSONPath=`.status.load.realTimeShare`,priority=1
// +kubebuilder:printcolumn:name=Availability,type=number,JSONPath=`.status.availability`,priority=1
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type StorageBackend struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec says where the backend is and what it can deliver.
	Spec StorageBackendSpec `json:"spec"`
	// Status says whether it works and what is reserved on it.
	// +optional
	Status StorageBackendStatus `json:"status,omitzero"`
}

// StorageBackendSpec is the administrator's description of a backend.
// +kubebuilder:validation:XValidation:rule="has(self.disk) != has(self.s3)",message="give either disk or s3",fieldPath=".disk"
// +kubebuilder:validation:XValidation:rule="has(self.disk) == has(oldSelf.disk)",message="a backend cannot move; make a new one",fieldPath=".disk"
// +kubebuilder:validation:XValidation:rule="has(self.s3) || !has(self.anyVolume) || !self.anyVolume",message="is for a bucket; a disk takes any volume as it is",fieldPath=".anyVolume"
// +kubebuilder:validation:XValidation:rule="has(self.disk) || !has(self.keepFreePercent)",message="is for a disk; bound a bucket by its capacity",fieldPath=".keepFreePercent"
type StorageBackendSpec struct {
	// Disk is the folder that holds the replicas. It cannot be changed.
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a backend cannot move; make a new one"
	// +optional
	Disk Disk `json:"disk,omitzero"`
	// S3 is the bucket that holds the replicas. Its endpoint, bucket and prefix cannot be changed.
	// +kubebuilder:validation:XValidation:rule="self.bucket == oldSelf.bucket && (has(self.endpoint) ? self.endpoint : '/') == (has(oldSelf.endpoint) ? oldSelf.endpoint : '/') && (has(self.prefix) ? self.prefix : '/') == (has(oldSelf.prefix) ? oldSelf.prefix : '/')",message="a backend cannot move; make a new one"
	// +optional
	S3 *S3 `json:"s3,omitempty"`
	// AnyVolume lets a bucket take volumes that have not asked for it. Otherwise it
	// takes only those whose backendSelector requires one of its labels.
	// +optional
	AnyVolume bool `json:"anyVolume,omitempty"`
	// Capacity is the most that the sizes of its replicas may add up to, even if the
	// filesystem has less. Their checksums and logs come on top: see status.footprint.
	// If it is left out, their footprints must fit the free space, or their sizes 1Pi in a bucket.
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('1')) >= 0 && quantity(string(self)).compareTo(quantity('1Ei')) <= 0",message="must be from 1 byte to 1Ei, such as 500Gi; a small m is a thousandth, and megabytes are M or Mi"
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`
	// KeepFreePercent is the part of a disk's filesystem that is never given out. If it
	// is left out, it is the chart's on one that the node uses, for the kubelet, and otherwise 1.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=99
	// +optional
	KeepFreePercent *int32 `json:"keepFreePercent,omitempty"`
	// Bandwidth caps the backend's bytes a second, such as 200Mi. Floors are admitted
	// against it, or against what is measured if that is less.
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self)) && quantity(string(self)).compareTo(quantity('1')) >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0",message="must be from 1 to 1Pi bytes a second, such as 200Mi; a small m is a thousandth, and megabytes are M or Mi"
	// +optional
	Bandwidth *resource.Quantity `json:"bandwidth,omitempty"`
	// IOPS caps its requests a second, likewise.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=1000000000000
	// +optional
	IOPS int64 `json:"iops,omitempty"`
	// Availability is the percentage of the time for which the backend is expected
	// to be Ready. Probes then move the figure, in status.availability.
	// +kubebuilder:default=99.9
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:ExclusiveMinimum=true
	// +kubebuilder:validation:Maximum=100
	// +kubebuilder:validation:ExclusiveMaximum=true
	// +optional
	Availability float64 `json:"availability,omitempty"`
	// Latency is how fast the backend answers, as a rising table that is never
	// interpolated. Latency targets are admitted against it, unless the disk is measured
	// to be clearly slower. A disk that states none goes by what is measured.
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:XValidation:rule="self.map(s, s.percentile).isSorted() && self.map(s, duration(s.within)).isSorted() && self.all(a, self.exists_one(b, a.percentile == b.percentile || duration(a.within) == duration(b.within)))",message="percentile and within must both rise from each row to the next"
	// +listType=atomic
	// +optional
	Latency []Latency `json:"latency,omitempty"`
	// Cost is the backend's prices. Whatever is left out is free.
	// +optional
	Cost Prices `json:"cost,omitzero"`
	// RealTimeShare bounds the part of the backend's time that goes to volumes
	// with floors.
	// +kubebuilder:default={}
	// +optional
	RealTimeShare RealTimeShare `json:"realTimeShare,omitzero"`
	// Pool names a group of backends that keep one real-time share between them,
	// worked out from the load on them all.
	// +kubebuilder:validation:MaxLength=63
	// +optional
	Pool string `json:"pool,omitempty"`
	// Drain moves every replica elsewhere while its volume stays in use, and admits
	// no new one. status.drain shows the progress. Unset it to call the drain off.
	// +optional
	Drain bool `json:"drain,omitempty"`
}

// Disk is a folder on a node.
// +kubebuilder:object:generate=false
type Disk struct {
	// Node is the name of a Kubernetes node.
	// +kubebuilder:validation:MaxLength=253
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`
	Node string `json:"node"`
	// Path is a folder on that node. It must exist and be writable, and no other
	// backend may use it.
	// +kubebuilder:validation:MaxLength=1024
	// +kubebuilder:validation:XValidation:rule="self.matches('^/+[^/]') && !self.matches('/[.][.]?(/|$)')",message="must be an absolute path below /, with no . or .. in it"
	Path string `json:"path"`
}

// RealTimeShare bounds the part of a backend that goes to volumes with floors.
// Between the bounds, the share follows the load.
// +kubebuilder:validation:XValidation:rule="!has(self.min) || !has(self.max) || self.min <= self.max",message="realTimeShare.min must not be above realTimeShare.max; they are 10 and 90 when left out",fieldPath=".min"
type RealTimeShare struct {
	// Min is the least percentage that the share falls to.
	// +kubebuilder:default=10
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=100
	// +optional
	Min *int32 `json:"min,omitempty"`
	// Max is the most that it rises to, and the percentage that Firm floors may fill.
	// +kubebuilder:default=90
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=100
	// +optional
	Max *int32 `json:"max,omitempty"`
}

// StorageBackendStatus is written by the node's agent, which reports what it
// finds, and by the controller, which keeps the ledger. Every change to it is a
// compare-and-swap.
type StorageBackendStatus struct {
	// ID is stored in the folder, so that the empty mount point of an absent disk
	// is never taken for the disk.
	// +optional
	ID string `json:"id,omitempty"`
	// FormerID is that of the disk that the backend had before this one.
	// +optional
	FormerID string `json:"formerID,omitempty"`
	// Mount is the filesystem on which the folder was last found.
	// +optional
	Mount *Mount `json:"mount,omitempty"`
	// Address is the host and port at which the node's agent serves replicas.
	// +optional
	Address string `json:"address,omitempty"`
	// Capacity is what the replicas take of the filesystem and what is free there, less what
	// is kept free and what other backends' replicas have yet to write. spec.capacity overrides it.
	// +optional
	Capacity *resource.Quantity `json:"capacity,omitempty"`
	// MaxFileSize is the largest file that a disk's filesystem can hold. No larger volume
	// gets a replica here. While it is absent, it is taken to be ext4's, just short of 16Ti.
	// +optional
	MaxFileSize *resource.Quantity `json:"maxFileSize,omitempty"`
	// Space is what takes room beside the reservations.
	// +optional
	Space *Space `json:"space,omitempty"`
	// Device names the disk that holds the folder, until its machine restarts.
	// Backends on one device share its time.
	// +optional
	Device string `json:"device,omitempty"`
	// Measured is what the agent's probes have found of the device.
	// +optional
	Measured *Measured `json:"measured,omitempty"`
	// Bandwidth is the measured one that holds for any mix of reads and writes.
	// +optional
	Bandwidth *resource.Quantity `json:"bandwidth,omitempty"`
	// IOPS is the measured one that holds for any mix.
	// +optional
	IOPS int64 `json:"iops,omitempty"`
	// Availability is the percentage that probes have measured, starting from the
	// stated one.
	// +optional
	Availability float64 `json:"availability,omitempty"`
	// Uptime is the record from which it is worked out.
	// +optional
	Uptime *Uptime `json:"uptime,omitempty"`
	// Load is the agent's report of the class shares and of how busy the backend is.
	// +optional
	Load *BackendLoad `json:"load,omitempty"`
	// DeliveredPercent is present while the agent finds the disk slower than its
	// rates, and is the part of them that it gives. Floors are admitted within it.
	// +optional
	DeliveredPercent *int32 `json:"deliveredPercent,omitempty"`
	// Flushes take time from the device that later floors cannot have.
	// +listType=atomic
	// +optional
	Flushes []VolumeFlushes `json:"flushes,omitempty"`
	// QuotaNamespaces have Firm floors here under a QoSQuota. All of their flushes count against later floors.
	// +listType=atomic
	// +optional
	QuotaNamespaces []string `json:"quotaNamespaces,omitempty"`
	// PooledSharePercent is the real-time share that the controller has worked
	// out for the backend's pool.
	// +optional
	PooledSharePercent *int32 `json:"pooledSharePercent,omitempty"`
	// Reservations is the ledger: one entry for each replica that is, or is about
	// to be, on this backend.
	// +listType=atomic
	// +optional
	Reservations []Reservation `json:"reservations,omitempty"`
	// Caches is the rest of the ledger: one entry for each share of a cache volume.
	// +listType=atomic
	// +optional
	Caches []CacheReservation `json:"caches,omitempty"`
	// Replicas is the number of reservations.
	// +optional
	Replicas int32 `json:"replicas"`
	// Reserved is the sum of the reservations, and of space.unnamed. On a disk that
	// states no capacity, its size is the footprint.
	// +optional
	Reserved *Resources `json:"reserved,omitempty"`
	// Footprint is what is booked of a disk: the most that the replicas can take with
	// their checksums and logs, and the caches and space.unnamed.
	// +optional
	Footprint *resource.Quantity `json:"footprint,omitempty"`
	// Free is the most that one more Firm replica could reserve, for any mix. Its size is
	// the volume's, and leaves maxFileSize aside.
	// +optional
	Free *Resources `json:"free,omitempty"`
	// FirmPercent is the part of the backend's time that Firm floors take.
	// +optional
	FirmPercent int32 `json:"firmPercent"`
	// OverAllocatedPercent is the part of all floors, Soft ones included, that
	// lies beyond what floors may fill.
	// +optional
	OverAllocatedPercent int32 `json:"overAllocatedPercent"`
	// Drain is present while spec.drain is set.
	// +optional
	Drain *Drain `json:"drain,omitempty"`
	// Shedding is what the controller remembers in order to move load.
	// +optional
	Shedding Shedding `json:"shedding,omitzero"`
	// Conditions are Ready, Usable, SpaceAvailable, ReservationsCovered, AsStated, Drained, NodeDraining and DeletionBlocked.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// BackendLoad is in percent of a backend's time.
type BackendLoad struct {
	// RealTimeShare is the share of volumes with floors. The others have the rest.
	RealTimeShare int32 `json:"realTimeShare"`
	// RealTime is what volumes with floors are using.
	RealTime int32 `json:"realTime"`
	// BestEffort is what the other volumes are using.
	BestEffort int32 `json:"bestEffort"`
	// Background is what repair and scrub are using.
	Background int32 `json:"background"`
	// RealTimeNeed is what volumes with floors are estimated to need.
	RealTimeNeed int32 `json:"realTimeNeed"`
	// BestEffortNeed is what the other volumes are estimated to need.
	BestEffortNeed int32 `json:"bestEffortNeed"`
	// Trend is the term of a bid that compares the present use with that of the last
	// closed window. It is negative while the load falls.
	// +optional
	Trend int32 `json:"trend,omitempty"`
	// Busiest are the volumes that use the most, in falling order. Idle ones are left out.
	// +kubebuilder:validation:MaxItems=8
	// +listType=atomic
	// +optional
	Busiest []VolumeLoad `json:"busiest,omitempty"`
}

// Resources is an amount of each thing that a backend gives out.
type Resources struct {
	// Size is in bytes.
	Size resource.Quantity `json:"size"`
	// Bandwidth is in bytes a second.
	Bandwidth resource.Quantity `json:"bandwidth"`
	// IOPS is in requests a second.
	IOPS int64 `json:"iops"`
}

// Reservation is what one volume has set aside on a backend, or of a quota.
type Reservation struct {
	// Volume is the name of a VolumePlacement.
	Volume string `json:"volume"`
	// UID is that placement's UID.
	UID types.UID `json:"uid"`
	// Generation is the placement's generation when the reservation was last
	// taken. Only the change that ends that generation can make use of it.
	Generation int64 `json:"generation"`
	// Namespace is that of the volume's claim, if there are floors here.
	// +optional
	Namespace string `json:"namespace,omitempty"`
	// Soft marks floors that take no room from Firm ones.
	// +optional
	Soft bool `json:"soft,omitempty"`
	// ReadPercent is the part of the floors here that is sure to be reads.
	// +optional
	ReadPercent int32 `json:"readPercent,omitempty"`

	Resources `json:",inline"`
}

// StorageBackendList is a list of StorageBackends.
// +kubebuilder:object:root=true
type StorageBackendList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []StorageBackend `json:"items"`
}
