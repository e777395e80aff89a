package attach

import (
	"context"
	"fmt"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// Grow implements csi.Attacher. A reader's device keeps the size that it was made with.
func (a *Attacher) Grow(ctx context.Context, name string) (size int64, err error) {
	status, ok := a.workload(name)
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
	return p.Spec.Size.Value(), a.followSize(ctx, p, status)
}

func (a *Attacher) followSize(ctx context.Context, p *api.VolumePlacement, status dataplane.Status) error {
	if p.Spec.Size.Value() <= status.Size {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, engineTimeout)
	defer cancel()
	if err := a.Engines.Grow(ctx, p.Name, p.Spec.Size.Value()); err != nil {
		return fmt.Errorf("growing volume %s: %w", p.Name, err)
	}
	return nil
}
