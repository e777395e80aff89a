package dataplane

import (
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/policy/readplan"
	"github.com/sluice-storage/sluice/internal/policy/scheduler"
)

// Settings are the parts of a volume that may change while it is attached.
type Settings struct {
	Replicas []Replica
	// BytesPerSecond and IOPS are the ceilings. Zero means none.
	BytesPerSecond int64
	IOPS           int64
	// Floor is the volume's, by which delivery is judged.
	Floor scheduler.Rates
	// Soft floors are served after all firm ones.
	Soft bool
	// Weight is the volume's part of what floors leave over. Zero means 100.
	Weight int64
	// Latency has reads follow the cheapest plan that keeps it.
	Latency readplan.Target
	// InDoubt says that the record has gone back in time, and waits for Status to have Heard.
	InDoubt bool
	// Used says that the record has the volume as holding a user's data.
	Used bool
}

// Replica says where one of a volume's replicas is.
type Replica struct {
	Backend string
	Node    string
	Address string
	// Bucket is set for a replica in an object store, in place of Node and Address.
	// With no credentials it keeps those that the attach has.
	Bucket *objectstore.Config
	// Rates are a bucket's, to which this node paces its volumes together.
	Rates scheduler.Rates
	// Retiring takes the replica out of the set, once another member is serving.
	Retiring bool
	// Floor is what is reserved for the volume on the backend.
	Floor scheduler.Rates
	// ReadCost is the price of a read there, and Latency what is stated of its reads.
	ReadCost float64
	Latency  readplan.CDF
}

// engineSettings works out what depends on this node, and leaves the buckets' credentials out.
func (n *Node) engineSettings(s Settings) engine.Settings {
	settings := engine.Settings{
		BytesPerSecond: s.BytesPerSecond, IOPS: s.IOPS, Floor: s.Floor, InDoubt: s.InDoubt, Used: s.Used, Latency: s.Latency,
	}
	for _, r := range s.Replicas {
		settings.Replicas = append(settings.Replicas, engine.Replica{
			Backend: r.Backend, Node: r.Node, Address: r.Address, Retiring: r.Retiring, ReadCost: r.ReadCost, Latency: r.Latency,
			Bucket: r.Bucket != nil, Local: r.Bucket == nil && r.Node == n.config.Name,
			Share: wire.Share{Rates: r.Floor, Soft: s.Soft, Weight: s.Weight, RealTime: s.Latency.Within > 0},
		})
	}
	return settings
}
