// Package classshares repeats Sundaram and Shenoy's comparison of self-managing
// class shares with a fixed half for each class, through a burst in one class.
package classshares

import (
	"fmt"
	"math/rand/v2"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/shares"
)

// Paper is the experiment.
var Paper = experiment.Paper{
	Title: "Sundaram, Shenoy: Bandwidth Allocation in a Self-Managing Multimedia File Server",
	Run:   report,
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
	// queue is the bursting class's mean number of requests outstanding on a disk.
	queue float64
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
		out.queue += float64(d.waited[w.bursting]) / float64(d.now) / float64(count)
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

func report(seed uint64) experiment.Report {
	table := [][]string{{"disks", "bursting class", "to load", "queue, fixed half", "queue, Sluice", "shorter by", "paper"}}
	var cases [shares.Overload + 1]int
	shorter := true
	for _, count := range []int{1, 8} {
		for bursting := range classCount {
			for _, peak := range peaks[count] {
				// Both policies see the same arrivals.
				runs := func(bounds shares.Bounds) []outcome {
					return experiment.Repeat(seed, func(seed uint64) outcome {
						return simulate(seed, workload{bursting, peak}, count, bounds)
					})
				}
				queue := func(o outcome) float64 { return o.queue }
				managed := runs(defaultBounds)
				fixed, ours := experiment.Mean(runs(fixedHalf), queue), experiment.Mean(managed, queue)
				shorter = shorter && ours < fixed
				for _, o := range managed {
					for rule, n := range o.cases {
						cases[rule] += n
					}
				}
				table = append(table, []string{
					fmt.Sprint(count), className[bursting], fmt.Sprintf("%.2f", peak),
					fmt.Sprintf("%.0f", fixed), fmt.Sprintf("%.0f", ours), fmt.Sprintf("%.0f%%", 100*(1-ours/fixed)), "59%",
				})
			}
		}
	}
	neither, be, rt, overload := cases[shares.NeitherFull], cases[shares.BestEffortFull], cases[shares.RealTimeFull], cases[shares.Overload]
	return experiment.Report{Table: table, Musts: []experiment.Must{
		{
			Claim: fmt.Sprintf("all four cases occur (windows with neither class full %d, best-effort %d, real-time %d, overload %d)", neither, be, rt, overload),
			Holds: min(neither, be, rt, overload) > 0,
		},
		{Claim: "the bursting class's mean queue is shorter than under a fixed half in every row", Holds: shorter},
	}}
}
