package attach

import (
	"context"
	"fmt"
	"time"

	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// saveFillEvery bounds the work that an interrupted copy does twice.
const saveFillEvery = 5 * time.Second

// fillable says whether a volume waits for a copy that can be made.
func fillable(p *api.VolumePlacement) bool {
	source := p.Spec.Source
	return p.Status.Contents == api.ContentsFilling && !fillOf(p).Lost && source != nil && source.Cut != nil && len(source.Replicas) > 0
}

func fillOf(p *api.VolumePlacement) api.Fill {
	if p.Status.Fill == nil {
		return api.Fill{}
	}
	return *p.Status.Fill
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

func sourceOf(p *api.VolumePlacement) dataplane.Source {
	cut := p.Spec.Source.Cut
	source := dataplane.Source{Volume: p.Spec.Source.Volume, SnapshotPoint: record.CutName(cut.UID, cut.ID), Size: cut.Size}
	for _, m := range cut.Members {
		source.Members = append(source.Members, lineage.Member(m))
	}
	for _, r := range p.Spec.Source.Replicas {
		source.Replicas = append(source.Replicas, dataplane.Replica{Backend: r.Backend, Node: r.Node, Address: r.Address})
	}
	return source
}

// keepFilling copies a volume's source into it, and reports whether that is getting on.
// The placement is of the engine's epoch. In that epoch only this ends the filling, so it is never begun again on a whole copy.
func (a *Attacher) keepFilling(ctx context.Context, v *volume, p *api.VolumePlacement, status dataplane.Status) (working bool, err error) {
	if !fillable(p) || !status.Maintenance || ended(status) || !a.fills.take(v.name) {
		a.fills.free(v.name)
		return false, nil
	}
	recorded, now := fillOf(p), status.Hydration
	if p.Spec.Source.Cut.Contents == api.ContentsBlank {
		// The cut may hold the start of a format, and a blank volume is taken to hold zeros.
		now = dataplane.HydrationStatus{Done: true}
	} else if err := a.Engines.Hydrate(v.name, sourceOf(p), recorded.Offset); err != nil {
		now = dataplane.HydrationStatus{Obstacle: err.Error()}
	}
	if now.Done && p.Spec.Source.Cut.Contents == api.ContentsInUse {
		if err := a.markUsed(ctx, v.name); err != nil {
			return false, err
		}
	}
	progressed := now.Offset > recorded.Offset && a.Now().Sub(v.fillSaved) >= saveFillEvery
	if now.Done || now.Lost || progressed || (now.Obstacle == "") != (recorded.Obstacle == "") {
		if err := a.recordFill(ctx, status, now); err != nil {
			return false, err
		}
		v.fillSaved = a.Now()
	}
	return now.Obstacle == "" && !now.Done, nil
}

func (a *Attacher) recordFill(ctx context.Context, status dataplane.Status, fill dataplane.HydrationStatus) error {
	_, err := a.Record.UpdateAt(ctx, status.Volume, status.Epoch, func(p *api.VolumePlacement) error {
		switch was := fillOf(p); {
		case p.Status.Contents != api.ContentsFilling, was.Lost:
		case fill.Done:
			p.Status.Contents, p.Status.Fill = p.Spec.Source.Cut.Contents, nil
		default:
			p.Status.Fill = &api.Fill{Offset: max(fill.Offset, was.Offset), Obstacle: fill.Obstacle, Lost: fill.Lost}
		}
		return nil
	})
	return err
}
