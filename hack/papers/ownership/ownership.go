// Package ownership repeats Cai, Xie and Zhu's comparison of self-balancing
// ownership with one hash, and with a fixed split in proportion to each server's power.
package ownership

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sluice-storage/sluice/hack/papers/experiment"
	"github.com/sluice-storage/sluice/internal/policy/balance"
)

// Paper is the source and its experiments.
var Paper = experiment.Paper{
	Title:       "Cai, Xie, Zhu: Performance Evaluation of A Load Self-Balancing Method for Heterogeneous Metadata Server Cluster",
	Experiments: []experiment.Experiment{report},
}

const (
	mostOverProportional = 1.25
	mostMoved            = 0.05
)

// owners are the index of each shard's server.
type owners [balance.Shards]int

// A policy gives the owners for the next interval.
type policy func(servers []*server, reports map[string]balance.Report) owners

func ownersOf(table balance.Table, servers []*server) (o owners) {
	for b := range o {
		name := table.Owner(balance.Shard(b))
		o[b] = slices.IndexFunc(servers, func(s *server) bool { return s.name == name })
	}
	return o
}

func selfBalancing() policy {
	var table balance.Table
	return func(servers []*server, reports map[string]balance.Report) owners {
		table = table.Next(reports)
		return ownersOf(table, servers)
	}
}

// oneHash keeps the first table, in which each shard is with its first candidate.
func oneHash() policy {
	var first *owners
	return func(servers []*server, reports map[string]balance.Report) owners {
		if first == nil {
			first = new(selfBalancing()(servers, reports))
		}
		return *first
	}
}

// proportional keeps all servers equally busy. That is no bound on latency, which is
// lower if the slow servers get less than their proportion.
func proportional() policy {
	return func([]*server, map[string]balance.Report) (o owners) {
		server, due := 0, powers[0]
		for b := range o {
			if float64(b)+0.5 > due/totalPower*balance.Shards {
				server++
				due += powers[server]
			}
			o[b] = server
		}
		return o
	}
}

// An outcome is what one run gave after the warm-up.
type outcome struct {
	// latency is the mean, in seconds. moved and mostMoved are the mean and the greatest part of the shards in an interval.
	latency, moved, mostMoved float64
}

func simulate(seed uint64, load float64, next policy) outcome {
	random := rand.New(rand.NewPCG(seed, 0))
	servers, pending := newServers(random, load), requests(random)
	var out outcome
	var current owners
	var counted, intervals int
	for now := time.Duration(0); len(pending) > 0; now += interval {
		reports := map[string]balance.Report{}
		for _, s := range servers {
			reports[s.name] = s.report(now)
		}
		before := current
		current = next(servers, reports)
		for ; len(pending) > 0 && pending[0].at < now+interval; pending = pending[1:] {
			latency := servers[current[pending[0].shard]].take(pending[0].at)
			if now >= warmUp {
				out.latency += latency.Seconds()
				counted++
			}
		}
		if now >= warmUp {
			moved := partMoved(before, current)
			out.moved += moved
			intervals++
			out.mostMoved = max(out.mostMoved, moved)
		}
	}
	out.latency /= float64(counted)
	out.moved /= float64(intervals)
	return out
}

func partMoved(before, after owners) (part float64) {
	for b := range before {
		if before[b] != after[b] {
			part += 1.0 / balance.Shards
		}
	}
	return part
}

func report(seed uint64) experiment.Report {
	table := [][]string{{"load", "latency, one hash", "proportional split", "Sluice", "of the split's", "shards moved in an interval", "most in any run"}}
	near, calm := true, true
	for _, load := range []float64{0.3, 0.5} {
		// All three see the same requests.
		runs := func(newPolicy func() policy) []outcome {
			return experiment.Repeat(seed, func(seed uint64) outcome { return simulate(seed, load, newPolicy()) })
		}
		latency := func(runs []outcome) float64 {
			return experiment.Mean(runs, func(o outcome) float64 { return o.latency })
		}
		ours, split := runs(selfBalancing), latency(runs(proportional))
		most := slices.MaxFunc(ours, func(a, b outcome) int { return cmp.Compare(a.mostMoved, b.mostMoved) }).mostMoved
		near, calm = near && latency(ours) <= mostOverProportional*split, calm && most <= mostMoved
		table = append(table, []string{
			fmt.Sprint(load), fmt.Sprintf("%.2f s", latency(runs(oneHash))), fmt.Sprintf("%.2f s", split),
			fmt.Sprintf("%.2f s", latency(ours)), fmt.Sprintf("%.2f×", latency(ours)/split),
			fmt.Sprintf("%.2f%%", 100*experiment.Mean(ours, func(o outcome) float64 { return o.moved })),
			fmt.Sprintf("%.2f%%", 100*most),
		})
	}
	return experiment.Report{Method: experiment.MeanOfRuns(seed) + " The first hour of each is left out.", Table: table, Notes: []string{
		"the split is fixed, in proportion to the servers' powers. It is no bound, and not the paper's optimal PAD, which was not run",
		"the paper moves 34% of the load in an interval, but on a real trace. Here all shards are equally popular, which calls for fewer moves",
	}, Musts: []experiment.Must{
		{Claim: fmt.Sprintf("after the first hour, mean latency is within %v× of the proportional split's", mostOverProportional), Holds: near},
		{Claim: fmt.Sprintf("after the first hour, no interval moves more than %v%% of the shards", 100*mostMoved), Holds: calm},
	}}
}
