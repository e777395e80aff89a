package staged

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi/blkio"
	"github.com/sluice-storage/sluice/csi/cgroup"
	"github.com/sluice-storage/sluice/csi/device"
	"github.com/sluice-storage/sluice/csi/mount"
	"github.com/sluice-storage/sluice/internal/keylock"
)

// Config sets up Mounts.
type Config struct {
	// Dir is a host folder for this package alone.
	Dir string
	// CgroupDir is where the host's /sys/fs/cgroup is seen.
	CgroupDir string
	// Node is the Kubernetes node's name.
	Node string
	// Warn tells a volume's owner of something. It must not block.
	Warn func(volume, reason, message string)
	Log  *slog.Logger
}

// Mounts is this node's staged volumes. It takes one call at a time for each, but for Load, Staged and Sync.
type Mounts struct {
	folder
	// SELinux is the node's mode, as Open found it.
	SELinux  mount.SELinuxMode
	config   Config
	cgroups  cgroup.Tree
	ceilings *blkio.Enforcer
	syncs    keylock.Locks
}

// Open returns Mounts that know what was staged before, and must be run.
func Open(config Config) (*Mounts, error) {
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, fmt.Errorf("making the folder for staged volumes: %w", err)
	}
	selinux, err := mount.SetUpSELinux()
	if err != nil {
		return nil, fmt.Errorf("preparing to mount under SELinux: %w", err)
	}
	cgroups := cgroup.Open(config.CgroupDir)
	return &Mounts{folder: folder(config.Dir), SELinux: selinux, config: config, cgroups: cgroups, ceilings: blkio.NewEnforcer(cgroups, config.Log)}, nil
}

// Run holds new containers to their ceilings, until ctx ends.
func (m *Mounts) Run(ctx context.Context) { m.ceilings.Run(ctx) }

// Mount puts a device's filesystem at the staging path, in place of any dead one. Only a
// fresh device is repaired or grown first: one that was staged before may still be mounted in pods.
func (m *Mounts) Mount(v *Volume, devicePath string, fresh bool) error {
	options := optionsOf(v)
	return m.mount(v, devicePath, options, fresh && !slices.Contains(options, "ro"))
}

// optionsOf never lets a reader skip recovery. A journal that still needs it
// fails the mount, and does not show a filesystem that is half written.
func optionsOf(v *Volume) []string {
	if v.Access == api.AccessRead {
		return append(recoveryOptions(v), "ro")
	}
	return v.Options
}

// Replay finishes, on a fresh and writable device, what a writer that died left undone. It leaves nothing mounted.
func (m *Mounts) Replay(v *Volume, devicePath string) error {
	if err := m.mount(v, devicePath, recoveryOptions(v), true); err != nil || v.Raw {
		return err
	}
	return errors.Join(mount.Quiesce(devicePath, v.Path, v.FSType), mount.Unmount(v.Path))
}

func recoveryOptions(v *Volume) []string {
	return slices.DeleteFunc(slices.Clone(v.Options), func(option string) bool {
		return slices.Contains([]string{"ro", "rw", "norecovery", "noload"}, option)
	})
}

// mount checks the filesystem if mayChange is set, and grows one that is
// smaller than its device, as after a restore into a larger volume.
func (m *Mounts) mount(v *Volume, path string, options []string, mayChange bool) error {
	if v.Raw {
		return nil
	}
	number, err := device.At(path)
	if err != nil {
		return err
	}
	shown, err := mount.Shows(v.Path, number)
	if err == nil && !shown {
		err = m.mountAnew(v, path, number, options, mayChange)
	}
	if err == nil && mayChange && mount.GrowsMounted(v.FSType) {
		m.grow(v, number, func(size int64) error { return mount.Grow(path, v.Path, v.FSType, size) })
	}
	return err
}

func (m *Mounts) mountAnew(v *Volume, path string, number device.Number, options []string, mayChange bool) (err error) {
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
		!m.grow(v, number, func(size int64) error { return mount.GrowUnmounted(path, size) }) {
		err = mount.Check(path, v.FSType)
	}
	if err == nil {
		err = m.mountLabelled(v, path, options)
	}
	if err != nil {
		return fmt.Errorf("cannot mount the %s filesystem of volume %s. It is recorded as formatted, so it is never formatted again; "+
			"check the mount options, or repair the filesystem: %w", v.FSType, v.Name, err)
	}
	return nil
}

// grow tells of a filesystem that does not grow, and returns whether it
// did. One that is too small is still better than none.
func (m *Mounts) grow(v *Volume, number device.Number, to func(size int64) error) bool {
	size, err := number.Size()
	if err == nil {
		err = to(size)
	}
	if err != nil {
		m.config.Warn(v.Name, "GrowthFailed", fmt.Sprintf("The %s filesystem does not fill the volume on node %s: %v", v.FSType, m.config.Node, err))
	}
	return err == nil
}

// Grow has the filesystem, or a raw volume's read-only view, follow a device that now has size bytes.
func (v *Volume) Grow(size int64) error {
	switch {
	case !v.Raw:
		return mount.Grow(v.Device, v.Path, v.FSType, size)
	case slices.Contains(v.Viewed, v.Device):
		return mount.GrowViews(v.Device)
	}
	return nil
}

// Settle writes back a working, writable device before it is unmounted, and says whether
// readers may follow. It passes over a staging path that is a bare folder of the host.
func (v *Volume) Settle() (sealable bool, err error) {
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

// Unmount takes a volume that is published nowhere from its staging path.
func (m *Mounts) Unmount(v *Volume) error {
	if err := mount.Unmount(v.Path); err != nil {
		return err
	}
	for _, target := range v.Targets {
		m.ceilings.Remove(target.Path)
	}
	return nil
}

// Mounted says whether the volume is, at any of its paths. Mounts outlive every process, but no restart of the node.
func (v *Volume) Mounted() (bool, error) {
	mounted, stagingErr := mount.Mounted(v.Path)
	targets, targetsErr := v.MountedTargets()
	return mounted || len(targets) > 0, errors.Join(stagingErr, targetsErr)
}

// Sync writes back what the kernel holds of a volume, if that attachment is staged for
// writing. It holds up no I/O, waits for no other call, and returns when ctx ends.
func (m *Mounts) Sync(ctx context.Context, volume string, attachment uint64) error {
	// A sync that waits for its device cannot be ended, so only one may be left waiting.
	if err := m.syncs.Lock(ctx, volume); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		defer m.syncs.Unlock(volume)
		done <- m.writeBack(volume, attachment)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m *Mounts) writeBack(volume string, attachment uint64) error {
	v, err := m.Load(volume)
	if err != nil || v == nil || v.Access == api.AccessRead || v.Attach != attachment {
		return err
	}
	if v.Raw {
		return mount.SyncDevice(v.Device)
	}
	return v.syncIfMounted()
}

func (v *Volume) syncIfMounted() error {
	if mounted, err := mount.Mounted(v.Path); err != nil || !mounted {
		return err
	}
	return mount.SyncFilesystem(v.Path)
}
