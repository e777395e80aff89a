package bucket

import (
	"context"
	"errors"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/s3backend"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/volume"
)

// consult brings a placement up to what its replica in a bucket remembers. It reports
// a placement that has changed since it was read as Behind, since that calls for another look too.
func (r *imageReconciler) consult(ctx context.Context, seen *api.VolumePlacement, bucket objectstore.Config) (forward.Outcome, error) {
	bounded, cancel := context.WithTimeout(ctx, StepTimeout)
	defer cancel()
	replica, err := s3backend.Memory(bounded, bucket, seen.Name)
	if errors.Is(err, s3backend.ErrLost) || errors.Is(err, objectstore.ErrNoBucket) {
		return forward.Current, nil
	} else if err != nil {
		return forward.Current, err
	}
	if forward.To(seen.DeepCopy(), replica) == forward.Current {
		return forward.Current, nil
	}
	// seen was read before the replica was asked, so only a new read can tell what is lacking.
	var now forward.Outcome
	err = r.editStatus(ctx, seen, func(p *api.VolumePlacement) bool {
		now = forward.To(p, replica)
		return now == forward.Behind
	})
	if now == forward.Forked {
		return now, err
	}
	return forward.Behind, err
}

// leaveFork keeps a replica that holds another history as it is. It counts as faulty, and so is
// replaced. Once it is given up it is only struck from the placement, and a person may erase it.
func (r *imageReconciler) leaveFork(ctx context.Context, seen *api.VolumePlacement, replica api.ReplicaLocation) error {
	fork := api.Image{Backend: replica.Backend, Fault: "it holds another history of the volume", Fork: "the bucket"}
	return r.editStatus(ctx, seen, func(p *api.VolumePlacement) bool {
		switch image := volume.Image(p, replica.Backend); {
		case p.Status.InDoubt:
			return false
		case volume.Unwanted(p, replica):
			dropImage(p, replica.Backend)
		case image == nil:
			p.Status.Images = append(p.Status.Images, fork)
		case *image == fork:
			return false
		default:
			*image = fork
		}
		return true
	})
}
