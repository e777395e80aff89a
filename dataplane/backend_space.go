package dataplane

import "github.com/sluice-storage/sluice/dataplane/folder"

// BackendUsage is what a backend's files take of its filesystem.
type BackendUsage struct {
	// Replicas is by volume.
	Replicas map[string]folder.Footprint
	// SetAside is the bytes in set-aside/, and Lent those that the extension keeps.
	SetAside, Lent int64
}

// BackendUsage measures an open backend.
func (n *Node) BackendUsage(name string) (usage BackendUsage, err error) {
	b, err := n.backend(name)
	if err != nil {
		return usage, err
	}
	if n.extension != nil {
		usage.Lent = n.extension.Stored(b.lend())
	}
	usage.Replicas, usage.SetAside, err = b.folder.Footprints()
	return usage, err
}

// ReplicaUsage is what one replica's files take of its backend's filesystem.
func (n *Node) ReplicaUsage(backend, volume string) (bytes int64, err error) {
	b, err := n.backend(backend)
	if err != nil {
		return 0, err
	}
	return b.folder.Footprint(volume).Taken, nil
}
