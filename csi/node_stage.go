package csi

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// undoTimeout bounds the detach after a stage that failed.
const undoTimeout = 15 * time.Second

// stage returns the volume with a working device, mounted unless it is raw.
func (n *Node) stage(ctx context.Context, want *staged.Volume) (*staged.Volume, error) {
	v, err := n.volumes.Load(want.Name)
	if err != nil {
		return nil, err
	}
	inUse := false
	if v != nil {
		if inUse, err = n.stillStaged(v); err != nil {
			return nil, err
		}
	}
	if inUse && (v.Path != want.Path || v.Raw != want.Raw) {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s is already staged in another way, at %s", v.Name, v.Path)
	}
	if !inUse {
		v = want
		if err := n.volumes.Save(v); err != nil {
			return nil, err
		}
	}
	err = n.prepare(ctx, v, true)
	if err == nil || inUse {
		return v, err
	}
	// The kubelet does not unstage after a failure, unless the code leaves the outcome open.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()
	if undoErr := n.unstage(ctx, v.Name, v.Path); undoErr != nil {
		return nil, status.Errorf(codes.Unavailable, "%v; and then, while letting go of the volume: %v", err, undoErr)
	}
	return nil, err
}

// prepare attaches the volume, and puts its filesystem at the staging path in
// place of any dead one.
func (n *Node) prepare(ctx context.Context, v *staged.Volume, wait bool) error {
	if _, cause := n.config.Attacher.Current(v.Name); cause != nil && v.Attach != 0 && v.Broken == "" {
		v.Broken = cause.Error()
		if err := n.volumes.Save(v); err != nil {
			return err
		}
	}
	attachment, err := n.attach(ctx, v, wait)
	if err != nil {
		return err
	}
	fresh := attachment.ID != v.Attach
	if fresh && !attachment.ReadOnly {
		if v.FSType, err = n.initialize(ctx, v, attachment); err != nil {
			return err
		}
	}
	if !v.Raw {
		if err := n.mountStaging(v, attachment.Device, mountOptions(v), fresh); err != nil {
			return err
		}
	}
	if !fresh {
		return nil
	}
	v.Attach, v.Device = attachment.ID, attachment.Device
	adoptCeiling(v, attachment)
	n.upkeep.Add(v.Name)
	return n.volumes.Save(v)
}

// initialize is the only way to mkfs. Whether the volume is new is the record's
// word alone: a probe finds no filesystem on a device that is briefly unreadable.
func (n *Node) initialize(ctx context.Context, v *staged.Volume, attachment Attachment) (api.FSType, error) {
	fsType, err := n.config.Attacher.Initialize(ctx, v.Name, attachment.Epoch, func(fsType api.FSType) error {
		switch {
		case v.Raw:
			return nil
		case fsType == "":
			return madeRaw(v)
		}
		n.config.Log.Info("formatting a new volume", "volume", v.Name, "fsType", fsType)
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

// mountStaging also grows a filesystem that is smaller than a fresh device, as after
// a restore into a larger volume.
func (n *Node) mountStaging(v *staged.Volume, path string, options []string, fresh bool) error {
	number, err := device.At(path)
	if err != nil {
		return err
	}
	// A device that was staged before may still be mounted in pods.
	mayChange := fresh && !slices.Contains(options, "ro")
	shown, err := mount.Shows(v.Path, number)
	if err == nil && !shown {
		err = n.mountAnew(v, path, number, options, mayChange)
	}
	if err == nil && mayChange && mount.GrowsMounted(v.FSType) {
		n.growAtStaging(v, number, func(size int64) error { return mount.Grow(path, v.Path, v.FSType, size) })
	}
	return err
}

// mountAnew changes the filesystem before it mounts it only if mayChange is set.
func (n *Node) mountAnew(v *staged.Volume, path string, number device.Number, options []string, mayChange bool) (err error) {
	if err := mount.Unmount(v.Path); err != nil {
		return err
	}
	if err := os.MkdirAll(v.Path, 0o750); err != nil {
		return err
	}
	if mayChange {
		err = mount.Check(path, v.FSType)
	}
	if err == nil && mayChange && !mount.GrowsMounted(v.FSType) &&
		!n.growAtStaging(v, number, func(size int64) error { return mount.GrowUnmounted(path, size) }) {
		err = mount.Check(path, v.FSType)
	}
	if err == nil {
		err = mount.Mount(path, v.Path, v.FSType, options)
	}
	if err != nil {
		return fmt.Errorf("cannot mount the %s filesystem of volume %s. It is recorded as formatted, so it is never formatted again; "+
			"check the mount options, or repair the filesystem: %w", v.FSType, v.Name, err)
	}
	return nil
}

func (n *Node) unstage(ctx context.Context, volume, path string) error {
	v, err := n.volumes.Load(volume)
	if err != nil {
		return err
	}
	if v == nil {
		v = &staged.Volume{Name: volume, Path: path}
	} else if v.Path != path {
		return nil
	}
	targets, err := mountedTargets(v)
	if err != nil {
		return err
	}
	if len(targets) > 0 {
		return status.Errorf(codes.FailedPrecondition, "volume %s is still published at %s", volume, targets[0].Path)
	}
	detach := n.config.Attacher.Detach
	if sealable, err := n.settle(v); err != nil {
		n.config.Log.Warn("cannot write back a filesystem before unmounting it", "volume", volume, "error", err)
	} else if sealable {
		detach = n.config.Attacher.Seal
	}
	if err := mount.Unmount(path); err != nil {
		return err
	}
	for _, target := range v.Targets {
		n.ceilings.Remove(target.Path)
	}
	if err := detach(ctx, volume); err != nil {
		return err
	}
	return n.volumes.Remove(volume)
}

// settle writes back what is staged, and says whether readers may follow. It passes
// over a dead device, and a staging path that is a bare folder of the host.
func (n *Node) settle(v *staged.Volume) (sealable bool, err error) {
	if attachment, dead := n.config.Attacher.Current(v.Name); dead != nil || attachment.ID != v.Attach || attachment.ReadOnly {
		return false, nil
	}
	if v.Raw {
		return v.Access == api.AccessWrite, nil
	}
	if mounted, err := mount.Mounted(v.Path); err != nil || !mounted {
		return false, err
	}
	if v.Access == api.AccessWrite {
		return true, mount.Quiesce(v.Device, v.Path, v.FSType)
	}
	return false, mount.SyncFilesystem(v.Path)
}

func mountedTargets(v *staged.Volume) ([]staged.Target, error) {
	var targets []staged.Target
	for _, target := range v.Targets {
		mounted, err := mount.Mounted(target.Path)
		if err != nil {
			return nil, err
		}
		if mounted {
			targets = append(targets, target)
		}
	}
	return targets, nil
}

// stillStaged tells this boot's volumes from those of the last. They have their
// device, or else mounts, which outlive every process but no restart of the node.
func (n *Node) stillStaged(v *staged.Volume) (bool, error) {
	if n.working(v) {
		return true, nil
	}
	mounted, stagingErr := mount.Mounted(v.Path)
	targets, targetsErr := mountedTargets(v)
	return mounted || len(targets) > 0, errors.Join(stagingErr, targetsErr)
}
