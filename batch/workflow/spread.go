package workflow

import (
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/policy/blockcache"
)

const mib = 1 << 20

// spread is the largest part of a Workflow's caches that falls to one node, as a
// ratio of MiB. Until a cache is placed, each node keeps that part free for it: what
// a full node cannot take goes to the others.
type spread struct{ largest, of int64 }

// spreadOf supposes that the caches are all open, as far as the rooms allow.
func spreadOf(volumes []api.WorkflowVolume, rooms []int64) (s spread) {
	var size int64
	for _, v := range volumes {
		if v.Cache != nil {
			size += cacheSize(v)
		}
	}
	peers := make([]blockcache.Peer, len(rooms))
	for i, room := range rooms {
		peers[i].Size = room
	}
	_, short := blockcache.Spread(size, peers)
	shares, _ := blockcache.Spread(size-short, peers)
	for _, share := range shares {
		s.largest, s.of = max(s.largest, share.Size/mib), s.of+share.Size/mib
	}
	return s
}

func (s spread) share(size int64) int64 {
	if s.of == 0 {
		return size
	}
	return (size/mib*s.largest + s.of - 1) / s.of * mib
}
