// Package batch repeats Bent et al.'s experiments on I/O scoping,
// capacity-aware scheduling and copies as insurance.
//
// The paper gives its results as graphs, so there is no column of its figures.
// Only the loss of disks is random: the other experiments run once.
package batch

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/pipeline"
)

// Paper is the source and its experiments.
var Paper = experiment.Paper{
	Title:       "Bent, Thain, Arpaci-Dusseau, Arpaci-Dusseau, Livny: Explicit Control in a Batch-Aware Distributed File System",
	Experiments: []experiment.Experiment{scoping, capacity, failures},
}

// within is by how much Sluice may be slower than the better of two fixed rules.
const within = 1.1

// once labels an experiment with nothing random in it.
const once = "One simulated run of each, as nothing is random."

// noBetter is a note on the ratios of Sluice's run time to that of the better fixed rule.
func noBetter(ratios []float64) []string {
	ties := slices.DeleteFunc(slices.Clone(ratios), func(ratio float64) bool { return ratio < 0.99 })
	return []string{fmt.Sprintf("in %d of %d rows Sluice is slower than the better rule, or within 1%% of it", len(ties), len(ratios))}
}

func seconds(s float64) string { return fmt.Sprintf("%.0f s", s) }

func scoping(uint64) experiment.Report {
	const pipelines, depth, eachPipeline = 48, 4, 100 * mb
	table := [][]string{{"batch share of the I/O", "over the link", "all remote", "run time", "all remote, at least"}}
	var worst float64
	for _, batch := range []int64{25 * mb, 19 * mb, 12 * mb, 6 * mb, 0} {
		scratch := eachPipeline/depth - batch
		w := workload{pipelines: pipelines, depth: depth, nodes: workers, storage: 64 << 30, scratch: scratch + outputSize, scratchIO: scratch}.withBatch(batch)
		o := simulate(w, w.sluice(pipeline.CopyWhenWorthIt), 0)
		const remote = pipelines * (eachPipeline + outputSize)
		worst = max(worst, float64(o.homeBytes)/remote)
		table = append(table, []string{
			fmt.Sprintf("%d%%", 100*depth*batch/eachPipeline), fmt.Sprint(o.homeBytes/mb, " MB"), fmt.Sprint(remote/mb, " MB"),
			seconds(o.took.Seconds()), seconds(remote / homeRate),
		})
	}
	return experiment.Report{Method: once + " All-remote figures are computed from the link's rate.", Table: table, Musts: []experiment.Must{{
		Claim: fmt.Sprintf("home traffic is at most 10%% of all-remote I/O: %.1f%% at worst", 100*worst),
		Holds: worst <= 0.1,
	}}}
}

func capacity(uint64) experiment.Report {
	type row struct {
		name                   string
		workload               workload
		sluice, depth, breadth outcome
	}
	var batchHeavy, pipelineHeavy []*row
	for _, percent := range []int64{10, 30, 50, 90} {
		w := workload{pipelines: 32, depth: 4, nodes: workers, storage: 8 << 30, scratch: mb, compute: time.Second}
		batchHeavy = append(batchHeavy, &row{name: fmt.Sprintf("batch-heavy, %d%%", percent), workload: w.withBatch(w.storage * percent / 100)})
		// As in the paper, all workers use one storage server here.
		w.nodes, w.storage = 1, 512*mb
		w.scratch = w.storage * percent / 100
		w.scratchIO = w.scratch
		pipelineHeavy = append(pipelineHeavy, &row{name: fmt.Sprintf("pipeline-heavy, %d%%", percent), workload: w})
	}
	rows := append(batchHeavy, pipelineHeavy...)
	var wg sync.WaitGroup
	for _, r := range rows {
		w := r.workload
		wg.Go(func() { r.sluice = simulate(w, w.sluice(pipeline.CopyWhenWorthIt), 0) })
		wg.Go(func() { r.depth = simulate(w, w.blind(false), 0) })
		wg.Go(func() { r.breadth = simulate(w, w.blind(true), 0) })
	}
	wg.Wait()

	table := [][]string{{"each data set, of the storage", "Sluice", "depth-first", "breadth-first", "jobs failed for space"}}
	var ratios []float64
	var failed int
	for _, r := range rows {
		ratios = append(ratios, float64(r.sluice.took)/float64(min(r.depth.took, r.breadth.took)))
		failed += r.sluice.failedForSpace
		table = append(table, []string{
			r.name, seconds(r.sluice.took.Seconds()), seconds(r.depth.took.Seconds()), seconds(r.breadth.took.Seconds()),
			fmt.Sprintf("%d, %d, %d", r.sluice.failedForSpace, r.depth.failedForSpace, r.breadth.failedForSpace),
		})
	}
	worst := slices.Max(ratios)
	return experiment.Report{Method: once, Table: table, Notes: noBetter(ratios), Musts: []experiment.Must{{
		Claim: fmt.Sprintf("no job fails for space, and run time is within %g times the better of depth-first and breadth-first: %d fail, %.3f times at worst", within, failed, worst),
		Holds: failed == 0 && worst <= within,
	}}}
}

func failures(seed uint64) experiment.Report {
	table := [][]string{{"scratch, time between losses", "Sluice", "always copy", "never copy", "copies"}}
	var ratios []float64
	for _, betweenLosses := range []time.Duration{0, 180 * time.Second} {
		for _, scratch := range []int64{5 * mb, 250 * mb} {
			w := workload{pipelines: 64, depth: 3, nodes: workers, storage: 64 << 30, scratch: scratch, compute: time.Minute, betweenLosses: betweenLosses}
			var took, copies [3]float64
			for i, copying := range []pipeline.Copying{pipeline.CopyWhenWorthIt, pipeline.CopyAlways, pipeline.CopyNever} {
				run := func(seed uint64) outcome { return simulate(w, w.sluice(copying), seed) }
				var runs []outcome
				if betweenLosses > 0 {
					runs = experiment.Repeat(seed, run)
				} else {
					runs = []outcome{run(seed)}
				}
				took[i] = experiment.Mean(runs, func(o outcome) float64 { return o.took.Seconds() })
				copies[i] = experiment.Mean(runs, func(o outcome) float64 { return float64(o.copies) })
			}
			ratios = append(ratios, took[0]/min(took[1], took[2]))
			losses := "none lost"
			if betweenLosses > 0 {
				losses = seconds(betweenLosses.Seconds())
			}
			table = append(table, []string{
				fmt.Sprintf("%d MB, %s", scratch/mb, losses), seconds(took[0]), seconds(took[1]), seconds(took[2]),
				fmt.Sprintf("%.0f, %.0f, %.0f", copies[0], copies[1], copies[2]),
			})
		}
	}
	method, worst := experiment.MeanOfRuns(seed)+" Where no disk is lost, one run.", slices.Max(ratios)
	return experiment.Report{Method: method, Table: table, Notes: noBetter(ratios), Musts: []experiment.Must{{
		Claim: fmt.Sprintf("run time is within %g times the better of always-copy and never-copy: %.3f times at worst", within, worst),
		Holds: worst <= within,
	}}}
}
