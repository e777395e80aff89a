package attach

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/keylock"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/volume"
)

// These calls are made for pods. They come one at a time for each volume, except for Current.

// Kind is what never changes about a volume.
type Kind struct {
	ReadOnlyMany bool
	// FSType is empty for a raw volume.
	FSType api.FSType
}

// Attachment is a volume's device on this node.
type Attachment struct {
	// Device is the path of the block device.
	Device string
	// ID is different for each attachment of a volume, and is never zero.
	ID uint64
	// ReadOnly is set for a reader's device. Any other holds Epoch.
	ReadOnly bool
	Epoch    uint64
	// Ceiling is nil while the volume's contract is not known.
	Ceiling *Ceiling
}

// Ceiling is the most that a volume may do. Zero means no limit.
type Ceiling struct{ BytesPerSecond, IOPS int64 }

// Lookup says what a volume was made as.
func (a *Attacher) Lookup(ctx context.Context, name string) (Kind, error) {
	p, err := a.Record.Get(ctx, name)
	if err != nil {
		return Kind{}, notFoundIfGone(err)
	}
	return Kind{ReadOnlyMany: p.Spec.ReadOnlyMany, FSType: p.Spec.FSType}, nil
}

func notFoundIfGone(err error) error {
	if errors.Is(err, record.ErrGone) {
		return fmt.Errorf("%w: %w", csi.ErrVolumeNotFound, err)
	}
	return err
}

// Current returns the working attachment, or says why there is none. It does not need the API server.
func (a *Attacher) Current(name string) (Attachment, error) {
	status, ok := a.device(name)
	switch {
	case !ok:
		return Attachment{}, errors.New("its engine is gone, which happens when the agent and the keeper die together")
	case status.Ended():
		return Attachment{}, errors.New(status.Reason)
	}
	return Attachment{Device: status.Device, ID: status.ID, ReadOnly: status.ReadOnly, Epoch: status.Epoch, Ceiling: a.learned(name).ceiling}, nil
}

// Attach returns the volume's working attachment, and makes one if there is
// none. If wait is set it waits a while for another node to let go, or for room.
//
// access is empty unless the volume is ReadOnlyMany. A reader is given a writable
// device if the last writer did not seal the volume, and is to Seal it and ask again.
func (a *Attacher) Attach(ctx context.Context, name string, access api.Access, wait bool) (Attachment, error) {
	if attachment, err := a.Current(name); err == nil && (access == api.AccessRead || !attachment.ReadOnly) {
		return attachment, nil
	}
	for began := a.Now(); ; {
		var err error
		if access == "" {
			err = a.startWriter(ctx, name)
		} else {
			err = a.share(ctx, name, access)
		}
		if err == nil {
			a.waits.Delete(name)
			return a.Current(name)
		}
		if errors.Is(err, record.ErrNotEntitled) {
			err = errNoPodSeen
		}
		waited := a.Now().Sub(began)
		obstacle, ok := errors.AsType[*waitError](err)
		if !ok || !wait || a.waitedEnough(name, obstacle, waited) {
			return Attachment{}, notFoundIfGone(err)
		}
		select {
		case <-ctx.Done():
			return Attachment{}, err
		case <-time.After(obstacle.pauseAfter(waited, access)):
		}
	}
}

func (a *Attacher) startWriter(ctx context.Context, name string) error {
	defer a.volume(name).preemption.begin()()
	if err := a.epochLocks.Lock(ctx, name); err != nil {
		return err
	}
	defer a.epochLocks.Unlock(name)
	v := a.volume(name)
	w := newWriter(v.localVolume, 0)
	if err := w.start(ctx); err != nil {
		return err
	}
	v.holder = w
	return nil
}

// share attaches a ReadOnlyMany volume. Its request stays after a failure, until Detach.
func (a *Attacher) share(ctx context.Context, name string, access api.Access) error {
	if err := a.requestLocks.Lock(ctx, name); err != nil {
		return err
	}
	defer a.requestLocks.Unlock(name)
	// A dead device stays until it is replaced, so that its number goes to no other volume.
	v := a.volume(name)
	if r, status := v.currentReader(); r != nil {
		r.events.announceDevice(status)
	}
	p, err := request{v.localVolume}.file(ctx, access)
	if err != nil {
		return err
	}
	asked := volume.Request(p, a.Record.Node).Access
	// Recovery after a dead writer is brief, and must not wait for a writer's floor.
	if asked == access {
		if err := checkGranted(p, a.Record.Node); err != nil {
			return err
		}
	}
	if asked == api.AccessWrite {
		return a.startWriter(ctx, name)
	}
	if err := a.stopWriter(ctx, v); err != nil {
		return err
	}
	return startReader(ctx, v.localVolume, p)
}

