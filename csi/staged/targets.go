package staged

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/blkio"
	"github.com/sluice-storage/sluice/csi/cgroup"
	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
)

// MountedTargets leaves out those that were saved but never mounted, or have been unmounted since.
func (v *Volume) MountedTargets() ([]Target, error) {
	var targets []Target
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

// Publish shows the staged device at a new target, which has been saved.
func (m *Mounts) Publish(v *Volume, target Target) error {
	if err := makeMountPoint(target.Path, v.Raw); err != nil {
		return err
	}
	return m.bind(v, target)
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
func (m *Mounts) bind(v *Volume, target Target) error {
	if err := m.Limit(v, target); err != nil {
		return err
	}
	if v.Raw {
		return m.bindDevice(v, target)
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

func (m *Mounts) bindDevice(v *Volume, target Target) error {
	source := v.Device
	// A reader's own device refuses writes.
	if target.ReadOnly && v.Access != api.AccessRead {
		var err error
		if source, err = m.view(v); err != nil {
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
func (m *Mounts) view(v *Volume) (string, error) {
	if slices.Contains(v.Viewed, v.Device) {
		return mount.ReadOnlyView(v.Device)
	}
	v.Viewed = append(v.Viewed, v.Device)
	if err := m.Save(v); err != nil {
		return "", err
	}
	view, err := mount.ReadOnlyView(v.Device)
	if err != nil {
		v.Viewed = v.Viewed[:len(v.Viewed)-1]
		return "", errors.Join(err, m.Save(v))
	}
	return view, nil
}

// Limit holds a target's pod to the volume's ceilings. It names the volume's own device
// even for a read-only view, whose requests reach it in the name of the pod's cgroup.
func (m *Mounts) Limit(v *Volume, target Target) error {
	if target.Pod.UID == "" {
		return nil
	}
	number, err := device.At(v.Device)
	if err != nil {
		return err
	}
	m.ceilings.Set(target.Path, blkio.Limit{Pod: target.Pod.UID, Device: number, BytesPerSecond: v.BytesPerSecond, IOPS: v.IOPS})
	return nil
}

// Remount covers a target's dead mount with the staged one. The containers have
// the dead one for life, so it ends them, and the kubelet starts them again.
// Until the target's attach is saved, a successor does all this over.
func (m *Mounts) Remount(v *Volume, target *Target) error {
	// A container knows a raw device by its number. The kubelet holds open only the first
	// that a pod is given, so were this one to die too, another volume could take its number.
	if v.Raw {
		if _, err := m.view(v); err != nil {
			return err
		}
	}
	if err := m.bind(v, *target); err != nil {
		return err
	}
	ended, err := m.endContainers(v, *target)
	if err != nil {
		return fmt.Errorf("ending the containers of pod %s/%s: %w", target.Pod.Namespace, target.Pod.Name, err)
	}
	message := fmt.Sprintf("The device on node %s stopped working: %s. The volume has been attached again", m.config.Node, v.Broken)
	if ended > 0 {
		message += fmt.Sprintf(", and %d of the containers of pod %s ended so that they restart on it", ended, target.Pod.Name)
	}
	m.config.Warn(v.Name, "Remounted", message+". Writes that were not flushed may be lost.")

	target.Attach = v.Attach
	if !slices.ContainsFunc(v.Targets, func(t Target) bool { return t.Attach != v.Attach }) {
		v.Broken = ""
	}
	return m.Save(v)
}

func (m *Mounts) endContainers(v *Volume, target Target) (int, error) {
	uid := target.Pod.UID
	if uid == "" {
		return 0, nil
	}
	// A container gets a raw volume as a device node, at a path that we are not told.
	if v.Raw {
		return m.cgroups.EndContainers(uid, cgroup.AllButSandbox(uid))
	}
	working, err := device.At(v.Device)
	if err != nil {
		return 0, err
	}
	stack, err := mount.At(target.Path)
	if err != nil {
		return 0, err
	}
	dead := slices.DeleteFunc(stack, func(d device.Number) bool { return d == working })
	return m.cgroups.EndContainers(uid, cgroup.Mounting(dead))
}

// Unpublish removes a target. v is nil if the volume is not staged.
func (m *Mounts) Unpublish(v *Volume, path string) error {
	if err := mount.Unmount(path); err != nil {
		return err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	m.ceilings.Remove(path)
	if v != nil {
		v.Targets = slices.DeleteFunc(v.Targets, func(t Target) bool { return t.Path == path })
		m.saveUnpublish(v)
	}
	return nil
}

// saveUnpublish does not let a full disk keep a pod from ending. A target that is not mounted is passed over anyway.
func (m *Mounts) saveUnpublish(v *Volume) {
	if err := m.Save(v); err != nil {
		m.config.Log.Warn("cannot record an unpublish", "volume", v.Name, "error", err)
	}
}

// ReleaseViews removes a raw volume's read-only views if the target that is going is its last.
// The volume must have been staged in this boot, or its devices' names belong to other volumes.
func (m *Mounts) ReleaseViews(v *Volume, going string) error {
	targets, err := v.MountedTargets()
	if err != nil || slices.ContainsFunc(targets, func(t Target) bool { return t.Path != going }) {
		return err
	}
	// With its view gone, a dead device's name may go to another volume. So it is
	// forgotten first, and no second try removes that volume's view.
	for len(v.Viewed) > 0 {
		listed := v.Viewed
		v.Viewed = listed[1:]
		m.saveUnpublish(v)
		if err := mount.RemoveViews(listed[0]); err != nil {
			v.Viewed = listed
			m.saveUnpublish(v)
			return err
		}
	}
	return nil
}
