// Package classshares repeats Sundaram and Shenoy's comparison of self-managing
// class shares with a fixed half for each class, through a burst in one class.
package classshares

import (
	"fmt"
	"math/rand/v2"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// Paper is the source and its experiments.
var Paper = experiment.Paper{
	Title:       "Sundaram, Shenoy: Bandwidth Allocation in a Self-Managing Multimedia File Server",
	Experiments: []experiment.Experiment{report},
}

var (
	fixedHalf     = shares.Bounds{Min: 0.5, Max: 0.5}
	defaultBounds = shares.Bounds{Min: 0.1, Max: 0.9}
	// peaks are the bursts for each number of disks.
	peaks     = map[int][]float64{1: {0.55, 0.6, 0.65, 0.8}, 8: {0.65}}
	className = [classCount]string{realTime: "real-time", bestEffort: "best-effort"}
)

// An outcome is what one run gave.
type outcome struct {
	// queue is each class's mean number of requests outstanding on a disk.
	queue [classCount]float64
	// cases counts the windows that each rule decided.
	cases [shares.Overload + 1]int
}

// simulate runs a workload on each of a number of disks, pooled if there are several.
func simulate(seed uint64, w workload, count int, bounds shares.Bounds) outcome {
	random := rand.New(rand.NewPCG(seed, 0))
	disks := make([]*disk, count)
	for i := range disks {
		disks[i] = newDisk(bounds)
	}
	var out outcome
	var arrivals []arrival
	for second := range runUntil {
		rule := shares.Undecided
		for _, d := range disks {
			arrivals = w.arrivals(arrivals[:0], random, second)
			rule = d.second(arrivals)
			out.cases[rule]++
		}
		if count > 1 && rule != shares.Undecided {
			pool(disks)
		}
	}
	for _, d := range disks {
		for c, waited := range d.waited {
			out.queue[c] += float64(waited) / float64(d.now) / float64(count)
		}
	}
	return out
}

func pool(disks []*disk) {
	var estimates []shares.Estimate
	for _, d := range disks {
		estimates = append(estimates, d.shares.Estimate())
	}
	share := shares.Pool(estimates)
	for _, d := range disks {
		d.shares.SetPooled(share)
		d.applyShare()
	}
}

func meanQueue(runs []outcome, c class) float64 {
	return experiment.Mean(runs, func(o outcome) float64 { return o.queue[c] })
}

func report(seed uint64) experiment.Report {
	table := [][]string{{"disks", "bursting class", "to load", "its queue, fixed half", "Sluice", "shorter by", "other class's, fixed half", "Sluice"}}
	var cases [shares.Overload + 1]int
	shorter, mostCut := true, 0.0
	for _, count := range []int{1, 8} {
		for bursting := range classCount {
			for _, peak := range peaks[count] {
				// Both policies see the same arrivals.
				runs := func(bounds shares.Bounds) []outcome {
					return experiment.Repeat(seed, func(seed uint64) outcome {
						return simulate(seed, workload{bursting, peak}, count, bounds)
					})
				}
				halves, managed, other := runs(fixedHalf), runs(defaultBounds), classCount-1-bursting
				fixed, ours := meanQueue(halves, bursting), meanQueue(managed, bursting)
				shorter, mostCut = shorter && ours < fixed, max(mostCut, 1-ours/fixed)
				for _, o := range managed {
					for rule, n := range o.cases {
						cases[rule] += n
					}
				}
				table = append(table, []string{
					fmt.Sprint(count), className[bursting], fmt.Sprintf("%.2f", peak),
					fmt.Sprintf("%.0f", fixed), fmt.Sprintf("%.0f", ours), fmt.Sprintf("%.0f%%", 100*(1-ours/fixed)),
					fmt.Sprintf("%.0f", meanQueue(halves, other)), fmt.Sprintf("%.0f", meanQueue(managed, other)),
				})
			}
		}
	}
	neither, be, rt, overload := cases[shares.NeitherFull], cases[shares.BestEffortFull], cases[shares.RealTimeFull], cases[shares.Overload]
	return experiment.Report{Method: experiment.MeanOfRuns(seed) + " A queue is the mean number of requests outstanding on a disk.", Table: table, Notes: []string{
		fmt.Sprintf("the paper's one figure is 59%% shorter, for a real-time burst on one disk. Sluice's best in any row is %.0f%%", 100*mostCut),
		"shares add no capacity: what the bursting class gains, the other class waits for",
	}, Musts: []experiment.Must{
		{
			Claim: fmt.Sprintf("all four cases occur (in all rows and runs, windows with neither class full %d, best-effort %d, real-time %d, overload %d)", neither, be, rt, overload),
			Holds: min(neither, be, rt, overload) > 0,
		},
		{Claim: "the bursting class's mean queue is shorter than under a fixed half in every row", Holds: shorter},
	}}
}
