package attach

import (
	"context"
	"errors"
	"time"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

const (
	// busyPoll is for a volume that a CSI call has, or is about to have.
	busyPoll = 500 * time.Millisecond
	// workPoll is for work that is under way, or is waiting for a slot or a node.
	workPoll = 5 * time.Second
	// quietPoll is for what nothing reports, such as a holder's death or a volume's being busy.
	quietPoll = 30 * time.Second
)

// Reconcile keeps a volume's engine in step with its placement and the placement
// in step with the engine. It starts one for maintenance where that is needed.
func (a *Attacher) Reconcile(ctx context.Context, name string) (time.Duration, error) {
	if !a.locks.TryLock(name) {
		return busyPoll, nil
	}
	defer a.locks.Unlock(name)

	p, err := a.noteRestore(ctx, a.Cached(name))
	if err != nil {
		return 0, err
	}
	status, attached := a.Engines.Status(name)
	if !attached {
		poll, err := a.forgetIfUnused(ctx, name, p != nil)
		if err != nil || p == nil {
			return poll, err
		}
		again, err := a.keepDetached(ctx, a.volume(name), p)
		return soonest(again, poll), err
	}

	v := a.volume(name)
	a.announce(name, &v.holder, status)
	poll := a.announceStall(name, &v.holder, status)
	if status.NoSpaceOn != "" {
		// Nothing reports its end.
		poll = workPoll
	}
	if ended(status) {
		a.scrubs.free(name)
	}
	// A node with no replica sees the placement only while it is labelled as the
	// holder, which is from a little after the attach until the next.
	if p == nil || uint64(p.Status.Epoch) < status.Epoch {
		if p, err = a.Record.Get(ctx, name); errors.Is(err, record.ErrGone) {
			return a.stopUnlessStaged(ctx, v)
		} else if err != nil {
			return 0, err
		}
	}
	if p, err = a.keepForward(ctx, p, status); err != nil {
		return 0, err
	}
	again, err := a.keepAttached(ctx, v, p, status)
	if errors.Is(err, lineage.ErrDeposed) {
		return busyPoll, nil
	}
	return soonest(again, poll), err
}

// forgetIfUnused lets go of a volume that has no holder's engine here, unless it has a reader.
func (a *Attacher) forgetIfUnused(ctx context.Context, name string, placed bool) (time.Duration, error) {
	reading := func() bool { _, ok := a.Engines.ReaderStatus(name); return ok }
	if reading() {
		return 0, nil
	}
	if err := a.Usage.Save(ctx, name); err != nil {
		return 0, err
	}
	// A reader starts under this lock alone, and opens its account before it has an engine.
	if !a.requestLocks.TryLock(name) {
		return busyPoll, nil
	}
	defer a.requestLocks.Unlock(name)
	if reading() || !a.Usage.Close(name) {
		return busyPoll, nil
	}
	if !placed && !a.Staged(name) {
		a.mu.Lock()
		delete(a.volumes, name)
		a.mu.Unlock()
	}
	return 0, nil
}

func (a *Attacher) keepAttached(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status) (time.Duration, error) {
	a.learn(v, p)
	if !ended(status) {
		if err := a.Engines.Update(v.name, uint64(p.Status.Epoch), a.settings(p)); err != nil {
			return 0, err
		}
	}
	if uint64(p.Status.Epoch) > status.Epoch || status.Phase == engine.Deposed {
		return a.stopUnlessStaged(ctx, v)
	}
	if !ended(status) {
		if err := a.followSize(ctx, p, status); err != nil {
			a.Events.Warn(v.name, "GrowthFailed", err.Error())
		}
	}
	cutAgain, err := a.keepCutting(ctx, v, p, status)
	if err != nil {
		return 0, err
	}
	filling, err := a.keepFilling(ctx, v, p, status)
	if err != nil {
		return 0, err
	}
	scrubAgain, err := a.keepScrubbing(ctx, v, p, status)
	if err != nil {
		return 0, err
	}
	if err := a.report(ctx, v, p, status); err != nil {
		return 0, err
	}
	a.Usage.Count(status)
	if err := a.Usage.SaveIfDue(ctx, v.name); err != nil {
		return 0, err
	}
	switch {
	case status.Maintenance:
		again, err := a.endMaintenanceIfDone(ctx, v, p, status, filling || v.cut.attempt != nil)
		return soonest(again, cutAgain), err
	case status.Phase == engine.Failed:
		return a.stopUnlessStaged(ctx, v)
	}
	return soonest(scrubAgain, cutAgain), nil
}

// stopUnlessStaged leaves a device that pods have for the kubelet to unstage.
func (a *Attacher) stopUnlessStaged(ctx context.Context, v *volume) (time.Duration, error) {
	if status, _ := a.Engines.Status(v.name); !status.Maintenance && a.Staged(v.name) {
		return workPoll, nil
	}
	return busyPoll, a.stop(ctx, v)
}

// WatchForIO names, now and then until ctx ends, each volume that has had I/O
// since it was last accounted. No engine reports that, and no other volume needs a look.
func (a *Attacher) WatchForIO(ctx context.Context, busy func(volume string)) {
	ticker := time.NewTicker(quietPoll)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, status := range append(a.Engines.Attached(), a.Engines.Readers()...) {
			if a.Usage.Count(status); a.Usage.Unsaved(status.Volume) {
				busy(status.Volume)
			}
		}
	}
}

// soonest is the least of two pauses, of which zero means never.
func soonest(a, b time.Duration) time.Duration {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}
