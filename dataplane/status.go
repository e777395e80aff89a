package dataplane

import "github.com/sluice-storage/sluice/dataplane/engine"

// Status is a snapshot of one attach. Its counters run from the start of this process.
type Status struct {
	engine.Status
	Volume string
	// ID tells this attach from every other, and outlives the process with its device.
	ID          uint64
	Epoch       uint64
	Maintenance bool
	// ReadOnly is set for a reader. Epoch is then the write epoch that it reads.
	ReadOnly bool
	// Device is the path of the block device. It is empty for maintenance.
	Device string
	// Size is the device's, or for maintenance the engine's.
	Size      int64
	Hydration HydrationStatus
}

func (a *attachment) status() Status {
	s := Status{
		Status: a.engine.Status(), Volume: a.volume, ID: a.saved.ID, Epoch: a.saved.Epoch,
		Maintenance: a.device == nil, ReadOnly: a.saved.Reader, Size: a.size(),
	}
	if a.device != nil {
		s.Device, s.Known.WriteEpoch = a.device.Path(), a.saved.Epoch
	}
	if h := a.hydration(); h != nil {
		s.Hydration = h.status()
	}
	for i := range s.Replicas {
		r := &s.Replicas[i]
		if b := a.buckets.get(r.Backend); b != nil {
			usage := b.client.Usage()
			r.Reads, r.Writes, r.StoredBytes = usage.Reads, usage.Writes, b.storedBytes()
		}
	}
	return s
}
