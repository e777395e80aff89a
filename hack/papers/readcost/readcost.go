// Package readcost repeats Le, Bianchini and Nguyen's table of what a read costs
// under a latency target, and then slows a backend under a running volume.
package readcost

import (
	"fmt"
	"math"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// Paper is the source and its experiments.
var Paper = experiment.Paper{
	Title:       "Le, Bianchini, Nguyen: A Cost-Effective Distributed File Service with QoS Guarantees",
	Experiments: []experiment.Experiment{costs, slowBackend},
}

const fraction = 0.95

func costs(uint64) experiment.Report {
	replicas := backends()
	table := [][]string{{"95% within", "Base", "paper", "OptWait", "paper", "Best"}}
	matches, neverDearer, noBetter := true, true, 0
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
		if best > min(base, optWait)-0.005 {
			noBetter++
		}
		cells := []string{fmt.Sprintf("%d ms", row.within.Milliseconds())}
		for _, figure := range []float64{base, row.base, optWait, row.optWait, best} {
			cells = append(cells, fmt.Sprintf("%.2f", figure))
		}
		table = append(table, cells)
	}

	return experiment.Report{
		Method: "The cost of a read, computed and not simulated.", Table: table,
		Notes: []string{
			"the backends' latencies were fitted to the paper's table, so a match checks the arithmetic and is no second measurement",
			fmt.Sprintf("Best does no better than the cheaper of Base and OptWait in %d of %d rows", noBetter, len(table)-1),
		},
		Musts: []experiment.Must{
			{Claim: "Base and OptWait match every row to 0.01", Holds: matches},
			{Claim: "Best is never dearer", Holds: neverDearer},
		},
	}
}

func slowBackend(seed uint64) experiment.Report {
	replicas := backends()
	runs := experiment.Repeat(seed, func(seed uint64) slowdown { return simulate(seed, replicas) })
	table := [][]string{{"period", fmt.Sprint("reads within ", within), "cost of a read"}}
	row := func(name string, of func(slowdown) period) float64 {
		attainment := experiment.Mean(runs, func(s slowdown) float64 { return of(s).attainment() })
		cost := experiment.Mean(runs, func(s slowdown) float64 { return of(s).readCost() })
		table = append(table, []string{name, fmt.Sprintf("%.2f%%", 100*attainment), fmt.Sprintf("%.2f", cost)})
		return attainment
	}
	row("2 h before", func(s slowdown) period { return s.before })
	after := row("12 h after", func(s slowdown) period { return s.after })
	return experiment.Report{
		Method: experiment.MeanOfRuns(seed) + " The cheap backend's latency doubles. The paper has no such experiment.", Table: table,
		Musts: []experiment.Must{{Claim: "afterwards, attainment is within half a point of 95%", Holds: math.Abs(after-fraction) <= 0.005}},
	}
}
