package dataplane

// TakeSnapshotPoint starts having a volume's members on disks keep it as it is now, until
// DropSnapshotPoint. The name is never used again. It has up to 100 lower-case letters,
// digits, dots and dashes. A snapshot point counts only if the epoch is still held after it.
func (n *Node) TakeSnapshotPoint(volume, name string) error {
	a := n.holders.Get(volume)
	if a == nil {
		return ErrNotAttached
	}
	a.engine.TakeSnapshotPoint(name)
	return nil
}

// SnapshotPoints lists the snapshot points that a replica on this node keeps.
func (n *Node) SnapshotPoints(backend, volume string) ([]string, error) {
	r, err := n.replica(backend, volume)
	if err != nil {
		return nil, err
	}
	return r.SnapshotPoints()
}

// DropSnapshotPoint has a replica on this node give a snapshot point up, if it keeps it.
func (n *Node) DropSnapshotPoint(backend, volume, name string) error {
	r, err := n.replica(backend, volume)
	if err != nil {
		return err
	}
	return r.DropSnapshotPoint(name)
}
