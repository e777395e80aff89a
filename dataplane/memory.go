package dataplane

import "github.com/sluice-storage/sluice/internal/policy/lineage"

// Memory says what a replica on this node remembers of its volume. It changes nothing.
func (n *Node) Memory(backend, volume string) (lineage.Replica, error) {
	r, err := n.replica(backend, volume)
	if err != nil {
		return lineage.Replica{}, err
	}
	info, err := r.Probe()
	return lineage.Replica{ID: info.ID.String(), State: lineage.State{Epoch: info.Epoch, Size: info.Size}}, err
}
