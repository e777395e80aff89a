package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/sluice-storage/sluice/internal/policy/readplan"
)

// exactUpTo is the most candidates of which every set is considered.
const exactUpTo = 20

// A candidate is a backend that can take a replica, or has one.
type candidate struct {
	*Backend
	held            bool
	fixedCost, load float64
}

func candidates(c Contract, current, others []Backend) []candidate {
	needs, others := c.weighing(others)
	booking, usage := c.Booking(), c.usage()
	pool := make([]candidate, 0, len(current)+len(others))
	for i := range current {
		pool = append(pool, candidate{Backend: c.judging(&current[i]), held: true, fixedCost: usage.fixedCost(current[i].Prices)})
	}
	for i := range others {
		b := &others[i]
		if b.Unfit == "" && b.Free().Covers(needs) && !slices.ContainsFunc(current, func(o Backend) bool { return o.Name == b.Name }) {
			pool = append(pool, candidate{Backend: c.judging(b), fixedCost: usage.fixedCost(b.Prices), load: b.loadWith(booking)})
		}
	}
	slices.SortFunc(pool, func(a, b candidate) int {
		return cmp.Or(
			cmp.Compare(a.fixedCost, b.fixedCost), cmp.Compare(a.Prices.Read, b.Prices.Read),
			cmp.Compare(a.remoteness(), b.remoteness()), c.roomier(a.Backend, b.Backend, a.load, b.load),
		)
	})
	return pool
}

func domains(pool []candidate) int {
	seen := map[Site]bool{}
	for _, b := range pool {
		seen[b.domain()] = true
	}
	return len(seen)
}

func zones(pool []candidate) int {
	seen := map[string]bool{}
	for _, b := range pool {
		if b.Bucket == "" {
			seen[b.Zone] = true
		}
	}
	return len(seen)
}

// shortlist keeps, in their order, the held candidates and those that lead in
// some respect. The most available and the fastest are always among them, so a
// contract with only one of the two targets is never refused for want of searching.
func shortlist(c Contract, pool []candidate) []candidate {
	if len(pool) <= exactUpTo {
		return pool
	}
	usage := c.usage()
	alone := func(b candidate) float64 { return usage.alone(b.Prices) }
	inTime := func(b candidate) float64 { return b.Latency.At(c.Latency.Within) * c.flushedInTime(b.Backend) }
	keep := make([]bool, len(pool))
	take := func(n int, spread bool, rank func(candidate) float64) {
		for _, i := range leaders(pool, n, spread, rank) {
			keep[i] = true
		}
	}
	take(c.Replicas+1, true, func(b candidate) float64 { return b.fixedCost })
	take(c.Replicas, false, func(b candidate) float64 { return b.fixedCost })
	take(3, false, alone)
	if c.Availability > 0 {
		take(c.mostReplicas(), false, func(b candidate) float64 { return -b.Availability })
		// The price of a nine.
		take(c.Replicas+1, true, func(b candidate) float64 { return (b.fixedCost + certainty) / -math.Log1p(-b.Availability) })
	}
	if c.Latency.Within > 0 {
		take(min(c.mostReplicas(), readplan.MaxChain), false, func(b candidate) float64 { return -inTime(b) })
		take(2, false, func(b candidate) float64 { return (alone(b) + certainty) / inTime(b) })
		take(3, true, func(b candidate) float64 {
			if inTime(b) < c.Latency.Fraction {
				return math.Inf(1)
			}
			return alone(b)
		})
	}
	var short []candidate
	for i, b := range pool {
		if keep[i] || b.held {
			short = append(short, b)
		}
	}
	return short
}

// leaders returns the indices of up to n candidates of the lowest rank, each in a
// domain of its own. With spread, a zone that has fewer of them comes first.
func leaders(pool []candidate, n int, spread bool, rank func(candidate) float64) []int {
	ranks, crowd, out := make([]float64, len(pool)), make([]int, len(pool)), make([]bool, len(pool))
	for i, b := range pool {
		ranks[i] = rank(b)
	}
	var chosen []int
	for range n {
		best := -1
		for i := range pool {
			if !out[i] && (best < 0 || crowd[i] < crowd[best] || crowd[i] == crowd[best] && ranks[i] < ranks[best]) {
				best = i
			}
		}
		if best < 0 {
			break
		}
		chosen = append(chosen, best)
		for i, b := range pool {
			out[i] = out[i] || b.domain() == pool[best].domain()
			if spread && b.sharesZone(pool[best].Site) {
				crowd[i]++
			}
		}
	}
	return chosen
}

func (s Site) sharesZone(o Site) bool { return s.Bucket == "" && o.Bucket == "" && s.Zone == o.Zone }
