package attach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/engine"
	"github.com/sluice-storage/sluice/internal/kube"
)

// writer has the epoch for this node's pods. It lasts until they let go, even if its engine has ended.
type writer struct{ holder }

func newWriter(v *localVolume, id uint64) *writer { return &writer{newHolder(v, id)} }

// start raises the epoch, and runs an engine in place of any that was here.
func (w *writer) start(ctx context.Context) error {
	var dead string
	p, err := w.Record.Take(ctx, w.name, api.PurposeWorkload, func(p *api.VolumePlacement) (err error) {
		if err := errors.Join(checkUsable(p), w.checkKeys(p)); err != nil {
			return err
		}
		if err := checkDoubt(p, w.presence(ctx)); err != nil {
			return err
		}
		if p.Spec.ReadOnlyMany && !onlyWriter(p, w.Record.Node) {
			return errRequestLost
		}
		dead, err = w.deadWriter(ctx, p)
		return err
	})
	if err != nil {
		return err
	}
	if dead != "" {
		w.warn("TakenOver", "Node %s has taken the volume from node %s, which stopped answering. Writes that were not flushed there may be lost.", w.Record.Node, dead)
	}
	w.freeSlots()
	return w.launch(ctx, p, w.describe)
}

// checkUsable keeps pods from a volume that is not theirs to use.
func checkUsable(p *api.VolumePlacement) error {
	switch {
	case p.Spec.Snapshot != nil:
		return fmt.Errorf("%s is a snapshot, which cannot be mounted; restore it into a new volume", p.Name)
	case p.Status.Contents == api.ContentsFilling:
		return fmt.Errorf("volume %s is not yet a whole copy of its source; see the conditions of its QoSVolume", p.Name)
	}
	return nil
}

// deadWriter names the other node whose pods have the epoch, if there is one. It fails if that node lives.
func (v *localVolume) deadWriter(ctx context.Context, p *api.VolumePlacement) (string, error) {
	holder := p.Status.Holder
	if holder == nil || holder.Node == v.Record.Node || holder.Purpose == api.PurposeMaintenance {
		return "", nil
	}
	verdict, err := v.Nodes.Judge(ctx, holder.Node)
	if err == nil && !verdict.Dead {
		err = waitForHolder(p, holder.Node, holder.Since)
	}
	return holder.Node, err
}

func (w *writer) reconcile(ctx context.Context, cached *api.VolumePlacement, status dataplane.Status) (time.Duration, error) {
	poll := w.events.announceDevice(status)
	p, err := w.follow(ctx, cached, status)
	if err != nil {
		return 0, err
	} else if p == nil {
		return w.stopUnlessStaged(ctx)
	}
	// A restored record may entitle this node again, and it would not hear of that.
	if w.Record.CheckEntitled(p) != nil {
		poll = kube.Sooner(poll, time.Second)
	}
	again, err := w.work(ctx, p, status, w.describe)
	if err == nil && status.Phase == engine.Failed {
		return w.stopUnlessStaged(ctx)
	}
	return kube.Sooner(again, poll), err
}

// describe also sets ContractMet, unless that is the controller's because it does not hear this agent.
//
// I/O that hangs or fails keeps no contract, even one with no floor. The controller makes Ready
// follow a hang. An engine that waits never ends a breach, as its agent may only have restarted.
func (w *writer) describe(p *api.VolumePlacement, status dataplane.Status) {
	w.holder.describe(p, status)
	was := meta.FindStatusCondition(p.Status.Conditions, api.ConditionContractMet)
	missed := metav1.Condition{Type: api.ConditionContractMet, Status: metav1.ConditionFalse}
	waiting := status.Phase == engine.Waiting
	switch {
	case slices.Contains(p.Status.SilentNodes, w.Record.Node):
	case status.Phase == engine.Failed:
		missed.Reason, missed.Message = api.ReasonDataLost, "The device fails all I/O: "+status.Reason
		meta.SetStatusCondition(&p.Status.Conditions, missed)
	case waiting && w.events.stall.told && (was == nil || was.Reason != api.ReasonIOWaiting):
		missed.Reason, missed.Message = api.ReasonIOWaiting, w.events.heldUp(status)
		meta.SetStatusCondition(&p.Status.Conditions, missed)
	case !waiting || was == nil || was.Status == metav1.ConditionTrue:
		setContractMet(p, status)
	}
}

// stopUnlessStaged leaves a device that pods have for the kubelet to unstage.
func (w *writer) stopUnlessStaged(ctx context.Context) (time.Duration, error) {
	if w.Mounts.Staged(w.name) {
		return workPoll, nil
	}
	return busyPoll, w.stop(ctx)
}

// seal is stop for a volume that readers are to have. If the seal is not recorded, the first of them makes up for it.
func (w *writer) seal(ctx context.Context, status dataplane.Status) error {
	w.events.announce(status)
	sealCtx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	if err := w.Engines.Seal(sealCtx, w.name); err != nil {
		return fmt.Errorf("sealing volume %s: %w", w.name, err)
	}
	w.Log.Info("sealed", "volume", w.name, "epoch", status.Epoch)
	w.recordSoon(ctx, w.Usage.Save, func(ctx context.Context, name string) error { return w.Record.Seal(ctx, name, status.Epoch) })
	w.release(ctx)
	return nil
}
