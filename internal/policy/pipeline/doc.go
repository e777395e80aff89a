// Package pipeline makes every decision about a batch workflow: which job
// starts where, when a volume is made, copied and freed, and what runs again
// after a loss. It follows Bent et al., "Explicit Control in a Batch-Aware
// Distributed File System".
// The package does no I/O and reads no clock.
//
// Its caller repeats one pass, and may die anywhere in it:
//
//	run, err := graph.Load(record)
//	wanted := run.Step(world)
//	// Store run.Record(), by compare-and-swap. Only if that succeeds,
//	// make what is wanted and missing, and remove what is not wanted.
//
// The record is ahead of the world, so nothing exists that it has not named,
// and a job's result is recorded before the job is removed.
//
// All the scratch volumes that a pipeline holds at one time are on one node.
// Before it takes the first, it claims there the most that it will need to
// finish. That is why a workflow cannot deadlock on space: see space.go.
package pipeline
