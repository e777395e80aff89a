package mount

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/csi/device"
)

// At returns the device of each filesystem that is mounted at a path, the one
// that is visible last. It never touches the path, which may be a dead mount.
func At(path string) ([]device.Number, error) {
	if parent, err := filepath.EvalSymlinks(filepath.Dir(filepath.Clean(path))); err == nil {
		path = filepath.Join(parent, filepath.Base(path))
	}
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.Mountpoint != path, false
	})
	if err != nil {
		return nil, fmt.Errorf("reading the mount table: %w", err)
	}
	// The table's order is not that of the stack. Each mount's parent is the one
	// that it covers.
	devices := make([]device.Number, len(mounts))
	parents := map[int]int{}
	for _, m := range mounts {
		parents[m.ID] = m.Parent
	}
	depth := func(m *mountinfo.Info) (n int) {
		for id, ok := m.ID, true; ok && n <= len(mounts); n++ {
			id, ok = parents[id]
		}
		return n
	}
	slices.SortStableFunc(mounts, func(a, b *mountinfo.Info) int { return depth(a) - depth(b) })
	for i, m := range mounts {
		devices[i] = device.Number{Major: uint32(m.Major), Minor: uint32(m.Minor)}
	}
	return devices, nil
}

// Mounted says whether anything is mounted at a path.
func Mounted(path string) (bool, error) {
	devices, err := At(path)
	return len(devices) > 0, err
}

// Shows says whether a path leads to the filesystem on a device.
func Shows(path string, number device.Number) (bool, error) {
	devices, err := At(path)
	return len(devices) > 0 && devices[len(devices)-1] == number, err
}

// Bind shows source at target too, over whatever is mounted there.
//
// The new mount is set up before it is attached. A remount would make it
// read-only in this namespace alone. And as a peer of source it would pass each
// later mount or unmount on top of it to every other pod of the volume.
func Bind(source, target string, readOnly bool) error {
	tree, err := unix.OpenTree(unix.AT_FDCWD, source, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return fmt.Errorf("binding %s: %w", source, err)
	}
	defer func() { _ = unix.Close(tree) }()

	attributes := unix.MountAttr{Propagation: unix.MS_PRIVATE}
	if readOnly {
		attributes.Attr_set = unix.MOUNT_ATTR_RDONLY
	}
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &attributes); err != nil {
		return fmt.Errorf("setting up a bind of %s, which needs Linux 5.12 or later: %w", source, err)
	}
	if err := unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
		return fmt.Errorf("binding %s at %s: %w", source, target, err)
	}
	return nil
}

// Unmount removes every mount at a path. There need be none.
func Unmount(path string) error {
	for {
		mounted, err := Mounted(path)
		if err != nil || !mounted {
			return err
		}
		if _, err := run("umount", "--no-canonicalize", "--internal-only", "--", path); err != nil {
			return err
		}
	}
}
