package record

import (
	"context"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
	"github.com/sluice-storage/sluice/internal/volume"
)

// Restores counts the times that etcd has been restored from a backup.
type Restores interface {
	Count(context.Context) (int32, error)
	// LastCount makes no request.
	LastCount() int32
}

// NoteRestore puts p in doubt, unless it has been since the last restore.
func (r Record) NoteRestore(ctx context.Context, p *api.VolumePlacement) error {
	count, err := r.Restores.Count(ctx)
	if err == nil && p.Status.Restores != count && volume.Formed(p) {
		p.Status.Restores, p.Status.InDoubt = count, true
	}
	return err
}

// Forward brings a placement up to what a replica has said, and returns it as it then is.
func (r Record) Forward(ctx context.Context, volume string, replica lineage.Replica) (p *api.VolumePlacement, outcome forward.Outcome, err error) {
	p, err = r.Update(ctx, volume, func(p *api.VolumePlacement) error {
		if err := r.NoteRestore(ctx, p); err != nil {
			return err
		}
		outcome = forward.To(p, replica)
		// It may have had no members before.
		return r.NoteRestore(ctx, p)
	})
	return p, outcome, err
}
