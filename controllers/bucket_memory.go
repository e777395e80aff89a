package controllers

import (
	"context"
	"errors"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/s3backend"
	"github.com/sluice-storage/sluice/internal/forward"
	"github.com/sluice-storage/sluice/internal/objectstore"
)

// consult brings a placement up to what its replica in a bucket remembers. It reports
// a placement that has changed since it was read as Behind, since that calls for another look too.
func (r *bucketImageReconciler) consult(ctx context.Context, seen *api.VolumePlacement, bucket objectstore.Config) (forward.Outcome, error) {
	patient, cancel := context.WithTimeout(ctx, bucketPatience)
	defer cancel()
	replica, err := s3backend.Memory(patient, bucket, seen.Name)
	if errors.Is(err, s3backend.ErrLost) || errors.Is(err, objectstore.ErrNoBucket) {
		return forward.Current, nil
	} else if err != nil {
		return forward.Current, err
	}
	outcome := forward.To(seen.DeepCopy(), replica)
	if outcome == forward.Current {
		return outcome, nil
	}
	outcome = forward.Behind
	err = r.editImages(ctx, seen, func(p *api.VolumePlacement) bool {
		found := forward.To(p, replica)
		if outcome = forward.Behind; found == forward.Forked {
			outcome = found
		}
		return found == forward.Behind
	})
	return outcome, err
}

// leaveFork keeps a replica that holds another history as it is. It counts as faulty, and so is
// replaced. Once it is given up it is only struck from the placement, and a person may erase it.
func (r *bucketImageReconciler) leaveFork(ctx context.Context, seen *api.VolumePlacement, replica api.ReplicaLocation) error {
	fork := api.Image{Backend: replica.Backend, Fault: "it holds another history of the volume", Fork: "the bucket"}
	return r.editImages(ctx, seen, func(p *api.VolumePlacement) bool {
		switch image := imageOf(p, replica.Backend); {
		case p.Status.InDoubt:
			return false
		case unwanted(p, replica):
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
