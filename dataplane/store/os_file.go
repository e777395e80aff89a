package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/buffer"
	"github.com/sluice-storage/sluice/dataplane/fastpath/aio"
)

// directFile leaves it to the plain file to say what is wrong with a transfer that fails.
type directFile struct {
	*osFile
	lane *aio.Lane
}

func (f directFile) ReadAt(p []byte, offset int64) error {
	if f.lane.Transfer(aio.Read, f.fd, p, offset) {
		return nil
	}
	return f.osFile.ReadAt(p, offset)
}

func (f directFile) WriteAt(p []byte, offset int64) error {
	if f.lane.Transfer(aio.Write, f.fd, p, offset) {
		return nil
	}
	return f.osFile.WriteAt(p, offset)
}

func (f directFile) WriteAll(parts []aio.Part) error {
	return f.osFile.WriteAll(f.lane.WriteAll(f.fd, parts))
}

// osFile keeps the descriptor beside the file for the calls that os lacks.
type osFile struct {
	file *os.File
	fd   int
	// nameless is set if it has been deleted on purpose.
	nameless bool
}

func openFile(path string, flags int) (*osFile, error) {
	return openUnstamped(path, flags|os.O_RDWR|unix.O_NOFOLLOW)
}

func openUnstamped(path string, flags int) (*osFile, error) {
	// A read that stamps its file may wait for the journal, and the filesystem's queued reads with it.
	f, err := os.OpenFile(path, flags|unix.O_NOATIME, 0o600)
	if errors.Is(err, unix.EPERM) {
		// Only the file's owner may ask for that.
		f, err = os.OpenFile(path, flags, 0o600)
	}
	if err != nil {
		return nil, err
	}
	return &osFile{file: f, fd: int(f.Fd())}, nil
}

// claim keeps other processes out. A write holds its file open, so a killed agent keeps the lock until its last one has left the kernel.
func (f *osFile) claim() error {
	if err := unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return fmt.Errorf("another process still has %s open: %w", f.file.Name(), err)
	}
	// After a failed sync the page cache holds clean pages that the disk does not.
	_ = unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED)
	return nil
}

func (f *osFile) goDirect() error {
	flags, err := unix.FcntlInt(uintptr(f.fd), unix.F_GETFL, 0)
	if err == nil {
		_, err = unix.FcntlInt(uintptr(f.fd), unix.F_SETFL, flags|unix.O_DIRECT)
	}
	return err
}

func (f *osFile) ReadAt(p []byte, offset int64) error {
	_, err := f.file.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		return unusable(f.file.Name() + " is truncated")
	}
	return err
}

func (f *osFile) WriteAt(p []byte, offset int64) error {
	_, err := f.file.WriteAt(p, offset)
	return err
}

func (f *osFile) Punch(offset, length int64) error {
	err := f.call("punch", func() error {
		return unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return f.writeZeros(offset, length)
	}
	return err
}

func (f *osFile) WriteAll(parts []aio.Part) error {
	for _, p := range parts {
		if err := f.WriteAt(p.Bytes, p.Offset); err != nil {
			return err
		}
	}
	return nil
}

func (f *osFile) Grow(size int64) error {
	had, err := f.Size()
	if err != nil || had >= size {
		return err
	}
	return f.file.Truncate(size)
}

func (f *osFile) Allocate(offset, length int64) error {
	if err := f.call("allocate", func() error { return unix.Fallocate(f.fd, 0, offset, length) }); !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	return nil
}

// Space is without limit on a filesystem that does not say.
func (f *osFile) Space() (free, total int64) {
	var stat unix.Statfs_t
	if unix.Fstatfs(f.fd, &stat) != nil || stat.Blocks == 0 {
		return math.MaxInt64, math.MaxInt64
	}
	return int64(stat.Bavail) * stat.Bsize, int64(stat.Blocks) * stat.Bsize
}

func (f *osFile) writeZeros(offset, length int64) error {
	zeros := buffer.Get(int(min(length, buffer.Max)))
	defer zeros.Release()
	clear(zeros.Bytes)
	for end := offset + length; offset < end; offset += buffer.Max {
		if err := f.WriteAt(zeros.Bytes[:min(end-offset, buffer.Max)], offset); err != nil {
			return err
		}
	}
	return nil
}

func (f *osFile) Sync() error {
	return f.call("sync", func() error { return aio.Sync(f.fd) })
}

func (f *osFile) Size() (int64, error) {
	// Asked for a file's times, Linux stamps its next write finely, and the next sync must write the inode.
	var stat unix.Statx_t
	if err := f.call("stat", func() error { return unix.Statx(f.fd, "", unix.AT_EMPTY_PATH, unix.STATX_SIZE|unix.STATX_NLINK, &stat) }); err != nil {
		return 0, err
	}
	if stat.Nlink == 0 && !f.nameless {
		return 0, fmt.Errorf("%w: %s has been deleted", ErrMissing, f.file.Name())
	}
	return int64(stat.Size), nil
}

func (f *osFile) Close() error { return f.file.Close() }

func (f *osFile) call(op string, syscall func() error) error {
	for {
		err := syscall()
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return &fs.PathError{Op: op, Path: f.file.Name(), Err: err}
		}
	}
}
