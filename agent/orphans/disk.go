package orphans

import (
	"context"
	"errors"

	"github.com/sluice-storage/sluice/agent/orphan"
	"github.com/sluice-storage/sluice/agent/patience"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
)

// disk is an open backend as an orphan.Store.
type disk struct {
	*Service
	backend string
}

func (d disk) images() ([]folder.Place, error) {
	return patience.Do(&d.looking, d.backend, diskWait, func() ([]folder.Place, error) { return d.Plane.Images(d.backend) })
}

func (d disk) Examine(_ context.Context, place folder.Place) (images.Image, error) {
	return patience.Do(&d.looking, d.backend, diskWait, func() (images.Image, error) { return d.Plane.Examine(d.backend, place) })
}

func (d disk) Dispose(_ context.Context, place folder.Place, request api.ImageRequest, allowed func() error) error {
	_, err := patience.Do(&d.removing, d.backend, diskWait, func() (_ struct{}, err error) {
		if request.Action == api.ImageErase {
			err = d.Plane.EraseImage(d.backend, place, request.Version, allowed)
		} else {
			err = d.Plane.SetImageAside(d.backend, place.Volume, request.Version, allowed)
		}
		if err == nil {
			d.Log.Info("did as was asked with an orphaned image", "action", request.Action, "backend", d.backend, "folder", place.Path())
			d.scans.Add(place.Volume)
		}
		return struct{}{}, err
	})
	if errors.Is(err, patience.ErrNoAnswer) {
		return orphan.ErrUnfinished
	}
	return err
}
