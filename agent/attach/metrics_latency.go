package attach

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/latency"
)

// Every bucket is a series for every volume, so few of the engine's are exported.
var (
	// requestBuckets rise fourfold from 256 µs to 1 s.
	requestBuckets = []int{16, 24, 32, 40, 48, 56, 64}
	// flushBuckets double from 256 µs to 66 ms, since commits wait for flushes, and go on fourfold to 17 s.
	flushBuckets = []int{16, 20, 24, 28, 32, 36, 40, 44, 48, 56, 64, 72, 80}

	latencyMetrics = []latencyMetric{
		{describe("volume_read_latency_seconds", "The time of a read, for each 128 KiB of it."), requestBuckets,
			func(l *engine.Latencies) *latency.Histogram { return &l.Read }},
		{describe("volume_write_latency_seconds", "The time of a write, for each 128 KiB of it."), requestBuckets,
			func(l *engine.Latencies) *latency.Histogram { return &l.Write }},
		{describe("volume_flush_latency_seconds", "The time of a flush."), flushBuckets,
			func(l *engine.Latencies) *latency.Histogram { return &l.Flush }},
	}
)

type latencyMetric struct {
	desc      *prometheus.Desc
	buckets   []int
	histogram func(*engine.Latencies) *latency.Histogram
}

func (m latencyMetric) of(latencies *engine.Latencies, labels ...string) prometheus.Metric {
	h, within := m.histogram(latencies), map[float64]uint64{}
	var count uint64
	for bucket, n := range h.Counts {
		if count += uint64(n); slices.Contains(m.buckets, bucket) {
			within[latency.Bound(bucket).Seconds()] = count
		}
	}
	return prometheus.MustNewConstHistogram(m.desc, count, h.Sum.Seconds(), within, labels...)
}
