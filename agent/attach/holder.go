package attach

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/kube"
)

// holder is what a writer and maintenance share: one engine that has the volume's epoch.
type holder struct {
	*localVolume
	// id is the engine's, once it has started.
	id        uint64
	events    announcer
	scrub     scrubber
	snapshots snapshotter
}

// describer writes what an engine knows into a placement's status.
type describer func(*api.VolumePlacement, dataplane.Status)

func newHolder(v *localVolume, id uint64) holder {
	return holder{localVolume: v, id: id, events: announcer{localVolume: v}, scrub: scrubber{localVolume: v}, snapshots: snapshotter{localVolume: v}}
}

func (h *holder) runs(status dataplane.Status) bool { return h.id == status.ID }

// launch runs an engine under the epoch that p has just been given.
func (h *holder) launch(ctx context.Context, p *api.VolumePlacement, describe describer) error {
	h.learn(p)
	h.events.expect(p)
	attachCtx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	recorded := forward.StateOf(p)
	status, err := h.Engines.Attach(attachCtx, dataplane.Volume{
		Name:        p.Name,
		Size:        p.Spec.Size.Value(),
		Epoch:       uint64(p.Status.Epoch),
		WriteEpoch:  uint64(p.Status.WriteEpoch),
		SealedEpoch: uint64(p.Status.SealedEpoch),
		Attach:      p.Status.Attach,
		Members:     recorded.Members,
		Lineage:     recorded.Lineage,
		Hydrating:   p.Status.Contents == api.ContentsFilling,
		Maintenance: p.Status.Holder.Purpose == api.PurposeMaintenance,
		Settings:    h.settings(p),
	})
	if err == nil {
		h.id = status.ID
		h.Log.Info("attached", "volume", p.Name, "epoch", p.Status.Epoch, "purpose", p.Status.Holder.Purpose, "device", status.Device)
		return nil
	}
	if status.Phase == engine.Failed {
		h.events.announce(status)
		err = errors.Join(err, h.report(ctx, p, status, describe))
	}
	h.release(ctx)
	if status.Later != nil {
		if _, outcome, failure := h.Record.Forward(ctx, h.name, *status.Later); failure == nil && outcome != forward.Forked {
			return errBroughtForward
		}
	}
	return fmt.Errorf("attaching volume %s: %w", p.Name, err)
}

// follow gives the engine its settings and its size, and returns the placement of its epoch.
// That is nil if the epoch has passed to another engine, or the placement is gone.
func (h *holder) follow(ctx context.Context, cached *api.VolumePlacement, status dataplane.Status) (p *api.VolumePlacement, err error) {
	if status.Ended() {
		h.scrubs.free(h.name)
	}
	// A node with no replica sees the placement only while it is labelled as the
	// holder, which is from a little after the attach until the next.
	if p = cached; p == nil || uint64(p.Status.Epoch) < status.Epoch {
		if p, err = h.Record.Get(ctx, h.name); err != nil {
			return nil, record.IgnoreGone(err)
		}
	}
	if p, err = h.bringForward(ctx, p, status); err != nil {
		return nil, err
	}
	h.learn(p)
	if !status.Ended() {
		if err := h.Engines.Update(h.name, uint64(p.Status.Epoch), h.settings(p)); err != nil {
			return nil, err
		}
	}
	if uint64(p.Status.Epoch) > status.Epoch || status.Phase == engine.Deposed {
		return nil, nil
	}
	if !status.Ended() {
		if err := h.followSize(ctx, p, status); err != nil {
			h.warn("GrowthFailed", "%v", err)
		}
	}
	return p, nil
}

// work does what falls to whoever has the epoch, and returns when to look again, if at all.
func (h *holder) work(ctx context.Context, p *api.VolumePlacement, status dataplane.Status, describe describer) (time.Duration, error) {
	snapshotAgain, err := h.snapshots.reconcile(ctx, p, status)
	if err != nil {
		return 0, err
	}
	scrubAgain, err := h.scrub.reconcile(ctx, p, status)
	if err != nil {
		return 0, err
	}
	if err := h.report(ctx, p, status, describe); err != nil {
		return 0, err
	}
	h.Usage.Count(status)
	again := kube.Sooner(snapshotAgain, scrubAgain)
	if status.NoSpaceOn != "" {
		// Nothing reports its end.
		again = kube.Sooner(again, workPoll)
	}
	return again, h.Usage.SaveIfDue(ctx, h.name)
}

func (h *holder) report(ctx context.Context, cached *api.VolumePlacement, status dataplane.Status, describe describer) error {
	change := func(p *api.VolumePlacement) error { describe(p, status); return nil }
	if upToDate(cached, change) {
		return nil
	}
	_, err := h.Record.UpdateAt(ctx, h.name, status.Epoch, change)
	return err
}

func (h *holder) describe(p *api.VolumePlacement, status dataplane.Status) {
	p.Status.NoSpaceOn = status.NoSpaceOn
	setDataIntact(p, status, h.scrub.clean)
	setUnreachable(p, status)
	endDoubt(p, status)
}

func (h *holder) stop(ctx context.Context) error {
	if status, ok := h.Engines.Status(h.name); ok {
		h.events.announce(status)
		detachCtx, cancel := context.WithTimeout(ctx, engineTimeout)
		defer cancel()
		if err := h.Engines.Detach(detachCtx, h.name); err != nil {
			return fmt.Errorf("detaching volume %s: %w", h.name, err)
		}
		h.Log.Info("detached", "volume", h.name, "epoch", status.Epoch)
	}
	h.release(ctx)
	return nil
}

// release gives up what goes with an engine that is no more.
func (h *holder) release(ctx context.Context) {
	h.freeSlots()
	h.recordSoon(ctx, h.Usage.Save, h.Record.Release)
}
