package image

import (
	"context"
	"errors"

	"github.com/sluice-storage/sluice/agent/diskcall"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/policy/lineage"
)

// memory is empty for a replica that cannot be opened, which has nothing to say.
func (r *Reconciler) memory(volume, backend string) (lineage.Replica, error) {
	replica, err := diskcall.Do(&r.opening, backend, diskWait, func() (lineage.Replica, error) { return r.Store.Memory(backend, volume) })
	if errors.Is(err, diskcall.ErrTimeout) {
		return replica, err
	}
	return replica, nil
}

// consult brings the record forward if a replica knows more, and sets aside one that holds another history.
func (r *Reconciler) consult(ctx context.Context, cached *api.VolumePlacement, backend string) error {
	replica, err := r.memory(cached.Name, backend)
	if err != nil || forward.To(cached.DeepCopy(), replica) == forward.Current {
		return err
	}
	_, err = r.confront(ctx, cached, backend, replica)
	return err
}

// confront returns the placement as it is now, if the replica has had nothing to add to it.
func (r *Reconciler) confront(ctx context.Context, cached *api.VolumePlacement, backend string, replica lineage.Replica) (*api.VolumePlacement, error) {
	p, outcome, err := r.Record.Forward(ctx, cached.Name, replica)
	switch {
	case err != nil:
		return nil, err
	case outcome == forward.Behind:
		r.Log.Info("brought a record forward", "volume", p.Name, "backend", backend, "epoch", p.Status.Epoch)
		return nil, errOvertaken
	// While the record is in doubt, another replica may yet show that this one is right.
	case outcome == forward.Forked && !p.Status.InDoubt:
		r.Log.Warn("setting aside a replica that holds another history of its volume", "volume", p.Name, "backend", backend)
		err = diskcall.Run(&r.opening, backend, diskWait, func() error { return r.Store.KeepFork(backend, p.Name, replica.ID) })
	}
	return p, err
}

// dispensable asks a retiring replica, and then the record, whether the members have all that it does.
func (r *Reconciler) dispensable(ctx context.Context, seen *api.VolumePlacement, backend string) (bool, error) {
	replica, err := r.memory(seen.Name, backend)
	if err != nil {
		return false, err
	}
	p, err := r.confront(ctx, seen, backend, replica)
	return err == nil && p.UID == seen.UID && !p.Status.InDoubt && unwanted(p, backend), err
}
