package store

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/sluice-storage/sluice/internal/lockedmap"
)

// Neighbours are the open replicas on one filesystem. A snapshot point's space is not booked,
// so all their snapshot points give way when any of them finds it full. Nil stands for none.
type Neighbours struct {
	mu    sync.Mutex
	disks map[*Disk]struct{}
}

// filesystems is by device number.
var filesystems lockedmap.Map[uint64, *Neighbours]

func neighboursOn(device uint64) *Neighbours {
	return filesystems.Ensure(device, func() *Neighbours { return &Neighbours{disks: map[*Disk]struct{}{}} })
}

func (n *Neighbours) set(d *Disk, open bool) {
	if n == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if delete(n.disks, d); open {
		n.disks[d] = struct{}{}
	}
}

func (n *Neighbours) including(d *Disk) []*Disk {
	if n == nil {
		return []*Disk{d}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Keys(n.disks))
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// makeRoom returns once the snapshot points on the filesystem are gone, also those that another call was removing.
func (d *Disk) makeRoom(cause error) {
	for _, other := range d.files.Neighbours.including(d) {
		for _, c := range other.points.all() {
			_ = other.drop(c, cause) // That fails the other replica, and frees nothing.
		}
	}
}
