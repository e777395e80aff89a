package image

import (
	"context"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/agent/patience"
	"github.com/sluice-storage/sluice/agent/record"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// dropCuts frees the cuts that no copy needs. The record is read after they are
// listed, so a request that it lacks has ended, and is not one that is yet to be seen.
func (r *Reconciler) dropCuts(ctx context.Context, cached *api.VolumePlacement, backend string) error {
	names, err := patience.Do(&r.opening, backend, diskWait, func() ([]string, error) { return r.Store.SnapshotPoints(backend, cached.Name) })
	if err != nil || !slices.ContainsFunc(names, func(name string) bool { return !cutWanted(cached, name) }) {
		return err
	}
	p, err := r.Record.Get(ctx, cached.Name)
	if err != nil {
		return err
	}
	for _, name := range names {
		if cutWanted(p, name) {
			continue
		}
		if _, err := patience.Do(&r.removing, backend, diskWait, func() (struct{}, error) {
			return struct{}{}, r.Store.DropSnapshotPoint(backend, p.Name, name)
		}); err != nil {
			return err
		}
		r.Log.Info("dropped a cut", "volume", p.Name, "backend", backend, "cut", name)
	}
	return nil
}

// cutWanted is true of every attempt at a request until one of them is recorded.
func cutWanted(p *api.VolumePlacement, name string) bool {
	return slices.ContainsFunc(p.Spec.Cuts, func(request api.CutRequest) bool {
		cut, _ := record.Cut(p, request.UID)
		return strings.HasPrefix(name, record.CutName(request.UID, cut.ID))
	})
}