// Initialize makes sure that the volume is recorded as in use, and returns its
// filesystem, which is empty for a raw volume. It calls format first only if the record
// and the members say that the volume is blank. It fails if the epoch is no longer held.
func (a *Attacher) Initialize(ctx context.Context, name string, epoch uint64, format func(api.FSType) error) (api.FSType, error) {
	p, err := a.Record.UpdateAt(ctx, name, epoch, func(*api.VolumePlacement) error { return nil })
	switch {
	case err != nil:
		return "", err
	case p.Status.Contents == api.ContentsInUse:
		return p.Spec.FSType, nil
	case p.Status.Contents != api.ContentsBlank:
		return "", fmt.Errorf("volume %s is recorded neither as blank nor as in use but as %q, so it is left untouched", name, p.Status.Contents)
	}
	switch status, attached := a.Engines.Status(name); {
	case !attached || status.Epoch != epoch:
		return "", lineage.ErrDeposed
	case !status.Known.Used:
		if err := format(p.Spec.FSType); err != nil {
			return "", err
		}
	}
	// Under a low ceiling mkfs can outlast the call, and the next would only start over.
	ctx = context.WithoutCancel(ctx)
	if err := a.volume(name).markUsed(ctx); err != nil {
		return "", err
	}
	_, err = a.Record.UpdateAt(ctx, name, epoch, func(p *api.VolumePlacement) error {
		p.Status.Contents = api.ContentsInUse
		return nil
	})
	return p.Spec.FSType, err
}

// Grow returns the volume's size once its device here has that size. A reader's keeps the size that it was made with.
func (a *Attacher) Grow(ctx context.Context, name string) (size int64, err error) {
	status, ok := a.device(name)
	switch {
	case !ok:
		return 0, fmt.Errorf("growing volume %s: %w", name, dataplane.ErrNotAttached)
	case status.ReadOnly:
		return status.Size, nil
	}
	p, err := a.Record.Get(ctx, name)
	if err != nil {
		return 0, notFoundIfGone(err)
	}
	// A later holder may have begun with a smaller size than the replicas would be given here.
	if uint64(p.Status.Epoch) != status.Epoch {
		return 0, lineage.ErrDeposed
	}
	return p.Spec.Size.Value(), a.volume(name).followSize(ctx, p, status)
}

// Detach flushes the volume and removes its device, if it has one. It leaves maintenance alone.
func (a *Attacher) Detach(ctx context.Context, name string) error {
	if err := a.requestLocks.Lock(ctx, name); err != nil {
		return err
	}
	defer a.requestLocks.Unlock(name)
	v := a.volume(name)
	if err := errors.Join(v.stopReader(ctx), a.stopWriter(ctx, v)); err != nil {
		return err
	}
	v.recordSoon(ctx, a.Record.Withdraw)
	return nil
}

// stopWriter leaves a holder that has no engine to Reconcile.
func (a *Attacher) stopWriter(ctx context.Context, v *modes) error {
	// Maintenance may have the lock for a long time.
	if status, ok := a.Engines.Status(v.name); !ok || status.Maintenance {
		return nil
	}
	if err := a.epochLocks.Lock(ctx, v.name); err != nil {
		return err
	}
	defer a.epochLocks.Unlock(v.name)
	if w, _ := v.currentWriter(); w != nil {
		return w.stop(ctx)
	}
	return nil
}

// Seal is Detach for a ReadOnlyMany volume's writable device, on which nothing
// needs recovery. It lets readers have the volume.
func (a *Attacher) Seal(ctx context.Context, name string) error {
	for _, locks := range []*keylock.Locks{&a.requestLocks, &a.epochLocks} {
		if err := locks.Lock(ctx, name); err != nil {
			return err
		}
		defer locks.Unlock(name)
	}
	w, status := a.volume(name).currentWriter()
	if w == nil {
		return fmt.Errorf("volume %s lost its engine before it was sealed", name)
	}
	return w.seal(ctx, status)
}
