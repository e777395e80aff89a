package pods

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-storage/sluice/csi"
	"github.com/sluice-storage/sluice/csi/staged"
)

// Publish implements csi.Volumes.
func (s *Volumes) Publish(ctx context.Context, use csi.Use, target staged.Target) error {
	if err := s.lock(ctx, use.Volume.Name); err != nil {
		return err
	}
	defer s.locks.Unlock(use.Volume.Name)
	kind, err := s.kindOf(ctx, use)
	if err != nil {
		return err
	}
	if kind.ReadOnlyMany {
		use.Volume.FSType = kind.FSType
		return s.publishShared(ctx, use.Volume, target, use.OnePod())
	}
	// The kubelet stages only once, and the device may have died since.
	v, err := s.stage(ctx, use.Volume)
	if err != nil {
		return err
	}
	return s.publish(v, target, use.OnePod())
}

// publish shows a volume that has just been staged at a pod's path.
func (s *Volumes) publish(v *staged.Volume, target staged.Target, alone bool) (err error) {
	if v.Targets, err = v.MountedTargets(); err != nil {
		return err
	}
	if known := v.Target(target.Path); known != nil {
		if known.ReadOnly != target.ReadOnly {
			return status.Errorf(codes.AlreadyExists, "volume %s is already at %s, with readonly=%t", v.Name, known.Path, known.ReadOnly)
		}
		if known.Attach != v.Attach {
			return s.Mounts.Remount(v, known)
		}
		return nil
	}
	if alone && len(v.Targets) > 0 {
		return status.Errorf(codes.FailedPrecondition, "volume %s is ReadWriteOncePod, and is already published at %s", v.Name, v.Targets[0].Path)
	}
	if target.ReadOnly && len(v.Targets) == 0 {
		if err := s.Mounts.ShareLabel(v); err != nil {
			return err
		}
	}

	target.Attach = v.Attach
	v.Targets = append(v.Targets, target)
	if err := s.Mounts.Save(v); err != nil {
		return err
	}
	if err := s.Mounts.Publish(v, target); err != nil {
		// The kubelet does not unpublish after a failure.
		return errors.Join(err, s.unpublish(v.Name, target.Path))
	}
	return nil
}

// Unpublish implements csi.Volumes.
func (s *Volumes) Unpublish(ctx context.Context, volume, path string) error {
	if err := s.lock(ctx, volume); err != nil {
		return err
	}
	defer s.locks.Unlock(volume)
	if err := s.unpublish(volume, path); err != nil {
		return err
	}
	return s.unstageIfUnpublished(ctx, volume)
}

func (s *Volumes) unpublish(volume, path string) error {
	v, err := s.Mounts.Load(volume)
	if err != nil {
		return err
	}
	if v != nil && len(v.Viewed) > 0 {
		current, err := s.stillStaged(v)
		if err == nil && current {
			err = s.Mounts.ReleaseViews(v, path)
		}
		if err != nil {
			return err
		}
	}
	return s.Mounts.Unpublish(v, path)
}
