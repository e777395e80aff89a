package folder

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"sort"

	"golang.org/x/sys/unix"
)

// anySize is as far as MaxFileSize looks.
const anySize = 1 << 60

// MaxFileSize is the size of the largest file that the folder's filesystem can hold. Linux
// refuses to seek beyond that, so it is found with no write, even where files cannot be sparse.
func (b Backend) MaxFileSize() (int64, error) {
	if err := b.Identify(); err != nil {
		return 0, err
	}
	// On ext4 an old file, or one that lies in its inode, has a lower limit than a new image.
	f, err := os.OpenFile(b.Path, os.O_RDWR|unix.O_TMPFILE, 0o600)
	if errors.Is(err, unix.EOPNOTSUPP) {
		f, err = os.Open(filepath.Join(b.Path, markerName))
	}
	if err != nil {
		return 0, err
	}
	size := sort.Search(anySize, func(size int) bool {
		_, refusal := f.Seek(int64(size)+1, io.SeekStart)
		if refusal != nil && !errors.Is(refusal, unix.EINVAL) {
			err = refusal
		}
		return refusal != nil
	})
	return int64(size), errors.Join(err, f.Close())
}
