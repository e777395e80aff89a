package batch

import (
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

const workers = 16

// workload is pipelines of jobs that follow each other on one scratch volume.
// Each stage streams through a batch file of its own.
type workload struct {
	pipelines, depth int
	// The workers and the storage are divided among the nodes.
	nodes   int
	storage int64
	// batch is the size of each stage's file, and scratch of each pipeline's volume.
	batch, scratch int64
	// scratchIO and compute are for each job.
	scratchIO int64
	compute   time.Duration
	// betweenLosses is the mean time from the loss of one disk to the next, if any is lost.
	betweenLosses time.Duration

	// blocks names those of each stage's file.
	blocks [][]string
}

// withBatch gives each stage a file.
func (w workload) withBatch(size int64) workload {
	w.batch, w.blocks = size, make([][]string, w.depth)
	for stage := range w.blocks {
		for b := range size / blockSize {
			w.blocks[stage] = append(w.blocks[stage], fmt.Sprint(stage, "/", b))
		}
	}
	return w
}

// oneCache stands for the single cache, of all files, that the other schedulers use.
const oneCache = -1

// cacheShare is what a cache volume takes on each node. A stage's cache is a
// quarter larger than its file, as the manual advises, with a few blocks more.
func (w workload) cacheShare(volume int) int64 {
	// Some room is left for the scratch volumes.
	most := (w.storage - 2*int64(w.pipelines)*w.scratch) / int64(w.nodes)
	if volume == oneCache {
		return most
	}
	return min(most, w.batch*5/4/int64(w.nodes)+4*blockSize)
}

// sluice returns the scheduler that ships.
func (w workload) sluice(copying pipeline.Copying) scheduler {
	spec := pipeline.Spec{
		Pipelines: w.pipelines,
		Copying:   copying,
		Volumes:   []pipeline.VolumeSpec{{Name: "work", Size: w.scratch}},
		Extracts:  []pipeline.ExtractSpec{{Volume: "work", File: "out", Path: pipeline.PipelineVariable}},
	}
	for stage := range w.depth {
		job := pipeline.JobSpec{Name: fmt.Sprint("stage-", stage), Mounts: map[string]string{"work": "/work"}}
		if stage > 0 {
			job.Parents = []string{spec.Jobs[stage-1].Name}
		}
		if w.batch > 0 {
			job.Mounts[job.Name] = "/batch"
			spec.Volumes = append(spec.Volumes, pipeline.VolumeSpec{Name: job.Name, Size: w.cacheShare(len(spec.Volumes)), Cache: true})
		}
		spec.Jobs = append(spec.Jobs, job)
	}
	graph, err := pipeline.Compile(spec)
	if err != nil {
		panic(err)
	}
	run, err := graph.Load(nil)
	if err != nil {
		panic(err)
	}
	return run
}
