package mount

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// ErrNotMounted means that a path is absent, or is a bare folder.
var ErrNotMounted = errors.New("nothing is mounted there")

// Usage is how full a filesystem is.
type Usage struct {
	TotalBytes, UsedBytes, AvailableBytes    int64
	TotalInodes, UsedInodes, AvailableInodes int64
}

// UsageOf asks the filesystem that is mounted at a path. The kubelet asks again and
// again for every volume, so ext4, which answers from memory, is spared the child
// and the mount table. On some kernels xfs waits for I/O to answer.
func UsageOf(path string, fsType api.FSType) (Usage, error) {
	ask := askInChild
	if fsType == api.FSTypeExt4 {
		ask = askHere
	}
	s, err := ask(path)
	bytes := func(blocks uint64) int64 { return int64(blocks) * s.Frsize }
	return Usage{
		TotalBytes: bytes(s.Blocks), UsedBytes: bytes(s.Blocks - s.Bfree), AvailableBytes: bytes(s.Bavail),
		TotalInodes: int64(s.Files), UsedInodes: int64(s.Files - s.Ffree), AvailableInodes: int64(s.Ffree),
	}, err
}

func askHere(path string) (s unix.Statfs_t, err error) {
	var stat unix.Statx_t
	err = unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW, 0, &stat)
	if errors.Is(err, fs.ErrNotExist) || err == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT == 0 {
		return s, ErrNotMounted
	}
	if err == nil {
		err = unix.Statfs(path, &s)
	}
	if err != nil {
		return s, fmt.Errorf("asking the filesystem at %s: %w", path, err)
	}
	return s, nil
}

func askInChild(path string) (s unix.Statfs_t, err error) {
	if mounted, err := Mounted(path); err != nil {
		return s, err
	} else if !mounted {
		return s, ErrNotMounted
	}
	out, err := run("stat", "--file-system", "--format", "%S %b %f %a %c %d", "--", path)
	if err != nil {
		return s, err
	}
	if _, err := fmt.Sscan(out, &s.Frsize, &s.Blocks, &s.Bfree, &s.Bavail, &s.Files, &s.Ffree); err != nil {
		return s, fmt.Errorf("stat printed %q: %w", out, err)
	}
	return s, nil
}
