package attach

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
)

// The claim's labels are empty until a restarted agent has heard from the API server.
var volumeLabels = []string{"volume", "namespace", "persistentvolumeclaim"}

func describe(name, help string, more ...string) *prometheus.Desc {
	return prometheus.NewDesc("sluice_"+name, help, slices.Concat(volumeLabels, more), nil)
}

type metric[T any] struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(T) float64
}

var (
	phaseDesc = describe("volume_phase", "1 for the phase that the volume's engine is in.", "phase")

	volumeMetrics = []metric[dataplane.Status]{
		{describe("volume_reads_total", "Read requests."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.Reads) }},
		{describe("volume_writes_total", "Write requests."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.Writes) }},
		{describe("volume_flushes_total", "Flush requests."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.Flushes) }},
		{describe("volume_read_bytes_total", "Bytes read."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.ReadBytes) }},
		{describe("volume_written_bytes_total", "Bytes written."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.WrittenBytes) }},
		{describe("volume_repaired_blocks_total", "Damaged 4 KiB blocks that were mended from a good replica."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.RepairedBlocks) }},
		{describe("volume_lost_blocks", "4 KiB blocks of which no replica has a good copy."), prometheus.GaugeValue,
			func(s dataplane.Status) float64 { return float64(s.LostBlocks) }},
		{describe("volume_contract_met", "0 while the volume misses its floor or its latency target."), prometheus.GaugeValue,
			func(s dataplane.Status) float64 { return one(!missed(s)) }},
		{describe("volume_timed_requests_total", "Requests that were held against a latency target."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.Latency.Requests) }},
		{describe("volume_late_requests_total", "Requests that took longer than the latency target."), prometheus.CounterValue,
			func(s dataplane.Status) float64 { return float64(s.Latency.Late) }},
	}

	// These run from the volume's making, and the others from the start of its engine.
	usageMetrics = []metric[api.Usage]{
		{describe("volume_backend_reads_total", "Billable reads sent to all backends."), prometheus.CounterValue,
			func(u api.Usage) float64 { return float64(u.Reads) }},
		{describe("volume_backend_writes_total", "Billable writes sent to all backends."), prometheus.CounterValue,
			func(u api.Usage) float64 { return float64(u.Writes) }},
		{describe("volume_request_cost_total", "What those requests have cost."), prometheus.CounterValue,
			func(u api.Usage) float64 { return u.RequestCost }},
		{describe("volume_out_of_contract_seconds_total", "Time for which the floor or the latency target was missed."), prometheus.CounterValue,
			func(u api.Usage) float64 { return u.OutOfContractSeconds }},
	}

	floorMetrics = []metric[engine.FloorStatus]{
		{describe("volume_floor_attainment_ratio", "The part of the floor owed in the last ten seconds that was delivered."), prometheus.GaugeValue,
			func(f engine.FloorStatus) float64 { return f.Attainment }},
		{describe("volume_floor_owed_seconds_total", "Seconds of its floor that the volume has asked for."), prometheus.CounterValue,
			func(f engine.FloorStatus) float64 { return f.Owed.Seconds() }},
		{describe("volume_floor_short_seconds_total", "Seconds of its floor that the volume asked for and did not get."), prometheus.CounterValue,
			func(f engine.FloorStatus) float64 { return f.Short.Seconds() }},
	}

	replicaMetrics = []metric[engine.ReplicaStatus]{
		{describe("replica_in_sync", "1 if the replica is in the in-sync set.", "backend"), prometheus.GaugeValue,
			func(r engine.ReplicaStatus) float64 { return one(r.InSync) }},
		{describe("replica_connected", "1 if the engine can use the replica.", "backend"), prometheus.GaugeValue,
			func(r engine.ReplicaStatus) float64 { return one(r.Connected) }},
		{describe("replica_reads_total", "Billable reads sent to the replica.", "backend"), prometheus.CounterValue,
			func(r engine.ReplicaStatus) float64 { return float64(r.Reads) }},
		{describe("replica_writes_total", "Billable writes sent to the replica.", "backend"), prometheus.CounterValue,
			func(r engine.ReplicaStatus) float64 { return float64(r.Writes) }},
		{describe("replica_unchecked_bytes", "Bytes left to compare before the replica is in sync.", "backend"), prometheus.GaugeValue,
			func(r engine.ReplicaStatus) float64 { return float64(r.BytesToCheck) }},
		{describe("replica_copied_bytes_total", "Bytes that repair has sent to the replica.", "backend"), prometheus.CounterValue,
			func(r engine.ReplicaStatus) float64 { return float64(r.CopiedBytes) }},
	}
)

// Describe implements prometheus.Collector.
func (a *Attacher) Describe(out chan<- *prometheus.Desc) {
	out <- phaseDesc
	for _, m := range volumeMetrics {
		out <- m.desc
	}
	for _, m := range latencyMetrics {
		out <- m.desc
	}
	for _, m := range usageMetrics {
		out <- m.desc
	}
	for _, m := range floorMetrics {
		out <- m.desc
	}
	for _, m := range replicaMetrics {
		out <- m.desc
	}
}

// Collect implements prometheus.Collector, for each volume with an engine on this node.
// Where maintenance runs beside a reader, it speaks for the replicas and the reader for the rest.
func (a *Attacher) Collect(out chan<- prometheus.Metric) {
	statuses := map[string]dataplane.Status{}
	for _, status := range append(a.Engines.Attached(), a.Engines.Readers()...) {
		a.Usage.Count(status)
		if holder, ok := statuses[status.Volume]; ok {
			status.Replicas, status.RepairedBlocks, status.LostBlocks = holder.Replicas, holder.RepairedBlocks, holder.LostBlocks
		}
		statuses[status.Volume] = status
	}
	for _, status := range statuses {
		claim := a.learned(status.Volume).claim
		send := func(desc *prometheus.Desc, kind prometheus.ValueType, value float64, more ...string) {
			labels := append([]string{status.Volume, claim.Namespace, claim.Name}, more...)
			out <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
		}
		for _, phase := range []engine.Phase{engine.Waiting, engine.Serving, engine.Deposed, engine.Failed} {
			send(phaseDesc, prometheus.GaugeValue, one(status.Phase == phase), string(phase))
		}
		for _, m := range volumeMetrics {
			send(m.desc, m.kind, m.value(status))
		}
		for _, m := range latencyMetrics {
			out <- m.of(&status.Latencies, status.Volume, claim.Namespace, claim.Name)
		}
		for _, m := range floorMetrics {
			send(m.desc, m.kind, m.value(status.Floor))
		}
		if total, known := a.Usage.Total(status.Volume); known {
			for _, m := range usageMetrics {
				send(m.desc, m.kind, m.value(total))
			}
		}
		for _, replica := range status.Replicas {
			for _, m := range replicaMetrics {
				send(m.desc, m.kind, m.value(replica), replica.Backend)
			}
		}
	}
}

func one(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
