package dataplane

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// AttachReader starts a read-only device, and returns once a member serves it.
// It runs beside maintenance, and replaces a device that has ended or is of an
// earlier write epoch. If it fails nothing is left, and the status is the engine's last.
func (n *Node) AttachReader(ctx context.Context, r Reader) (Status, error) {
	settings, err := n.readerSettings(r)
	if err = errors.Join(err, checkSize(r.Size), folder.CheckName(r.Name)); err != nil {
		return Status{}, err
	}
	if r.SealedEpoch != r.WriteEpoch {
		return Status{}, fmt.Errorf("%w: it was written at epoch %d and sealed at %d", ErrNotSealed, r.WriteEpoch, r.SealedEpoch)
	}
	if err := n.giveWayToReader(ctx, r); err != nil {
		return Status{}, err
	}
	if err := n.readers.changing.Lock(ctx, r.Name); err != nil {
		return Status{}, err
	}
	defer n.readers.changing.Unlock(r.Name)
	if a := n.holders.Get(r.Name); a != nil && a.device != nil {
		return Status{}, lineage.ErrDeposed
	}
	if err := n.replaceForReader(n.readers.Get(r.Name), r); err != nil {
		return Status{}, err
	}
	a := n.newAttachment(r.Name, reading{})
	a.saved = savedAttach{Stamp: attachStamp, ID: rand.Uint64(), Size: r.Size, Epoch: r.WriteEpoch, Reader: true, Settings: settings}
	if err := n.makeDevice(ctx, a); err != nil {
		return Status{}, err
	}
	a.start()
	return n.awaitService(ctx, a)
}

// giveWayToReader takes away a writer's device. It never waits for maintenance alone.
func (n *Node) giveWayToReader(ctx context.Context, r Reader) error {
	if a := n.holders.Get(r.Name); a == nil || a.device == nil {
		return nil
	}
	if err := n.holders.changing.Lock(ctx, r.Name); err != nil {
		return err
	}
	defer n.holders.changing.Unlock(r.Name)
	return n.replaceForReader(n.holders.Get(r.Name), r)
}

func (n *Node) replaceForReader(old *attachment, r Reader) error {
	switch {
	case old == nil || old.device == nil:
	case old.saved.Epoch > r.WriteEpoch:
		return lineage.ErrDeposed
	case old.saved.Epoch == r.WriteEpoch && !old.engine.Status().Ended():
		return fmt.Errorf("%s already has a device here at write epoch %d", r.Name, r.WriteEpoch)
	default:
		n.replace(old, r.WriteEpoch)
	}
	return nil
}

// readerSettings lists the members whose place is known.
func (n *Node) readerSettings(r Reader) (engine.Settings, error) {
	settings := n.engineSettings(r.Settings)
	replicas := settings.Replicas
	settings.Replicas = nil
	for _, m := range r.Members {
		i := slices.IndexFunc(replicas, func(replica engine.Replica) bool { return replica.Backend == m.Backend })
		if i >= 0 && !replicas[i].Bucket && m.ID != "" {
			replica := replicas[i]
			replica.ID, replica.Preferred = m.ID, m.Backend == r.Preferred
			settings.Replicas = append(settings.Replicas, replica)
		}
	}
	if len(settings.Replicas) == 0 {
		return settings, errors.New("a volume cannot be read before it has a member on a disk")
	}
	return settings, nil
}

// UpdateReader gives a reader its members and settings anew. A later write epoch
// than its own deposes it. An earlier one is passed over, and so is its own from
// before the seal, whose members may since have missed writes.
func (n *Node) UpdateReader(r Reader) error {
	a := n.readers.Get(r.Name)
	switch {
	case a == nil:
		return ErrNotAttached
	case r.WriteEpoch > a.saved.Epoch:
		a.engine.Depose(fmt.Sprintf("%v, for writing at epoch %d", lineage.ErrDeposed, r.WriteEpoch))
		return nil
	case r.WriteEpoch < a.saved.Epoch || r.SealedEpoch != r.WriteEpoch:
		return nil
	}
	settings, err := n.readerSettings(r)
	if err != nil {
		return err
	}
	a.updating.Lock()
	defer a.updating.Unlock()
	err = a.save(func(saved *savedAttach) { saved.Settings = settings })
	a.engine.Update(settings)
	return err
}

// FailReader makes a reader's device fail all reads, for good. The reader itself
// cannot tell that the data is gone: it may only have moved.
func (n *Node) FailReader(volume, reason string) {
	if a := n.readers.Get(volume); a != nil {
		a.engine.Fail(reason)
	}
}

// DetachReader removes a reader's device, if there is one. Reads that wait fail.
func (n *Node) DetachReader(ctx context.Context, volume string) error {
	if err := n.readers.changing.Lock(ctx, volume); err != nil {
		return err
	}
	defer n.readers.changing.Unlock(volume)
	if a := n.readers.Get(volume); a != nil {
		n.remove(a)
	}
	return nil
}

// ReaderStatus describes a volume's reader, if it has one here.
func (n *Node) ReaderStatus(volume string) (Status, bool) { return n.readers.status(volume) }

// Readers describes all readers, in order of name.
func (n *Node) Readers() []Status { return n.readers.statuses() }
