package pods

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/mount"
)

// Expand implements csi.Volumes. It answers FailedPrecondition for what only a new
// mount can do. The kubelet then lets the pods be, and asks again after that mount.
func (s *Volumes) Expand(ctx context.Context, volume string, required int64) (int64, error) {
	if err := s.lock(ctx, volume); err != nil {
		return 0, err
	}
	defer s.locks.Unlock(volume)
	v, err := s.Mounts.Load(volume)
	switch {
	case err != nil:
		return 0, err
	case v == nil:
		return 0, status.Errorf(codes.NotFound, "volume %s is not staged on node %s", volume, s.Node)
	case !s.working(v):
		return 0, status.Errorf(codes.Unavailable, "volume %s has no working device on node %s; it grows once it has one", volume, s.Node)
	case v.Access == api.AccessRead || !v.Raw && slices.Contains(v.Options, "ro"):
		return 0, status.Errorf(codes.FailedPrecondition, "volume %s is read-only here; it grows when it is next used for writing", volume)
	}
	size, err := s.Attacher.Grow(ctx, volume)
	if err != nil {
		return 0, err
	}
	if size < required {
		return 0, status.Errorf(codes.Unavailable, "volume %s has %d bytes so far, and %d are asked for", volume, size, required)
	}
	err = v.Grow(size)
	if errors.Is(err, mount.ErrMustUnmount) {
		message := fmt.Sprintf("The volume has grown, but its filesystem on node %s has not: %v. "+
			"It grows at its next mount: stop the pods that use it, and start them once it is detached", s.Node, err)
		s.Warn(volume, "GrowthWaitsForMount", message)
		return 0, status.Error(codes.FailedPrecondition, message)
	}
	return size, err
}
