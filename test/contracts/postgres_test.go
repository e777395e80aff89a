//go:build cluster

package contracts

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

// A run is what pgbench has logged of its transactions.
type run struct {
	length    time.Duration
	latencies []time.Duration
}

func (r run) perSecond() float64 { return float64(len(r.latencies)) / r.length.Seconds() }

func (r run) p99() time.Duration {
	return slices.Sorted(slices.Values(r.latencies))[len(r.latencies)*99/100]
}

func (r run) plus(other run) run {
	return run{r.length + other.length, slices.Concat(r.latencies, other.latencies)}
}

func (r run) String() string {
	return fmt.Sprintf("%.0f transactions a second, p99 %v", r.perSecond(), r.p99().Round(100*time.Microsecond))
}

func pgbench(t *testing.T, server *h.Pod, length time.Duration) run {
	t.Helper()
	r := run{length: length.Round(time.Second)}
	// The third field of the log is the transaction's time in microseconds.
	log := server.Sh(fmt.Sprintf(`cd "$(mktemp --directory)"
		pgbench --no-vacuum --client 4 --time %.0f --log >/dev/null
		cut -d' ' -f3 pgbench_log.*`, r.length.Seconds()))
	for field := range strings.FieldsSeq(log) {
		took, err := time.ParseDuration(field + "us")
		h.Must(t, err)
		r.latencies = append(r.latencies, took)
	}
	return r
}

func TestPostgreSQLUnderTheSuggestedContract(t *testing.T) {
	h.Run(t, "hack/cluster", "load", "postgres")
	ns := newNamespace(t)
	db := ns.Request("db", "{size: 2Gi, replicas: {min: 3}}", h.On(h.Nodes...))
	server, others := db.RequestPod("db", h.Node1, h.PostgresServer, h.WithCPU), requestNeighbours(ns, 1<<10)
	fill(others.pods...)
	server.AwaitReady()
	server.AwaitPostgres()
	server.Sh("pgbench --initialize --quiet --scale 20")

	_, stop := others.start(t, noises[0])
	t.Logf("with no contract, beside %s: %v", noises[0].name, pgbench(t, server, *length/3))
	stop()
	alone := pgbench(t, server, *length)
	t.Logf("alone: %v", alone)

	var explained struct {
		Suggested json.RawMessage `json:"suggested"`
	}
	h.Must(t, json.Unmarshal([]byte(h.Run(t, "bin/sluice", "explain", db.Name, "-n", ns.Name, "-o", "json")), &explained))
	t.Logf("sluice explain suggests %s", strings.Join(strings.Fields(string(explained.Suggested)), " "))
	apply(t, db, string(explained.Suggested))

	for _, kind := range noises {
		t.Run(kind.name, func(t *testing.T) {
			// The machine's speed drifts, so the baseline is taken on both sides of each round.
			const rounds = 3
			alone, beside := pgbench(t, server, *length/2/rounds), run{}
			var theirs float64
			var stood time.Duration
			for range rounds {
				moved, stop := others.start(t, kind)
				end := moved.watch()
				beside = beside.plus(pgbench(t, server, *length/rounds))
				rate, longest := end()
				theirs, stood = theirs+rate/rounds, max(stood, longest)
				stop()
				alone = alone.plus(pgbench(t, server, *length/2/rounds))
			}
			t.Logf("alone: %v. Beside neighbours that move %.1f MiB/s: %v", alone, theirs/h.MiB, beside)
			atLeast(t, "transactions kept", beside.perSecond()/alone.perSecond(), 0.8)
			if beside.p99() > 2*alone.p99() {
				t.Error("the p99 may be twice that alone")
			}
			if t.Logf("the neighbours stood still for %.1f s at most", stood.Seconds()); stood > 5*time.Second {
				t.Error("they were starved")
			}
		})
	}
}
