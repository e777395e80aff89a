package mount

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Format makes a filesystem, whatever the device holds. The device must never
// have been mounted: what mkfs does not write is taken to read as zeros.
//
// Blocks and sectors are 4 KiB, which is what one checksum covers.
func Format(device string, fsType api.FSType) error {
	var err error
	switch fsType {
	case api.FSTypeExt4:
		_, err = run("mkfs.ext4", "-q", "-F", "-b", "4096", "-m", "0", "-E", "nodiscard,assume_storage_prezeroed=1", device)
	case api.FSTypeXFS:
		_, err = run("mkfs.xfs", "-q", "-f", "-K", "-b", "size=4096", "-s", "size=4096", device)
	default:
		err = fmt.Errorf("cannot make a filesystem of type %q; use ext4 or xfs", fsType)
	}
	return err
}

// Check makes the repairs that are safe without an administrator, and fails if
// more are needed. xfs has none: it recovers as it is mounted.
func Check(device string, fsType api.FSType) error {
	if fsType != api.FSTypeExt4 {
		return nil
	}
	err := fsck(device, "-p")
	if err != nil && growthWasCutShort(device) {
		return fsck(device, "-f", "-y")
	}
	return err
}

// Options splits a volume's mount flags into single options. It refuses those
// that make mount(8) do something other than mount the device.
func Options(flags []string) ([]string, error) {
	operations := []string{
		"bind", "rbind", "move", "remount", "loop", "offset", "sizelimit", "helper", "uhelper", "nofail",
		"shared", "rshared", "slave", "rslave", "private", "rprivate", "unbindable", "runbindable",
	}
	// A comma between quotes, as in an SELinux context, does not separate.
	quoted := false
	options := strings.FieldsFunc(strings.Join(flags, ","), func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == ',' && !quoted
	})
	if quoted {
		return nil, errors.New("a mount option has an unclosed quote; mend the StorageClass's mountOptions")
	}
	for _, option := range options {
		name, _, _ := strings.Cut(option, "=")
		if slices.Contains(operations, name) || strings.HasPrefix(strings.ToLower(name), "x-mount.") {
			return nil, fmt.Errorf("mount option %q is not one of the filesystem's; remove it from mountOptions", name)
		}
	}
	return options, nil
}

// Mount mounts a device on a folder.
func Mount(device, path string, fsType api.FSType, options []string) error {
	if fsType == api.FSTypeXFS {
		// A copy has its source's UUID, and so may a dead mount of the same volume.
		options = append(slices.Clone(options), "nouuid")
	}
	args := []string{"--no-canonicalize", "--internal-only", "--types", string(fsType)}
	if len(options) > 0 {
		args = append(args, "--options", strings.Join(options, ","))
	}
	_, err := run("mount", append(args, "--source", device, "--target", path)...)
	return err
}

// SyncFilesystem writes back the filesystem at a path. An unmount does not, if
// some other namespace still has it mounted.
func SyncFilesystem(path string) error {
	_, err := run("sync", "--file-system", "--", path)
	return err
}

// Quiesce leaves the filesystem at a path read-only and with nothing to recover,
// in every namespace that has it mounted.
func Quiesce(device, path string, fsType api.FSType) error {
	// A filesystem that has shut down fails this, and may not fail the remount.
	if err := SyncFilesystem(path); err != nil {
		return err
	}
	_, err := run("mount", "--no-canonicalize", "--internal-only", "--options", "remount,ro", "--source", device, "--target", path)
	if err != nil || fsType != api.FSTypeExt4 {
		return err
	}
	// ext4 may pass both steps if an error has made it read-only already.
	header, err := run("dumpe2fs", "-h", device)
	if strings.Contains(header, " needs_recovery") {
		return errors.New("the filesystem has stopped, and its journal is yet to be replayed")
	}
	return err
}
