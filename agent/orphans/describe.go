package orphans

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/sluice-storage/sluice/agent/orphan"
	"github.com/sluice-storage/sluice/agent/patience"
	"github.com/sluice-storage/sluice/agent/record"
	"github.com/sluice-storage/sluice/dataplane/folder"
)

// describe keeps the descriptions beside a volume's replicas here current.
func (s *Service) describe(_ context.Context, volume string) (again time.Duration, err error) {
	p := s.Placements.Get(volume)
	if p == nil {
		return 0, nil
	}
	description := orphan.Describe(p)
	for _, replica := range p.Spec.Replicas {
		if image, _ := record.Image(p, replica.Backend); description == nil || replica.Node != s.Node || image.ID == "" {
			continue
		}
		_, failure := patience.Do(&s.describing, replica.Backend, diskWait, func() (struct{}, error) {
			return struct{}{}, s.Plane.Describe(replica.Backend, volume, description)
		})
		// The backend's and the image's own reports tell of these.
		if errors.Is(failure, patience.ErrNoAnswer) || errors.Is(failure, folder.ErrMissing) || errors.Is(failure, fs.ErrNotExist) {
			again = scanEvery
		} else {
			err = errors.Join(err, failure)
		}
	}
	return again, err
}
