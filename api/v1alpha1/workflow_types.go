package v1alpha1

import (
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
)

// Labels on what a Workflow makes.
const (
	// WorkflowLabel is the Workflow's name, on its Jobs, pods and volumes.
	WorkflowLabel = "storage.sluice.dev/workflow"
	// PipelineLabel is the pipeline's number, on its Jobs, pods and scratch volumes.
	PipelineLabel = "storage.sluice.dev/pipeline"
	// JobLabel is the name in spec.jobs, on a Job and its pod. An extraction has none.
	JobLabel = "storage.sluice.dev/job"
)

// A Workflow's conditions. It has ended once either is True.
const (
	// ConditionComplete is True once every job has succeeded and every file is at
	// home. Until then its reason says what the Workflow does or waits for.
	ConditionComplete = "Complete"
	// ConditionFailed is True if the Workflow was refused, or once all pipelines
	// have ended and some have failed.
	ConditionFailed = "Failed"
)

// Reasons for Complete and Failed.
const (
	ReasonRunning         = "Running"
	ReasonWaiting         = "Waiting"
	ReasonSucceeded       = "Succeeded"
	ReasonInvalidWorkflow = "InvalidWorkflow"
	ReasonPipelinesFailed = "PipelinesFailed"
)

// Workflow runs many copies of a pipeline of Jobs, and keeps their data on the
// cluster's disks. Only what is read for the first time, and the files to extract,
// cross the link to the home server.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:categories=sluice
// +kubebuilder:subresource:status
// +kubebuilder:printcolumn:name=State,type=string,JSONPath=`.status.conditions[?(@.type=="Complete")].reason`
// +kubebuilder:printcolumn:name=Pipelines,type=integer,JSONPath=`.spec.pipelines`
// +kubebuilder:printcolumn:name=Done,type=integer,JSONPath=`.status.pipelines.succeeded`
// +kubebuilder:printcolumn:name=Failed,type=integer,JSONPath=`.status.pipelines.failed`
// +kubebuilder:printcolumn:name=Jobs,type=string,JSONPath=`.status.progress`
// +kubebuilder:printcolumn:name=Reruns,type=integer,JSONPath=`.status.reruns`
// +kubebuilder:printcolumn:name=From-Home,type=string,JSONPath=`.status.read.home`
// +kubebuilder:printcolumn:name=From-Peers,type=string,JSONPath=`.status.read.peers`
// +kubebuilder:printcolumn:name=From-Local,type=string,JSONPath=`.status.read.local`
// +kubebuilder:printcolumn:name=Copies,type=integer,JSONPath=`.status.copies`,priority=1
// +kubebuilder:printcolumn:name=Message,type=string,JSONPath=`.status.conditions[?(@.type=="Complete")].message`,priority=1
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name may have at most 63 characters, as it labels the Jobs"
type Workflow struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// Spec is the jobs and their volumes. It cannot be changed.
	// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a Workflow cannot be changed; delete it and make another"
	Spec WorkflowSpec `json:"spec"`
	// Status says how far it has come.
	// +optional
	Status WorkflowStatus `json:"status,omitzero"`
}

// WorkflowSpec describes one pipeline, and says how many of it to run.
// +kubebuilder:validation:XValidation:rule="self.pipelines * size(self.jobs) <= 100000",messageExpression="'%d pipelines of %d jobs are more than the 100000 jobs that a Workflow may have; split it'.format([self.pipelines, size(self.jobs)])",fieldPath=".pipelines"
type WorkflowSpec struct {
	// Pipelines is the number of copies of the jobs. Each container sees its
	// copy's number, from 0, in $PIPELINE.
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=1
	// +optional
	Pipelines int32 `json:"pipelines,omitempty"`
	// Volumes are what the jobs may mount.
	// +kubebuilder:validation:MaxItems=64
	// +listType=atomic
	// +optional
	Volumes []WorkflowVolume `json:"volumes,omitempty"`
	// Jobs are the steps of one pipeline.
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=1000
	// +listType=atomic
	Jobs []WorkflowJob `json:"jobs"`
	// Extract lists the files that each pipeline sends home.
	// +kubebuilder:validation:MaxItems=64
	// +listType=atomic
	// +optional
	Extract []Extraction `json:"extract,omitempty"`
}

// WorkflowVolume is either a cache volume or a scratch volume.
// +kubebuilder:validation:XValidation:rule="has(self.cache) != has(self.scratch)",messageExpression="'volume ' + self.name + ' needs either cache or scratch'"
type WorkflowVolume struct {
	// Name is what mounts and extract call it.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`
	// Size is that of each pipeline's scratch volume, filesystem included, or the
	// most that a cache volume keeps on the cluster's disks. It is at most 16Ti.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:Pattern=`^[0-9]{1,15}([.][0-9]{1,6})?([KMGTPE]i|[kMGTPE])?$`
	Size resource.Quantity `json:"size"`
	// Cache makes it a read-only view of a folder at home, shared by all pipelines.
	// +optional
	Cache *CacheSource `json:"cache,omitempty"`
	// Scratch gives each pipeline an empty volume of its own. Write it as {}.
	// +optional
	Scratch *ScratchSource `json:"scratch,omitempty"`
}

// CacheSource is a folder at home.
// +kubebuilder:object:generate=false
type CacheSource struct {
	// Home is the name of a HomeServer.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	Home string `json:"home"`
	// Path is the folder, below the HomeServer's prefix. It must exist. If it is
	// left out, the volume shows all that is there.
	// +kubebuilder:validation:MaxLength=512
	// +optional
	Path string `json:"path,omitempty"`
}

