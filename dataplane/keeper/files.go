package keeper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Files is a set of descriptors. They are not os.Files, which would join the
// runtime's poller and wake their holder for each request to a device.
type Files []int

// Dup returns a copy that the caller owns.
func (f Files) Dup() (Files, error) {
	copies := make(Files, 0, len(f))
	for _, fd := range f {
		dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			copies.Close()
			return nil, fmt.Errorf("cannot duplicate descriptor %d: %w", fd, err)
		}
		copies = append(copies, dup)
	}
	return copies, nil
}

// Close closes the descriptors from first to last. Devices rely on that order.
func (f Files) Close() {
	for _, fd := range f {
		_ = unix.Close(fd)
	}
}

// pinMounts opens this process's mount namespace and never closes it.
//
// A dying process leaves its namespace before its files are released. If it is
// the last one in there, it unmounts a dirty filesystem on one of our devices
// while it still holds that device's /dev/fuse, and waits for itself for ever.
// With the namespace held by a file, unmounting comes after all files are released.
var pinMounts = sync.OnceValue(func() error {
	if _, err := unix.Open("/proc/self/ns/mnt", unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("cannot open /proc/self/ns/mnt; is /proc mounted? %w", err)
	}
	return nil
})

// takeRole waits until no other process has this role in dir. The role is held
// until the returned file is closed, or the process is gone.
func takeRole(ctx context.Context, dir, role string, log *slog.Logger) (*os.File, error) {
	if err := pinMounts(); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dir, role+".lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	notice := time.AfterFunc(time.Second, func() {
		log.Warn("waiting for another process to exit", "role", role, "lock", lock.Name())
	})
	defer notice.Stop()
	if err := Lock(ctx, lock); err != nil {
		_ = lock.Close()
		return nil, fmt.Errorf("another %s still holds %s: %w", role, lock.Name(), err)
	}
	return lock, nil
}

// Lock waits for an exclusive flock on f. A killed holder loses its lock only
// once the last of its threads has left its last system call.
func Lock(ctx context.Context, f *os.File) error {
	for {
		err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(10 * time.Millisecond):
		}
	}
}
