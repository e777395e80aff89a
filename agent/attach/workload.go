package attach

import (
	"context"
	"errors"
	"fmt"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi"
)

// Attach implements csi.Attacher.
func (a *Attacher) Attach(ctx context.Context, name string, access api.Access, wait bool) (csi.Attachment, error) {
	if attachment, err := a.Current(name); err == nil && (access == api.AccessRead || !attachment.ReadOnly) {
		return attachment, nil
	}
	for began := a.Now(); ; {
		var err error
		if access == "" {
			err = a.tryAttach(ctx, name)
		} else {
			err = a.tryShare(ctx, name, access)
		}
		if err == nil {
			a.waits.end(name)
			return a.Current(name)
		}
		waited := a.Now().Sub(began)
		obstacle, ok := errors.AsType[*waitError](err)
		if !ok || !wait || a.waitedEnough(name, obstacle, waited) {
			return csi.Attachment{}, notFoundIfGone(err)
		}
		select {
		case <-ctx.Done():
			return csi.Attachment{}, err
		case <-time.After(pauseAfter(waited, access)):
		}
	}
}

// tryAttach raises the epoch for pods, and starts their engine.
func (a *Attacher) tryAttach(ctx context.Context, name string) error {
	v := a.volume(name)
	a.mu.Lock()
	v.taking++
	if v.yield != nil {
		v.yield()
	}
	a.mu.Unlock()
	defer func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		v.taking--
	}()
	if err := a.locks.Lock(ctx, name); err != nil {
		return err
	}
	defer a.locks.Unlock(name)

	var dead string
	p, err := a.Record.Take(ctx, name, api.PurposeWorkload, func(p *api.VolumePlacement) (err error) {
		if err := errors.Join(checkUsable(p), a.checkKeys(p)); err != nil {
			return err
		}
		if err := a.checkDoubt(ctx, p); err != nil {
			return err
		}
		if p.Spec.ReadOnlyMany && !onlyWriter(p, a.Record.Node) {
			return errRequestLost
		}
		dead, err = a.deadHolder(ctx, p)
		return err
	})
	if err != nil {
		return err
	}
	if dead != "" {
		a.Events.Warn(name, "TakenOver", fmt.Sprintf("Node %s has taken the volume from node %s, which stopped answering. Writes that were not flushed there may be lost.", a.Record.Node, dead))
	}
	// The new engine replaces any that was here for maintenance.
	a.freeSlots(name)
	return a.start(ctx, a.volume(name), p)
}

// deadHolder names the other node whose pods have the epoch, if there is one. It fails if that node lives.
func (a *Attacher) deadHolder(ctx context.Context, p *api.VolumePlacement) (string, error) {
	holder := p.Status.Holder
	if holder == nil || holder.Node == a.Record.Node || holder.Purpose == api.PurposeMaintenance {
		return "", nil
	}
	verdict, err := a.Nodes.Judge(ctx, holder.Node)
	if err == nil && !verdict.Dead {
		err = waitForHolder(p, holder.Node, holder.Since)
	}
	return holder.Node, err
}
