package ownership

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/balance"
)

const (
	requestCount = 33540
	runFor       = 6 * time.Hour
	warmUp       = time.Hour
	interval     = 3 * time.Minute
	paretoShape  = 1.5
)

var powers = []float64{11, 9, 7, 5, 3, 1}

const totalPower = 36

type request struct {
	at    time.Duration
	shard balance.Shard
}

// requests have independent Pareto gaps, and so take runFor only on average.
// Squeezing them into it would turn one long silence into a load near 1 for the rest of the run.
func requests(random *rand.Rand) []request {
	const leastGap = float64(runFor) / requestCount * (paretoShape - 1) / paretoShape
	all := make([]request, requestCount)
	var at time.Duration
	for i := range all {
		at += time.Duration(leastGap * math.Exp(random.ExpFloat64()/paretoShape))
		all[i] = request{at, balance.Shard(random.IntN(balance.Shards))}
	}
	return all
}

// A server takes its requests first come, first served.
type server struct {
	name    string
	service time.Duration
	queue   []job
	meter   balance.Meter
}

type job struct{ arrived, ends time.Duration }

// newServers returns servers that the requests keep busy for this part of the
// time, if each has its due. Their names, and so the hashes, differ from run to run.
func newServers(random *rand.Rand, load float64) []*server {
	var servers []*server
	for _, power := range powers {
		servers = append(servers, &server{
			name:    fmt.Sprintf("server-%x", random.Uint64()),
			service: time.Duration(load * totalPower / power * float64(runFor) / requestCount),
		})
	}
	return servers
}

// take returns the latency that a request will have.
func (s *server) take(now time.Duration) time.Duration {
	begins := now
	if len(s.queue) > 0 {
		begins = max(now, s.queue[len(s.queue)-1].ends)
	}
	s.queue = append(s.queue, job{now, begins + s.service})
	return begins + s.service - now
}

// report knows only the latencies of the requests that have ended.
func (s *server) report(now time.Duration) balance.Report {
	for ; len(s.queue) > 0 && s.queue[0].ends <= now; s.queue = s.queue[1:] {
		s.meter.Observe(s.queue[0].ends - s.queue[0].arrived)
	}
	if len(s.queue) == 0 {
		return s.meter.Report(0)
	}
	return s.meter.Report(now - s.queue[0].arrived)
}
