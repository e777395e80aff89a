package csi

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/blkio"
	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/csi/staged"
)

// publish shows a volume that has just been staged at a pod's path.
func (n *Node) publish(v *staged.Volume, target staged.Target, alone bool) error {
	var err error
	if v.Targets, err = mountedTargets(v); err != nil {
		return err
	}
	if known := v.Target(target.Path); known != nil {
		if known.ReadOnly != target.ReadOnly {
			return status.Errorf(codes.AlreadyExists, "volume %s is already at %s, with readonly=%t", v.Name, known.Path, known.ReadOnly)
		}
		if known.Attach != v.Attach {
			return n.restore(v, known)
		}
		return nil
	}
	if alone && len(v.Targets) > 0 {
		return status.Errorf(codes.FailedPrecondition, "volume %s is ReadWriteOncePod, and is already published at %s", v.Name, v.Targets[0].Path)
	}

	target.Attach = v.Attach
	v.Targets = append(v.Targets, target)
	if err := n.volumes.Save(v); err != nil {
		return err
	}
	err = makeMountPoint(target.Path, v.Raw)
	if err == nil {
		err = n.bind(v, target)
	}
	if err != nil {
		// The kubelet does not unpublish after a failure.
		return errors.Join(err, n.unpublish(v.Name, target.Path))
	}
	return nil
}

func makeMountPoint(path string, raw bool) error {
	if !raw {
		return os.MkdirAll(path, 0o750)
	}
	// Opening what is already there could open a device.
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return file.Close()
}

// bind makes the target lead to the staged device, under the volume's ceiling.
// It covers whatever is there, so the bare folder is never seen.
func (n *Node) bind(v *staged.Volume, target staged.Target) error {
	if err := n.limit(v, target); err != nil {
		return err
	}
	if v.Raw {
		return n.bindDevice(v, target)
	}
	number, err := device.At(v.Device)
	if err != nil {
		return err
	}
	if shown, err := mount.Shows(target.Path, number); err != nil || shown {
		return err
	}
	return mount.Bind(v.Path, target.Path, target.ReadOnly)
}

func (n *Node) bindDevice(v *staged.Volume, target staged.Target) error {
	source := v.Device
	// A reader's own device refuses writes.
	if target.ReadOnly && v.Access != api.AccessRead {
		var err error
		if source, err = n.view(v); err != nil {
			return err
		}
	}
	number, err := device.At(source)
	if err != nil {
		return err
	}
	if shown, err := device.At(target.Path); err == nil && shown == number {
		return nil
	}
	return mount.Bind(source, target.Path, false)
}

// view returns a read-only view of a raw volume's device. It also keeps the device's
// number from going to another volume, until the last target has gone.
func (n *Node) view(v *staged.Volume) (string, error) {
	if slices.Contains(v.Viewed, v.Device) {
		return mount.ReadOnlyView(v.Device)
	}
	v.Viewed = append(v.Viewed, v.Device)
	if err := n.volumes.Save(v); err != nil {
		return "", err
	}
	view, err := mount.ReadOnlyView(v.Device)
	if err != nil {
		v.Viewed = v.Viewed[:len(v.Viewed)-1]
		return "", errors.Join(err, n.volumes.Save(v))
	}
	return view, nil
}

// limit names the volume's own device even for a read-only view, whose requests
// reach it in the name of the pod's cgroup.
func (n *Node) limit(v *staged.Volume, target staged.Target) error {
	if target.Pod.UID == "" {
		return nil
	}
	number, err := device.At(v.Device)
	if err != nil {
		return err
	}
	n.ceilings.Set(target.Path, blkio.Limit{Pod: target.Pod.UID, Device: number, BytesPerSecond: v.BytesPerSecond, IOPS: v.IOPS})
	return nil
}

func (n *Node) unpublish(volume, path string) error {
	v, err := n.volumes.Load(volume)
	if err != nil {
		return err
	}
	if v != nil {
		if err := n.releaseViews(v, path); err != nil {
			return err
		}
		v.Forget(path)
	}
	if err := mount.Unmount(path); err != nil {
		return err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	n.ceilings.Remove(path)
	if v != nil {
		n.saveUnpublish(v)
	}
	return nil
}

// saveUnpublish does not let a full disk keep a pod from ending. A target that is not mounted is passed over anyway.
func (n *Node) saveUnpublish(v *staged.Volume) {
	if err := n.volumes.Save(v); err != nil {
		n.config.Log.Warn("cannot record an unpublish", "volume", v.Name, "error", err)
	}
}

// releaseViews removes a raw volume's read-only views if the target that is going is its last.
func (n *Node) releaseViews(v *staged.Volume, going string) error {
	if len(v.Viewed) == 0 {
		return nil
	}
	targets, err := mountedTargets(v)
	if err != nil || slices.ContainsFunc(targets, func(t staged.Target) bool { return t.Path != going }) {
		return err
	}
	// After a restart of the node the devices' names belong to other volumes.
	if current, err := n.stillStaged(v); err != nil || !current {
		return err
	}
	// With its view gone, a dead device's name may go to another volume. So it is
	// forgotten first, and no second try removes that volume's view.
	for len(v.Viewed) > 0 {
		listed := v.Viewed
		v.Viewed = listed[1:]
		n.saveUnpublish(v)
		if err := mount.RemoveViews(listed[0]); err != nil {
			v.Viewed = listed
			n.saveUnpublish(v)
			return err
		}
	}
	return nil
}
