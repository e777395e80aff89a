package dataplane

import (
	"context"
	"errors"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/block"
	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Memory says what a replica on this node remembers of its volume. It changes nothing.
func (n *Node) Memory(backend, volume string) (lineage.Replica, error) {
	r, err := n.replica(backend, volume)
	if err != nil {
		return lineage.Replica{}, err
	}
	return r.Probe()
}

// Untold reports whether an open replica here has been attached, but never by an
// engine that gave it a set to remember. It does not block. The opening of such a replica is a change.
func (n *Node) Untold(volume string) bool {
	return slices.ContainsFunc(n.replicasOf(volume), (*storedReplica).untold)
}

func (r *storedReplica) untold() bool {
	disk := r.disk.Load()
	return disk != nil && disk.Memory().Epoch > 0 && len(disk.Memory().Members) == 0
}

// KeepFork takes a replica that holds another history out of service, and keeps its files.
// It does nothing unless the replica still has the ID.
func (n *Node) KeepFork(backend, volume, id string) error {
	r, err := n.replica(backend, volume)
	if err != nil {
		return err
	}
	r.admin.Lock()
	defer r.admin.Unlock()
	if found, err := r.Probe(); err != nil || found.ID != id {
		return err
	}
	return r.withdraw(func() error { return r.backend.folder.KeepFork(volume) })
}

// Fork says where in a backend's folder the latest fork of a volume is kept. It is empty if there is none.
func (n *Node) Fork(backend, volume string) (string, error) {
	b, err := n.backend(backend)
	if err = errors.Join(err, folder.CheckName(volume)); err != nil {
		return "", err
	}
	return b.folder.Fork(volume)
}

// MarkUsed returns once every member of an attached volume remembers that it may hold a user's data.
func (n *Node) MarkUsed(ctx context.Context, volume string) error {
	a := n.holders.Get(volume)
	if a == nil {
		return ErrNotAttached
	}
	flushed := make(flushOutcome, 1)
	a.engine.Use()
	a.engine.Submit(&block.Request{Op: block.Flush, Owner: flushed})
	select {
	case err := <-flushed:
		return err
	case <-ctx.Done():
		return errors.Join(ctx.Err(), reasonOf(a.engine.Status()))
	}
}

// flushOutcome is the block.Owner of one flush.
type flushOutcome chan error

func (f flushOutcome) Done(_ *block.Request, _ *buffer.Buffer, err error) { f <- err }
func (flushOutcome) Retire(*block.Request)                                {}