// ScratchSource has no settings.
// +kubebuilder:object:generate=false
type ScratchSource struct{}

// WorkflowJob is one step of a pipeline.
type WorkflowJob struct {
	// Name is what parents call it.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`
	// Parents are the jobs of the same pipeline that must succeed first.
	// +kubebuilder:validation:MaxItems=1000
	// +kubebuilder:validation:items:MaxLength=63
	// +listType=set
	// +optional
	Parents []string `json:"parents,omitempty"`
	// Mounts gives, by the name of a volume, the path at which every container sees it.
	// +kubebuilder:validation:MaxProperties=64
	// +optional
	Mounts map[string]string `json:"mounts,omitempty"`
	// Template is a pod template, as in a Job. It is checked before any job runs.
	// A pod is never restarted: a job that fails runs again on new volumes.
	// +kubebuilder:pruning:PreserveUnknownFields
	Template runtime.RawExtension `json:"template"`
}

// Extraction is a file that is sent home once all jobs that mount its volume have succeeded.
// +kubebuilder:object:generate=false
type Extraction struct {
	// Volume is the name of a scratch volume.
	// +kubebuilder:validation:MaxLength=63
	Volume string `json:"volume"`
	// File is the path of a regular file within that volume. $(PIPELINE) stands for
	// the pipeline's number.
	// +kubebuilder:validation:MaxLength=512
	File string `json:"file"`
	// Home is the name of a HomeServer.
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$`
	Home string `json:"home"`
	// Path is where the file goes, below the HomeServer's prefix. It replaces what
	// is there. With more than one pipeline it must have $(PIPELINE) in it.
	// +kubebuilder:validation:MaxLength=512
	Path string `json:"path"`
}

// WorkflowStatus is written by the controller alone, by compare-and-swap.
type WorkflowStatus struct {
	// Conditions are Complete and Failed.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
	// Progress is the jobs that have succeeded and all jobs, such as 17/96.
	// +optional
	Progress string `json:"progress,omitempty"`
	// Pipelines counts those that have ended.
	// +optional
	Pipelines Outcomes `json:"pipelines"`
	// Reruns counts the times that a job was started again, after a failure or a loss.
	// +optional
	Reruns int32 `json:"reruns"`
	// Copies counts the copies that were made of scratch volumes.
	// +optional
	Copies int32 `json:"copies"`
	// Extracted counts the files that have reached home. It falls when one must be
	// sent again, because a job that went into it runs again.
	// +optional
	Extracted int32 `json:"extracted"`
	// Bytes counts what was read through the cache volumes, by where it came from.
	// +optional
	Bytes CacheBytes `json:"bytes"`
	// Read is Bytes in round figures.
	// +optional
	Read BytesRead `json:"read"`
	// Failures are the first 10 pipelines that failed. Their pods are kept, for
	// their logs, until the Workflow is deleted.
	// +listType=atomic
	// +optional
	Failures []PipelineFailure `json:"failures,omitempty"`
	// Active lists the Jobs that have been let run and have not ended.
	// +listType=atomic
	// +optional
	Active []ActiveJob `json:"active,omitempty"`
	// Caches lists the cache volumes that are open.
	// +listType=atomic
	// +optional
	Caches []OpenCache `json:"caches,omitempty"`
	// Promised is, by node, the bytes that pipelines under way have yet to take.
	// Other Workflows leave them free.
	// +optional
	Promised map[string]int64 `json:"promised,omitempty"`
	// Record is the scheduler's state, from which a controller carries on. Its
	// format is Sluice's own.
	// +optional
	Record []byte `json:"record,omitempty"`
}

// Outcomes counts pipelines by how they ended.
// +kubebuilder:object:generate=false
type Outcomes struct {
	// +optional
	Succeeded int32 `json:"succeeded"`
	// +optional
	Failed int32 `json:"failed"`
}

// BytesRead is in bytes, rounded to two to five digits.
type BytesRead struct {
	// Home crossed the link to a home server.
	// +optional
	Home resource.Quantity `json:"home"`
	// Peers came from other nodes' caches.
	// +optional
	Peers resource.Quantity `json:"peers"`
	// Local came from the cache of the reader's own node.
	// +optional
	Local resource.Quantity `json:"local"`
}

// PipelineFailure is the last attempt of the job that failed a pipeline.
// +kubebuilder:object:generate=false
type PipelineFailure struct {
	// Pipeline is the pipeline's number.
	Pipeline int32 `json:"pipeline"`
	// Job is the name of the Kubernetes Job.
	Job string `json:"job"`
	// Pod is the name of its pod.
	// +optional
	Pod string `json:"pod,omitempty"`
	// Message says how it ended.
	Message string `json:"message"`
}

// ActiveJob names a Kubernetes Job. No other object of that name is ever let run.
// +kubebuilder:object:generate=false
type ActiveJob struct {
	Name string    `json:"name"`
	UID  types.UID `json:"uid"`
}

// OpenCache is a CachePlacement of a Workflow.
type OpenCache struct {
	// Name is the CachePlacement's.
	Name string `json:"name"`
	// Counted is how much of its bytes is in the Workflow's.
	Counted CacheBytes `json:"counted"`
	// Idle is since when no job needs it. It stays until its last bytes are counted.
	// +optional
	Idle *metav1.MicroTime `json:"idle,omitempty"`
}

// WorkflowList is a list of Workflows.
// +kubebuilder:object:root=true
type WorkflowList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []Workflow `json:"items"`
}
