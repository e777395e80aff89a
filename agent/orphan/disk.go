package orphan

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/sluice-storage/sluice/agent/diskcall"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/dataplane/images"
	"github.com/sluice-storage/sluice/internal/volume"
)

// disk is an open backend as a Store.
type disk struct {
	*Scanner
	backend string
}

func (d disk) images() ([]folder.Place, error) {
	return diskcall.Do(&d.looking, d.backend, diskWait, func() ([]folder.Place, error) { return d.Plane.Images(d.backend) })
}

func (d disk) Examine(_ context.Context, place folder.Place) (images.Image, error) {
	return diskcall.Do(&d.looking, d.backend, diskWait, func() (images.Image, error) { return d.Plane.Examine(d.backend, place) })
}

func (d disk) Dispose(_ context.Context, place folder.Place, request api.ImageRequest, allowed func() error) error {
	err := diskcall.Run(&d.removing, d.backend, diskWait, func() (err error) {
		if request.Action == api.ImageErase {
			err = d.Plane.EraseImage(d.backend, place, request.Version, allowed)
		} else {
			err = d.Plane.SetImageAside(d.backend, place.Volume, request.Version, allowed)
		}
		if err == nil {
			d.Log.Info("did as was asked with an orphaned image", "action", request.Action, "backend", d.backend, "folder", place.Path())
			d.scans.Add(place.Volume)
		}
		return err
	})
	if errors.Is(err, diskcall.ErrTimeout) {
		return ErrUnfinished
	}
	return err
}

// describe keeps the descriptions beside a volume's replicas here current.
func (s *Scanner) describe(_ context.Context, name string) (again time.Duration, err error) {
	p := s.Placements.Get(name)
	if p == nil {
		return 0, nil
	}
	description := Describe(p)
	for _, replica := range p.Spec.Replicas {
		if image := volume.Image(p, replica.Backend); description == nil || replica.Node != s.Node || image == nil || image.ID == "" {
			continue
		}
		failure := diskcall.Run(&s.describing, replica.Backend, diskWait, func() error { return s.Plane.Describe(replica.Backend, name, description) })
		// The backend's and the image's own reports tell of these.
		if errors.Is(failure, diskcall.ErrTimeout) || errors.Is(failure, folder.ErrMissing) || errors.Is(failure, fs.ErrNotExist) {
			again = scanEvery
		} else {
			err = errors.Join(err, failure)
		}
	}
	return again, err
}
