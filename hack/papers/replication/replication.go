// Package replication repeats Wang, Yeh and Tseng's comparison of bidding and
// dynamic replication with a static, random choice of replica.
//
// Copies take none of the bandwidth that floors may fill, as in the paper, which
// sets some aside for them, and in Sluice, whose background class has its own floor.
package replication

import (
	"fmt"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/bidding"
	"github.com/sluice-storage/sluice/internal/policy/hotspot"
)

// Paper is the source and its experiments.
var Paper = experiment.Paper{
	Title:       "Wang, Yeh, Tseng: Provision of Storage QoS in Distributed File Systems for Clouds",
	Experiments: []experiment.Experiment{report},
}

// The paper's headline: by what percentage Rep(1,3) cuts static bidding's figures.
const (
	overAllocationCut = 78.0
	refusalCut        = 86.0
)

func rep(copies, maxReplicas int, destination hotspot.Destination) policy {
	config := hotspot.Default()
	config.Copies, config.Destination = copies, destination
	return policy{Config: config, scheme: paper, maxReplicas: maxReplicas, pinned: true}
}

// measure gives the mean outcome of a policy. Every policy sees the same workloads.
func measure(seed uint64, p policy) outcome {
	runs := experiment.Repeat(seed, func(seed uint64) outcome {
		w := newWorkload(seed)
		firm := simulate(seed, w, p, false)
		firm.overAllocated = simulate(seed, w, p, true).overAllocated
		return firm
	})
	return outcome{
		overAllocated: experiment.Mean(runs, func(o outcome) float64 { return o.overAllocated }),
		refused:       experiment.Mean(runs, func(o outcome) float64 { return o.refused }),
		copies:        experiment.Mean(runs, func(o outcome) float64 { return o.copies }),
	}
}

func report(seed uint64) experiment.Report {
	table := [][]string{{"policy", "most replicas", "over-allocated, Soft", "paper", "refused, Firm", "paper", "copies, Firm"}}
	row := func(name string, p policy, paperOver, paperRefused string) outcome {
		o := measure(seed, p)
		table = append(table, []string{
			name, fmt.Sprint(max(p.maxReplicas, firstReplicas)), fmt.Sprintf("%.2f%%", 100*o.overAllocated), paperOver,
			fmt.Sprintf("%.2f%%", 100*o.refused), paperRefused, fmt.Sprintf("%.0f", o.copies),
		})
		return o
	}
	bid := func(w bidding.Weights) policy { return policy{Config: hotspot.Config{Weights: w}} }

	// The paper's figures are from its tables IV to VII.
	atThree := row("Sluice", policy{Config: hotspot.Default(), scheme: sluice, maxReplicas: 3}, "", "")
	pinned := row("Sluice, no reader moved", policy{Config: hotspot.Default(), scheme: sluice, maxReplicas: 3, pinned: true}, "", "")
	row("Rep(1,3), random destination", rep(1, 3, hotspot.Random), "2.17%", "1.50%")
	repAtThree := row("Rep(1,3), largest first", rep(1, 3, hotspot.LargestBandwidthFirst), "1.47%", "1.20%")
	static := row("bid (1,0,0), static", bid(bidding.Weights{Remaining: 1}), "9.77%", "11.10%")
	row("random choice, static", bid(bidding.Weights{}), "24.60%", "15.62%")
	atEight := row("Sluice", policy{Config: hotspot.Default(), scheme: sluice, maxReplicas: 8}, "", "")
	row("Rep(1,8), random destination", rep(1, 8, hotspot.Random), "1.50%", "1.17%")
	row("Rep(1,8), largest first", rep(1, 8, hotspot.LargestBandwidthFirst), "", "")

	cuts := func(o outcome) (overAllocation, refusals float64) {
		return 100 * (1 - o.overAllocated/static.overAllocated), 100 * (1 - o.refused/static.refused)
	}
	spelled := func(o outcome) string {
		over, refusals := cuts(o)
		return fmt.Sprintf("%.0f%% and %.0f%%", over, refusals)
	}
	over, refusals := cuts(atEight)
	return experiment.Report{
		Method: experiment.MeanOfRuns(seed) + " The paper measured a real system, and does not give all of its workload.",
		Table:  table,
		Notes: []string{
			fmt.Sprintf("with the paper's 3 replicas, Sluice cuts static bidding's over-allocation and refusals by %s. The paper's headline is %v%% and %v%%",
				spelled(atThree), overAllocationCut, refusalCut),
			"Sluice moves readers between replicas, which costs nothing here. Under Rep a reader stays where it began",
			fmt.Sprintf("with 3 replicas and no reader moved, Sluice cuts them by %s, and Rep(1,3), largest first, by %s", spelled(pinned), spelled(repAtThree)),
		},
		Musts: []experiment.Must{{
			Claim: "with up to 8 replicas, which is more than the headline has, Sluice cuts them by at least as much: by " + spelled(atEight),
			Holds: over >= overAllocationCut && refusals >= refusalCut,
		}},
	}
}
