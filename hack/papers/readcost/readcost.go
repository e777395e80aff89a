// Package readcost repeats Le, Bianchini and Nguyen's table of what a read costs
// under a latency target, and then slows a backend under a running volume.
package readcost

import (
	"fmt"
	"math"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Paper is the experiment.
var Paper = experiment.Paper{
	Title: "Le, Bianchini, Nguyen: A Cost-Effective Distributed File Service with QoS Guarantees",
	Run:   report,
}

const fraction = 0.95

func report(seed uint64) experiment.Report {
	replicas := backends()
	table := [][]string{{"95% within", "Base", "paper", "OptWait", "paper", "Best"}}
	matches, neverDearer := true, true
	for _, row := range paperTable() {
		cost := func(strategy readplan.Strategy) float64 {
			plan, ok := readplan.Cheapest(strategy, readplan.Target{Fraction: fraction, Within: row.within, ReadShare: new(1.0)}, replicas)
			if !ok {
				return math.NaN()
			}
			return plan.Cost
		}
		base, optWait, best := cost(readplan.Base), cost(readplan.OptWait), cost(readplan.Best)
		matches = matches && math.Abs(base-row.base) <= 0.01 && math.Abs(optWait-row.optWait) <= 0.01
		neverDearer = neverDearer && best <= min(base, optWait)+1e-9
		cells := []string{fmt.Sprintf("%d ms", row.within.Milliseconds())}
		for _, figure := range []float64{base, row.base, optWait, row.optWait, best} {
			cells = append(cells, fmt.Sprintf("%.2f", figure))
		}
		table = append(table, cells)
	}

	runs := experiment.Repeat(seed, func(seed uint64) slowdown { return simulate(seed, replicas) })
	mean := func(figure func(slowdown) float64) float64 { return experiment.Mean(runs, figure) }
	attainment := mean(func(s slowdown) float64 { return s.after.attainment() })
	return experiment.Report{Table: table, Musts: []experiment.Must{
		{Claim: "Base and OptWait match every row to 0.01", Holds: matches},
		{Claim: "Best is never dearer", Holds: neverDearer},
		{
			Claim: fmt.Sprintf("for 12 h after the cheap backend's latency doubles, attainment is within half a point of 95%% (%.2f%% at a cost of %.2f; before, %.2f%% at %.2f)",
				100*attainment, mean(func(s slowdown) float64 { return s.after.readCost() }),
				100*mean(func(s slowdown) float64 { return s.before.attainment() }), mean(func(s slowdown) float64 { return s.before.readCost() })),
			Holds: math.Abs(attainment-fraction) <= 0.005,
		},
	}}
}
