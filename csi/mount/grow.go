package mount

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// ErrMustUnmount means that a filesystem can grow only by GrowUnmounted.
var ErrMustUnmount = errors.New("the kernel grows a mounted ext4 filesystem only for a process with CAP_SYS_RESOURCE, which the agent lacks")

// GrowsMounted says whether Grow works for a type of filesystem here.
func GrowsMounted(fsType api.FSType) bool {
	if fsType != api.FSTypeExt4 {
		return true
	}
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_RESOURCE) != 0
}

// Grow makes the filesystem that is mounted at a path fill its device, which has
// size bytes. The kernel journals the change, so a crash does no harm.
func Grow(device, path string, fsType api.FSType, size int64) error {
	if fsType == api.FSTypeXFS {
		return growXFS(path, size)
	}
	header, err := readExt4(device)
	if err != nil || header.usable(size) <= header.blocks {
		return err
	}
	if !GrowsMounted(fsType) {
		return ErrMustUnmount
	}
	_, err = run("resize2fs", device)
	return err
}

var xfsData = regexp.MustCompile(`(?m)^data\s+=\s+bsize=(\d+)\s+blocks=(\d+)`)

func growXFS(path string, size int64) error {
	geometry, err := run("xfs_growfs", "-n", path)
	if err != nil {
		return err
	}
	match := xfsData.FindStringSubmatch(geometry)
	if match == nil {
		return fmt.Errorf("xfs_growfs printed no size: %.600q", geometry)
	}
	blockSize, sizeErr := strconv.ParseInt(match[1], 10, 64)
	blocks, countErr := strconv.ParseInt(match[2], 10, 64)
	// Volumes grow by whole MiB. Less is a stub that xfs has no use for.
	if err := errors.Join(sizeErr, countErr); err != nil || size-blocks*blockSize < 1<<20 {
		return err
	}
	_, err = run("xfs_growfs", "-d", path)
	return err
}

// growingMark is put where an ext4 superblock says on which folder it was last
// mounted, so the next mount wipes it.
const growingMark = "sluice: checked, and growing"

// GrowUnmounted makes an ext4 filesystem that has passed Check fill its device.
//
// No journal covers this. So it never goes so far that data would have to move, and
// it leaves a mark by which Check, on any node, knows a growth that was cut short.
func GrowUnmounted(device string, size int64) error {
	header, err := readExt4(device)
	if err != nil {
		return err
	}
	wanted := header.usable(size)
	blocks := min(wanted, header.mostInPlace())
	if blocks > header.blocks {
		if err := fsck(device, "-f", "-p"); err != nil {
			return err
		}
		if _, err := run("tune2fs", "-M", growingMark, device); err != nil {
			return err
		}
		if _, err := run("resize2fs", device, strconv.FormatInt(blocks, 10)); err != nil {
			return err
		}
	}
	if blocks < wanted {
		return fmt.Errorf("it stops at %d of the device's %d MiB, as it can grow further safely only while it is mounted: %w",
			blocks*header.blockSize>>20, size>>20, ErrMustUnmount)
	}
	return nil
}

// growthWasCutShort says whether the filesystem was sound when GrowUnmounted began,
// and has not been mounted since. Whatever is wrong with it is then in the tables
// that resize2fs extends, which e2fsck makes afresh.
func growthWasCutShort(device string) bool {
	header, err := readExt4(device)
	return err == nil && header.lastMountedOn == growingMark && header.mountsSinceCheck == 0
}
