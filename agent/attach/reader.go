package attach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/equality"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/forward"
)

// readerState belongs to one reader's engine.
type readerState struct{ story }

// readerOf takes the epochs and the members from one copy of the placement, which may be stale.
func (a *Attacher) readerOf(p *api.VolumePlacement) dataplane.Reader {
	reader := dataplane.Reader{
		Name: p.Name, Size: p.Spec.Size.Value(), WriteEpoch: uint64(p.Status.WriteEpoch), SealedEpoch: uint64(p.Status.SealedEpoch),
		Members: forward.StateOf(p).Members, Settings: a.settings(p),
	}
	if grant := record.Answer(p, a.Record.Node); grant != nil {
		reader.Preferred = grant.Backend
	}
	return reader
}

func (a *Attacher) startReader(ctx context.Context, v *volume, p *api.VolumePlacement) error {
	a.learn(v, p)
	v.reader = readerState{}
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	status, err := a.Engines.AttachReader(ctx, a.readerOf(p))
	if err != nil {
		return fmt.Errorf("attaching volume %s for reading: %w", p.Name, err)
	}
	a.Log.Info("attached for reading", "volume", p.Name, "writeEpoch", status.Epoch, "device", status.Device)
	return nil
}

func (a *Attacher) stopReader(ctx context.Context, v *volume) error {
	status, ok := a.Engines.ReaderStatus(v.name)
	if !ok {
		return nil
	}
	a.announce(v.name, &v.reader.story, status)
	if err := a.Engines.DetachReader(ctx, v.name); err != nil {
		return fmt.Errorf("detaching volume %s: %w", v.name, err)
	}
	a.Log.Info("detached from reading", "volume", v.name, "writeEpoch", status.Epoch)
	a.recordSoon(ctx, v.name, a.Usage.Save)
	return nil
}

// announceReader needs no API server, and returns when to look again, if at all.
func (a *Attacher) announceReader(v *volume, status dataplane.Status) time.Duration {
	a.announce(v.name, &v.reader.story, status)
	return a.announceStall(v.name, &v.reader.story, status)
}

func (a *Attacher) keepReading(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status) error {
	a.learn(v, p)
	if err := a.Engines.UpdateReader(a.readerOf(p)); err != nil {
		return err
	}
	a.Usage.Count(status)
	err := errors.Join(a.failIfLost(ctx, p), a.reportMiss(ctx, p, status, v.reader.stall), a.Usage.SaveIfDue(ctx, v.name))
	if errors.Is(err, record.ErrGone) {
		return nil
	}
	return err
}

// failIfLost ends the wait of a reader whose members, as they are recorded now, have
// all lost their images. The reader has been given those of cached.
func (a *Attacher) failIfLost(ctx context.Context, cached *api.VolumePlacement) error {
	status, _ := a.Engines.ReaderStatus(cached.Name)
	if status.Phase != engine.Waiting || status.Epoch != uint64(cached.Status.WriteEpoch) || !record.Sealed(cached) ||
		len(status.Replicas) != len(cached.Status.InSync) ||
		slices.ContainsFunc(status.Replicas, func(r engine.ReplicaStatus) bool { return !r.Missing }) {
		return nil
	}
	const reason = "no replica in the in-sync set has the data any more"
	lost := false
	_, err := a.Record.Update(ctx, cached.Name, func(p *api.VolumePlacement) error {
		if lost = p.Status.WriteEpoch == cached.Status.WriteEpoch && slices.Equal(p.Status.InSync, cached.Status.InSync); lost {
			setDataIntact(p, dataplane.Status{Status: engine.Status{Phase: engine.Failed, Reason: reason}}, false)
		}
		return nil
	})
	if err == nil && lost {
		a.Engines.FailReader(cached.Name, reason)
	}
	return err
}

// reportMiss writes only as a breach begins, changes its cause or ends.
func (a *Attacher) reportMiss(ctx context.Context, cached *api.VolumePlacement, status dataplane.Status, stall stallState) error {
	describe := func(p *api.VolumePlacement) error {
		if request := record.Request(p, a.Record.Node); request != nil {
			a.judgeReader(request, p.Spec.Contract, status, stall)
		}
		return nil
	}
	draft := cached.DeepCopy()
	if err := describe(draft); err != nil || equality.Semantic.DeepEqual(draft.Status.Requests, cached.Status.Requests) {
		return err
	}
	_, err := a.Record.Update(ctx, cached.Name, describe)
	return err
}
