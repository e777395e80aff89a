package dataplane

import (
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/wire"
)

// The exported types are kept apart from the engine's, which are free to change.

func (n *Node) engineSettings(s Settings) engine.Settings {
	settings := engine.Settings{
		BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS, Floor: engine.Rates(s.Floor), InDoubt: s.InDoubt, Used: s.Used,
		Latency: engine.Target{Step: engine.Step{Fraction: s.Latency.Fraction, Within: s.Latency.Within}, ReadShare: s.Latency.ReadShare},
	}
	for _, r := range s.Replicas {
		replica := engine.Replica{
			Backend: r.Backend, Address: r.Address, Retiring: r.Retiring, ReadCost: r.ReadCost,
			Bucket: r.Bucket != nil, Local: r.Bucket == nil && r.Node == n.config.Name,
			Share: wire.Share{
				BytesPerSecond: r.Floor.BytesPerSecond, IOPS: r.Floor.IOPS, Soft: s.Soft, Weight: s.Weight, RealTime: s.Latency.Within > 0,
			},
		}
		for _, step := range r.Latency {
			replica.Latency = append(replica.Latency, engine.Step(step))
		}
		settings.Replicas = append(settings.Replicas, replica)
	}
	return settings
}

func (a *attachment) status() Status {
	e := a.engine.Status()
	s := Status{
		Volume: a.volume, ID: a.saved.ID, Epoch: a.saved.Epoch, Maintenance: a.device == nil, ReadOnly: a.saved.Reader,
		Size: a.size(), SnapshotPoint: SnapshotPointStatus{Name: e.SnapshotPoint.Name, Done: e.SnapshotPoint.Done, Size: e.SnapshotPoint.Size, Members: e.SnapshotPoint.Members, Reason: e.SnapshotPoint.Reason},
		Known: e.Known, Heard: e.Heard, Later: e.Later,
		Phase: Phase(e.Phase), Reason: e.Reason,
		Repairing: e.Repairing, Scrubbing: e.Scrubbing, ScrubOffset: e.ScrubOffset,
		RepairedBlocks: e.RepairedBlocks, LostBlocks: e.LostBlocks,
		Reads: e.Reads, Writes: e.Writes, Flushes: e.Flushes, ReadBytes: e.ReadBytes, WrittenBytes: e.WrittenBytes, Latencies: e.Latencies,
		Latency: LatencyStatus(e.Latency), OutOfContract: e.OutOfContract, NoSpaceOn: e.NoSpaceOn,
		Floor: FloorStatus{
			Breached: e.Floor.Breached, Attainment: e.Floor.Attainment, Cause: e.Floor.Cause, Backend: e.Floor.Backend,
			Owed: e.Floor.Owed, Short: e.Floor.Short,
		},
	}
	if a.device != nil {
		s.Device, s.Known.WriteEpoch = a.device.Path(), a.saved.Epoch
	}
	if f := a.hydration.Load(); f != nil {
		s.Hydration = f.status()
	}
	for _, r := range e.Replicas {
		replica := ReplicaStatus{
			Backend: r.Backend, InSync: r.InSync, Connected: r.Connected, Missing: r.Missing, Reason: r.Reason,
			BytesToCheck: r.BytesToCheck, CopiedBytes: r.CopiedBytes, Reads: r.Reads, Writes: r.Writes, BadReads: r.BadReads,
		}
		if b := a.buckets.get(r.Backend); b != nil {
			usage := b.client.Usage()
			replica.Reads, replica.Writes, replica.StoredBytes = usage.Reads, usage.Writes, b.storedBytes()
		}
		s.Replicas = append(s.Replicas, replica)
	}
	return s
}
