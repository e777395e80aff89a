package balance

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

const (
	// mostMoved is the most shards that one step moves: 5%.
	mostMoved = Shards / 20
	// slower is the ratio of two latencies from which shards move. Few requests raise it.
	slower = 1.5
	// gain is the part of the shards that a server could give another that it
	// does give, for each factor of e beyond that.
	gain = 0.5
	// A server keeps 1/keptPart of an even share, so that it shows when it recovers.
	keptPart = 16
	// A server that is no slower than asFast times another takes shards from
	// it, if that has over uneven times as many.
	asFast = 1.1
	uneven = 1.25
	// evenSteps is about how many steps that takes.
	evenSteps = 8
)

// Next is the delegate's step. The reports are those of all live servers, by
// name. If these are not the table's servers it is WithServers. Otherwise it
// moves up to 5% of the shards from slow servers to their other candidates.
func (t Table) Next(reports map[string]Report) Table {
	if next := t.WithServers(slices.Collect(maps.Keys(reports))); !next.Equal(t) {
		return next
	}
	counts := t.counts()
	routes := t.routes(reports, counts)
	least := Shards / keptPart / max(len(t.servers), 1)
	// The routes take turns, the most urgent first, so that what a server
	// sheds is spread over all the others.
	for moved, before := 0, -1; moved > before; {
		before = moved
		for i := range routes {
			r := &routes[i]
			if moved == mostMoved || r.quota == 0 || counts[r.from] <= least || r.excess == 0 && counts[r.from] <= counts[r.to]+1 {
				continue
			}
			t.flip(r.shards[0])
			r.shards, r.quota = r.shards[1:], r.quota-1
			counts[r.from]--
			counts[r.to]++
			moved++
		}
	}
	return t
}

// A route is the shards that one server owns and another could.
type route struct {
	from, to int
	shards   []Shard
	// quota is how many should go. excess is the logarithm of how much too
	// slow their owner is, or zero if they only go to even out the counts.
	quota  int
	excess float64
}

func (t *Table) routes(reports map[string]Report, counts []int) []route {
	between := map[[2]int][]Shard{}
	for s := range Shard(len(t.pairs)) {
		if owner, other := t.sides(s); owner != other {
			between[[2]int{owner, other}] = append(between[[2]int{owner, other}], s)
		}
	}
	var routes []route
	for ends, shards := range between {
		r := route{from: ends[0], to: ends[1], shards: shards}
		r.weigh(reports[t.servers[r.from]], reports[t.servers[r.to]], counts)
		if r.quota > 0 {
			routes = append(routes, r)
		}
	}
	slices.SortFunc(routes, func(a, b route) int {
		return cmp.Or(cmp.Compare(b.excess, a.excess), cmp.Compare(a.from, b.from), cmp.Compare(a.to, b.to))
	})
	return routes
}

func (r *route) weigh(from, to Report, counts []int) {
	lopsided := float64(counts[r.from]) > uneven*float64(counts[r.to])
	if !from.known() {
		return
	}
	if !to.known() {
		// It may be fast, or have too few shards to show that it is slow. It is tried with a few more.
		if lopsided {
			r.quota = 1
		}
		return
	}
	ratio := float64(from.Latency) / float64(to.Latency)
	doubt := math.Sqrt(1/float64(from.Requests) + 1/float64(to.Requests))
	if r.excess = max(math.Log(ratio/slower)-doubt, 0); r.excess > 0 {
		r.quota = int(math.Ceil(min(gain*r.excess, 1) * float64(len(r.shards))))
	} else if lopsided && ratio*asFast >= 1 {
		r.quota = min(len(r.shards), 1+(counts[r.from]-counts[r.to])/(evenSteps*len(counts)))
	}
}
