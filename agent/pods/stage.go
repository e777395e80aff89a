package pods

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sluice-storage/sluice/agent/attach"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// undoTimeout bounds the detach after a stage that failed.
const undoTimeout = 15 * time.Second

// Stage implements csi.Volumes.
func (s *Volumes) Stage(ctx context.Context, use csi.Use) error {
	if err := s.lock(ctx, use.Volume.Name); err != nil {
		return err
	}
	defer s.locks.Unlock(use.Volume.Name)
	// Only a publish tells a ReadOnlyMany volume's reader from its writer.
	if kind, err := s.kindOf(ctx, use); err != nil || kind.ReadOnlyMany {
		return err
	}
	_, err := s.stage(ctx, use.Volume)
	return err
}

// stage returns the volume with a working device, mounted unless it is raw.
func (s *Volumes) stage(ctx context.Context, want *staged.Volume) (*staged.Volume, error) {
	v, err := s.Mounts.Load(want.Name)
	if err != nil {
		return nil, err
	}
	inUse := false
	if v != nil {
		if inUse, err = s.stillStaged(v); err != nil {
			return nil, err
		}
	}
	if inUse && (v.Path != want.Path || v.Raw != want.Raw) {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s is already staged in another way, at %s", v.Name, v.Path)
	}
	if !inUse {
		v = want
		if err := s.Mounts.Save(v); err != nil {
			return nil, err
		}
	}
	err = s.prepare(ctx, v, true)
	if err == nil || inUse {
		return v, err
	}
	// The kubelet does not unstage after a failure, unless the code leaves the outcome open.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()
	if undoErr := s.unstage(ctx, v.Name, v.Path); undoErr != nil {
		return nil, status.Errorf(codes.Unavailable, "%v; and then, while letting go of the volume: %v", err, undoErr)
	}
	return nil, err
}

// prepare attaches the volume, and puts its filesystem at the staging path in
// place of any dead one.
func (s *Volumes) prepare(ctx context.Context, v *staged.Volume, wait bool) error {
	if _, cause := s.Attacher.Current(v.Name); cause != nil && v.Attach != 0 && v.Broken == "" {
		v.Broken = cause.Error()
		if err := s.Mounts.Save(v); err != nil {
			return err
		}
	}
	attachment, err := s.attach(ctx, v, wait)
	if err != nil {
		return err
	}
	fresh := attachment.ID != v.Attach
	if fresh && !attachment.ReadOnly {
		if v.FSType, err = s.initialize(ctx, v, attachment); err != nil {
			return err
		}
	}
	if err := s.Mounts.Mount(v, attachment.Device, fresh); err != nil || !fresh {
		return err
	}
	v.Attach, v.Device = attachment.ID, attachment.Device
	adoptCeiling(v, attachment)
	s.Loop.Add(v.Name)
	return s.Mounts.Save(v)
}

// initialize is the only way to mkfs. Whether the volume is new is the record's
// word alone: a probe finds no filesystem on a device that is briefly unreadable.
func (s *Volumes) initialize(ctx context.Context, v *staged.Volume, attachment attach.Attachment) (api.FSType, error) {
	fsType, err := s.Attacher.Initialize(ctx, v.Name, attachment.Epoch, func(fsType api.FSType) error {
		switch {
		case v.Raw:
			return nil
		case fsType == "":
			return madeRaw(v)
		}
		s.Log.Info("formatting a new volume", "volume", v.Name, "fsType", fsType)
		return mount.Format(attachment.Device, fsType)
	})
	if err == nil && !v.Raw && fsType == "" {
		return "", madeRaw(v)
	}
	return fsType, err
}

func madeRaw(v *staged.Volume) error {
	return status.Errorf(codes.FailedPrecondition, "volume %s was made as a raw block device; use it with volumeMode: Block", v.Name)
}

// Unstage implements csi.Volumes.
func (s *Volumes) Unstage(ctx context.Context, volume, path string) error {
	if err := s.lock(ctx, volume); err != nil {
		return err
	}
	defer s.locks.Unlock(volume)
	return s.unstage(ctx, volume, path)
}

func (s *Volumes) unstage(ctx context.Context, volume, path string) error {
	v, err := s.Mounts.Load(volume)
	if err != nil {
		return err
	}
	if v == nil {
		v = &staged.Volume{Name: volume, Path: path}
	} else if v.Path != path {
		return nil
	}
	targets, err := v.MountedTargets()
	if err != nil {
		return err
	}
	if len(targets) > 0 {
		return status.Errorf(codes.FailedPrecondition, "volume %s is still published at %s", volume, targets[0].Path)
	}
	detach := s.Attacher.Detach
	if attachment, dead := s.Attacher.Current(volume); dead == nil && attachment.ID == v.Attach && !attachment.ReadOnly {
		if sealable, err := v.Settle(); err != nil {
			s.Log.Warn("cannot write back a filesystem before unmounting it", "volume", volume, "error", err)
		} else if sealable {
			detach = s.Attacher.Seal
		}
	}
	if err := s.Mounts.Unmount(v); err != nil {
		return err
	}
	if err := detach(ctx, volume); err != nil {
		return err
	}
	return s.Mounts.Remove(volume)
}
