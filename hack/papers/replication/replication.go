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

// Paper is the experiment.
var Paper = experiment.Paper{
	Title: "Wang, Yeh, Tseng: Provision of Storage QoS in Distributed File Systems for Clouds",
	Run:   report,
}

// The paper's headline: by how much replication cuts static bidding's figures.
const (
	overAllocationCut = 0.78
	refusalCut        = 0.86
)

func rep(copies, maxReplicas int, destination hotspot.Destination) policy {
	config := hotspot.Default()
	config.Copies, config.Destination = copies, destination
	return policy{config, paper, maxReplicas}
}

func report(seed uint64) experiment.Report {
	table := [][]string{{"policy", "over-allocated, Soft", "paper", "refused, Firm", "paper", "copies, Firm"}}
	row := func(name string, p policy, paperOver, paperRefused string) (over, refused float64) {
		runs := experiment.Repeat(seed, func(seed uint64) outcome {
			w := newWorkload(seed)
			firm := simulate(seed, w, p, false)
			firm.overAllocated = simulate(seed, w, p, true).overAllocated
			return firm
		})
		over = experiment.Mean(runs, func(o outcome) float64 { return o.overAllocated })
		refused = experiment.Mean(runs, func(o outcome) float64 { return o.refused })
		copies := experiment.Mean(runs, func(o outcome) float64 { return float64(o.copies) })
		table = append(table, []string{
			name, fmt.Sprintf("%.2f%%", 100*over), paperOver, fmt.Sprintf("%.2f%%", 100*refused), paperRefused, fmt.Sprintf("%.0f", copies),
		})
		return over, refused
	}
	bid := func(w bidding.Weights) policy { return policy{Config: hotspot.Config{Weights: w}} }

	row("random choice, static", bid(bidding.Weights{}), "24.6%", "15.6%")
	staticOver, staticRefused := row("bid (1,0,0), static", bid(bidding.Weights{Remaining: 1}), "9.8%", "11.1%")
	row("Rep(1,3), random destination", rep(1, 3, hotspot.Random), "2.2%", "1.5%")
	row("Rep(1,3), largest first", rep(1, 3, hotspot.LargestBandwidthFirst), "1.5%", "1.2%")
	row("Rep(1,8), largest first", rep(1, 8, hotspot.LargestBandwidthFirst), "", "")
	over, refused := row("Sluice, up to 8 replicas", policy{hotspot.Default(), sluice, 8}, "", "")

	cuts := func(what string, ours, static, least float64) experiment.Must {
		cut := 1 - ours/static
		return experiment.Must{
			Claim: fmt.Sprintf("Sluice cuts static bidding's %s by at least %.0f%%: by %.1f%%", what, 100*least, 100*cut),
			Holds: cut >= least,
		}
	}
	return experiment.Report{Table: table, Musts: []experiment.Must{
		cuts("over-allocation", over, staticOver, overAllocationCut),
		cuts("refusals", refused, staticRefused, refusalCut),
	}}
}
