package pipeline

import "time"

// ID names one scratch volume, copy, opening of a cache or attempt at a task.
// It is never zero, and a run never gives it out twice. Of two volumes from which
// one file is extracted, that with the higher ID has the later data.
type ID uint64

// World is what can be observed. It may lag behind what has been made.
type World struct {
	Now time.Time
	// Nodes are those that the workflow may use, in a steady order. Whatever
	// was on a node that is not listed is lost.
	Nodes []Node
	// Volumes are the scratch volumes, copies and caches that exist, with those
	// that are no longer wanted but still take space.
	Volumes map[ID]VolumeStatus
	Tasks   map[ID]TaskStatus
	// Quota, if set, is the bytes of scratch volumes and copies that the
	// workflow may have over all nodes, with those that it has now.
	Quota *int64
}

// Node is a place for scratch volumes and the jobs that mount them.
type Node struct {
	Name string
	// Room is the bytes that the workflow may hold here, with those that it holds now.
	Room int64
	// Slots is how many jobs may run here at once. As many extractions may run beside them.
	Slots int
	// Away is set while the node does not answer but is not yet given up.
	// Nothing starts on it, and no job is blamed for failing on it.
	Away bool
	// Closed is set for a node that takes no more pipelines, such as a cordoned one.
	Closed bool
}

// VolumeState is how far a volume has come.
type VolumeState int

// The states of a volume.
const (
	Making VolumeState = iota
	// Ready means that a job may mount it. A copy is ready once it no longer
	// depends on its source.
	Ready
	// Lost means that its data is gone, or that it could not be made. A cache
	// holds nothing of its own, so a lost one is only not ready.
	Lost
)

// VolumeStatus is a volume that exists.
type VolumeStatus struct {
	State VolumeState
	// Node is empty for a cache, which takes Size on each node.
	Node string
	Size int64
}

// TaskState is how far an attempt has come.
type TaskState int

// The states of an attempt.
const (
	Running TaskState = iota // or waiting to
	Succeeded
	// Failed is Interrupted, but counts. A job's MaxAttempts'th failure in a row
	// fails its pipeline, and so does an extraction's first.
	Failed
	// Interrupted means that it has ended through no fault of its own. It gets
	// a new attempt, on volumes without what it half wrote. An extraction writes nothing.
	Interrupted
)

// TaskStatus is an attempt that exists.
type TaskStatus struct {
	State TaskState
	// Took is the run time of one that succeeded.
	Took time.Duration
}

// Wanted is all that should exist. Anything else should be removed.
type Wanted struct {
	Scratch []Scratch
	Caches  []Cache
	// Tasks holds only those whose volumes are all ready.
	Tasks []Task
	// Waiting says why nothing runs, if work is left and space or a node is lacking.
	Waiting string
}

// Scratch is a pipeline's scratch volume, or a copy of one. A copy keeps its ID
// when it takes the place of a lost volume.
type Scratch struct {
	ID               ID
	Pipeline, Volume int
	Node             string
	// From is the volume to clone, while a copy is being made. No job runs on it meanwhile.
	From ID
	// Made is set once it has been seen ready. It must not be made again: it
	// would come back empty.
	Made bool
}

// Cache is an open cache volume.
type Cache struct {
	ID     ID
	Volume int
	// Nodes are those that have room for it.
	Nodes []string
}

// Task is one attempt at a job or an extraction.
type Task struct {
	ID       ID
	Pipeline int
	// Index is into Spec.Extracts if Extract is set, and else into Spec.Jobs.
	Index   int
	Extract bool
	// Node is empty for a job that mounts no scratch volume, and may run anywhere.
	Node   string
	Mounts []Mount
}

// Mount says which Scratch or Cache stands for a declared volume.
type Mount struct {
	Volume int
	ID     ID
}

// Progress counts what a run has done.
type Progress struct {
	// Pipelines that have ended.
	Succeeded, Failed int
	// Jobs over all pipelines. JobsDone falls when a loss undoes some.
	Jobs, JobsDone int
	// Reruns counts the jobs, finished or under way, that a loss or a failed attempt undid.
	Reruns int
	// Extracted falls when a file that is at home must be sent again.
	Extracted int
	// Copies counts the times that a pipeline's volumes were copied.
	Copies int
	// Failures are the first MaxFailures of the attempts that failed a pipeline.
	Failures []Failure
	// Finished is set once every pipeline has ended. Nothing is wanted then.
	Finished bool
}

const (
	// MaxAttempts is how often a job is tried.
	MaxAttempts = 3
	// MaxFailures is how many failed pipelines a run remembers by name.
	MaxFailures = 10
)

// Failure is the attempt that failed a pipeline. Its fields are those of its Task.
type Failure struct {
	ID              ID
	Pipeline, Index int
	Extract         bool
}
